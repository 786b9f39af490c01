"""A flag for each field of `Options`. A TOML file's values go through the same types."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from cpcmulti.tool.options import Options

Command = TypeVar("Command", bound=Callable[..., Any])
_MAX_INPUTS = 4_096


class _Number(click.FloatRange):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class Listed(click.ParamType):
    """Values separated by commas, as a tuple."""

    name = "a,b,..."

    def __init__(self, item: click.ParamType, count: int | None = None) -> None:
        self.item, self.count = item, count

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts = value.split(",") if isinstance(value, str) else value
        items = tuple(self.item.convert(str(part).strip(), param, ctx) for part in parts)
        if not items or len(items) != (self.count or len(items)):
            self.fail(f"Give {self.count or 'one or more'} values, with commas.", param, ctx)
        return items


PATH = click.Path(path_type=Path)
_POSITIVE = _Number(0, min_open=True)
_SHARE = _Number(0, 1, min_open=True, max_open=True)
_TRIPLE = Listed(_Number(0, 1), 3)

FLAGS: dict[str, tuple[click.ParamType, str]] = {
    "protocol": (
        click.Choice(["auto", "observation", "paper"]),
        "observation: split by plant and judge on real observations. paper: split by photo and "
        "group at random. auto: the first if there are observation ids.",
    ),
    "fractions": (
        _TRIPLE,
        "Shares of training, calibration and test. Thirds, or 0,0.5,0.5 with --tune none.",
    ),
    "layout": (
        click.STRING,
        "folders, manifest, xml, plantnet300k or plantclef2024, to force one.",
    ),
    "seed": (click.IntRange(0, 2**32 - 1), "Decides all randomness."),
    "backbone": (click.STRING, "Any model name in timm."),
    "checkpoint": (PATH, "Weights, such as Pl@ntNet-300K's. Without it, timm's are downloaded."),
    "label_maps": (PATH, "The file or folder that names the checkpoint's classes."),
    "mean": (_TRIPLE, "Each channel's mean, if the weights need another than the default."),
    "std": (_TRIPLE, "Each channel's standard deviation, likewise."),
    "tune": (
        click.Choice(["last-layer", "whole", "none"]),
        "What to fit. none keeps the checkpoint's own classes.",
    ),
    "restrict_classes": (click.BOOL, "With --tune none, keep only the classes that have photos."),
    "penalty": (_POSITIVE, "The last layer's L2 penalty. By default it is cross-validated."),
    "epochs": (click.IntRange(1), "For --tune whole."),
    "batch_size": (click.IntRange(2), "For --tune whole: photos a step in each process."),
    "learning_rate": (_POSITIVE, "For --tune whole."),
    "device": (click.STRING, "cpu, cuda, cuda:1, ... auto picks CUDA when there is one."),
    "cache": (PATH, "Where features and training state are kept. Training uses BUNDLE/cache."),
    "alpha": (_SHARE, "The share of sets that may miss the true class."),
    "method": (
        click.STRING,
        "observation, wilcoxon, fused, majority, ... auto is observation under that protocol, "
        "and otherwise wilcoxon.",
    ),
    "score": (click.STRING, "softmax, aps, deterministic_aps, raps, saps or margin."),
    "temperature": (_POSITIVE, "What the logits are divided by."),
    "smooth": (click.BOOL, "Randomise at the boundary, so that coverage is not above 1 - alpha."),
    "non_empty": (click.BOOL, "Give the best class in place of an empty set."),
    "min_observations": (
        click.IntRange(1),
        "How many observations a class needs for a promise of its own.",
    ),
    "methods": (Listed(click.STRING), "The methods to compare, or all. By default, the paper's."),
    "scores": (Listed(click.STRING), "The scores to compare."),
    "temperatures": (Listed(_POSITIVE), "The temperatures to compare."),
    "sizes": (Listed(click.IntRange(1, _MAX_INPUTS)), "The numbers of photos m to judge at."),
    "input_type": (
        click.Choice(["logits", "probabilities", "scores"]),
        "What saved outputs are, if their file does not say.",
    ),
    "labels": (PATH, "A file with each saved output's label."),
    "groups": (PATH, "A file with each saved output's observation id."),
    "class_names": (PATH, "A file with the name of each column of the saved outputs."),
    "calibration_share": (_SHARE, "How much of one file of outputs is used to calibrate."),
}


def flags(*names: str, show_defaults: bool = True) -> Callable[[Command], Command]:
    """Give a command these flags, and `--config`. One that is not given arrives as None.

    The flags of lists can be repeated, and answer to the singular too if that is not taken.
    """

    def add(command: Command) -> Command:
        for name in reversed(dict.fromkeys(names)):
            kind, text = FLAGS[name]
            flag, default = "--" + name.replace("_", "-"), getattr(Options, name)
            if default and show_defaults:
                shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
                text += f"  [default: {shown}]"
            if kind is click.BOOL:
                option = click.option(f"{flag}/--no-{flag[2:]}", default=None, help=text)
            elif isinstance(kind, Listed) and kind.count is None:
                singular = [flag[:-1]] if name[:-1] in FLAGS and name[:-1] not in names else []
                option = click.option(
                    flag, *singular, name, type=kind, multiple=True, callback=_joined, help=text
                )
            else:
                option = click.option(flag, type=kind, help=text)
            command = option(command)
        text = "A TOML file of these options. Flags prevail."
        return click.option("--config", type=PATH, help=text)(command)

    return add


def _joined(_: click.Context, __: click.Parameter, lists: tuple[tuple, ...]) -> tuple | None:
    return tuple(item for items in lists for item in items) or None
