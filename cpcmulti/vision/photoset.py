"""The table of labelled photos that every reader produces."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class PhotoSet:
    """Labelled photos, a column a field.

    Attributes:
        root: The folder that relative paths start from.
        paths: Each photo's path, with forward slashes.
        labels: Each photo's class, as an index into `class_names`.
        observations: Each photo's observation id, or None if the data has no ids.
        class_names: One distinct name a class.
        class_ids: The data set's own id for each class, or None if it has only names.
        layout: What was recognised, in words.
        notes: What the reader skipped or assumed, a sentence each.
    """

    root: Path
    paths: list[str]
    labels: list[int]
    observations: list[str] | None
    class_names: list[str]
    class_ids: list[str] | None = None
    layout: str = "photos"
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.paths)
