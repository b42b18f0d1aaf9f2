"""What every reader gives: an array that stays in its file until it is sliced."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Frames:
    """An array that can only be read one index of its first axis at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int], np.ndarray]

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        return np.stack([self.read(frame)[tuple(rest)] for frame in range(self.shape[0])[first]])

    def spooled(self) -> np.ndarray:
        """A copy in a temporary file, which can be sliced along any axis without reading it all again."""
        with tempfile.TemporaryFile() as file:
            copy = np.memmap(file, self.dtype, "w+", shape=self.shape)
        for frame in range(len(copy)):
            copy[frame] = self.read(frame)
        return copy


@dataclass(frozen=True, eq=False)
class Stored:
    """Images have `shape`, `dtype` and slicing, as NumPy's memory maps, HDF5 datasets and `Frames` do."""

    images: Any
    description: str
    flats: Any = None
    darks: Any = None
    angles: np.ndarray | None = None
    angle_unit: str | None = None
    axes: tuple[str, ...] | None = None  # if the file names them


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Libraries raise all manner of errors on a damaged file. This names the file in one kind."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        if "imagecodecs" in str(error):
            raise ImportError(
                f"the compression of {path} needs the package imagecodecs: pip install imagecodecs"
            ) from error
        if isinstance(error, ValueError) and str(path) in str(error):
            raise
        raise ValueError(f"{path} cannot be read; it may be cut off or damaged ({error})") from error
