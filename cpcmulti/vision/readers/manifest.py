"""A table of path, label and, if known, observation."""

from pathlib import Path

from cpcmulti.vision.photoset import PhotoSet
from cpcmulti.vision.readers.assemble import assemble
from cpcmulti.vision.readers.source import Source
from cpcmulti.vision.tables import LABEL, OBSERVATION, PATH, read_columns
from cpcmulti.vision.text import tally


def named_manifest(source: Source) -> Path | None:
    """The file that the user named, or one called `manifest`: its faults are worth an error."""
    return source.file or next((t for t in source.tables() if t.stem.lower() == "manifest"), None)


def read(source: Source) -> PhotoSet | None:
    """Read a manifest, whose relative paths start from its own folder."""
    table = named_manifest(source) or source.table_with(PATH, LABEL)
    if table is None:
        return None
    columns, notes = read_columns(
        table, {"path": PATH, "label": LABEL}, {"observation": OBSERVATION}
    )
    listed, labels = columns["path"], columns["label"]
    paths = source.locate(listed)
    absent = [row for row, path in enumerate(paths) if path is None]
    notes += tally("Photos that are listed but missing", [listed[r] for r in absent if listed[r]])
    notes += tally("Labels of rows with no path", [labels[r] for r in absent if not listed[r]])
    layout = f"manifest {table.name}"
    return assemble(source.root, layout, paths, labels, columns.get("observation"), notes)
