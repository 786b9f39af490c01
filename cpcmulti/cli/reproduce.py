"""`cpcmulti reproduce`: one of the paper's experiments, from its config."""

import tomllib
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.table import Table

from cpcmulti.cli.terminal import console, printable


@click.command()
@click.argument("config", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for tables and figures. Those of an earlier run are replaced.",
)
@click.option("--quick", is_flag=True, help="Use the smaller values in the config's [quick] table.")
@click.option("--seed", type=int, help="Decides all randomness.")
@click.option("--data", metavar="PATH", help="The labelled photos.")
@click.option("--checkpoint", metavar="FILE", help="The backbone's weights.")
@click.option("--cache", metavar="DIRECTORY", help="A folder that keeps the photos' features.")
@click.option("--device", help="Where the backbone runs, such as cpu or cuda.")
def reproduce(config: Path, out: Path, quick: bool, **flags: Any) -> None:
    """Run one of the paper's experiments.

    CONFIG is a TOML file, such as configs/mixture.toml. A flag prevails over the key of its name.
    """
    values = tomllib.loads(config.read_text())

    from cpcmulti.experiments.config import make_experiment
    from cpcmulti.experiments.results import run_into

    given = {name: value for name, value in flags.items() if value is not None}
    tables, written = run_into(make_experiment(values, quick=quick, **given), out)
    for name, rows in tables.items():
        if name.endswith("_summary"):
            _print_rows(rows)
    names = ", ".join(path.name for path in written)
    console().print(printable(f"Wrote to {out}: {names}"), soft_wrap=True)


def _print_rows(rows: list[dict[str, Any]]) -> None:
    table = Table(*rows[0], box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        cells = ("" if cell is None else cell for cell in row.values())
        table.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells))
    console().print(table)
