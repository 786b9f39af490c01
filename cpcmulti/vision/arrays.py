"""Reading named arrays from NumPy and PyTorch files, without running their code."""

import pickle
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cpcmulti.errors import InputError
from cpcmulti.vision.text import reading

MAX_ARRAY_BYTES = 32 * 2**30
ARRAY_SUFFIXES = (".npz", ".npy", ".pt", ".pth")


def read_arrays(path: Path) -> dict[str, np.ndarray | None]:
    """The arrays in a file, by name. A bare array is named after its file.

    An entry that is not a plain array, such as one of pickled objects, is None.
    """
    with reading(path, MAX_ARRAY_BYTES):
        try:
            _check_unpacked_size(path)
            is_numpy = path.suffix.lower() in (".npz", ".npy")
            return _from_numpy(path) if is_numpy else _from_torch(path)
        except InputError:
            raise
        except (
            *(ValueError, EOFError, RuntimeError, LookupError, MemoryError),
            *(pickle.UnpicklingError, zipfile.BadZipFile, zlib.error),
        ) as error:
            raise InputError(
                f"{path} is damaged, or holds Python objects, which are never loaded. "
                "Save it again with only plain arrays or tensors, and names as strings."
            ) from error


def _check_unpacked_size(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_ARRAY_BYTES:
            raise InputError(
                f"{path} unpacks to {size:,} bytes, over the limit of {MAX_ARRAY_BYTES:,}. "
                "Save fewer rows."
            )


def _from_numpy(path: Path) -> dict[str, np.ndarray | None]:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {path.name: loaded}
        arrays: dict[str, np.ndarray | None] = {}
        for name in loaded:
            try:
                arrays[name] = np.asarray(loaded[name])
            except ValueError:
                arrays[name] = None
        return arrays


def _from_torch(path: Path) -> dict[str, np.ndarray | None]:
    import torch

    def as_array(value: Any) -> np.ndarray | None:
        if isinstance(value, torch.Tensor):
            # NumPy has no bfloat16, and float32 holds it exactly.
            tensor = value.detach().to_dense()
            return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
        plain = isinstance(value, list | tuple) and all(
            isinstance(item, str | int | float) for item in value
        )
        return np.asarray(value) if plain else None

    loaded = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(loaded, Mapping):
        return {str(name): as_array(value) for name, value in loaded.items()}
    return {path.name: as_array(loaded)}
