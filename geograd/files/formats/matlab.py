"""MATLAB's .mat files. An array has its axes in the order that MATLAB shows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.formats.hdf5_items import datasets_in, readable, text_of
from geograd.files.options import Reading
from geograd.files.stored import MOST_VIEWS, Format, Stored, among_arrays, warn
from geograd.optional import require

_NUMBERS = ("double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


@dataclass(frozen=True, eq=False)
class _Reversed:
    """Version 7.3 is HDF5, in which MATLAB's columns are rows."""

    data: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        parts = (*(index if isinstance(index, tuple) else [index]), *[slice(None)] * len(self.shape))
        return self.data[parts[len(self.shape) - 1 :: -1]].T


def _open(path: Path, reading: Reading) -> Stored:
    matlab = import_module("scipy.io.matlab")
    if matlab.matfile_version(path)[0] < 2:  # which can be read only whole
        arrays = _fields(matlab.loadmat(path, simplify_cells=True))
    else:
        file = require("h5py", "reading version 7.3 of MATLAB's files").File(path, "r")
        arrays = {
            name[1:].replace("/", "."): _Reversed(readable(item), item.shape[::-1], item.dtype)
            for name, item in datasets_in(file).items()
            if item is not None and "#" not in name and text_of(item.attrs.get("MATLAB_class", "double")) in _NUMBERS
        }
    lists = {name: array for name, array in arrays.items() if math.prod(array.shape) == max(array.shape, default=1)}
    stored = among_arrays(arrays | {name: np.ravel(array[:]) for name, array in lists.items()}, reading.dataset, path)
    return replace(stored, description=f"MATLAB {stored.description}", axes=_axes(path, stored, reading))


def _fields(struct: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The arrays of numbers, with those in structs named as MATLAB names them."""
    arrays: dict[str, Any] = {}
    for name, value in struct.items():
        if isinstance(value, dict):
            arrays |= _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "uif":
            arrays[prefix + name] = value
    return arrays


def _axes(path: Path, stored: Stored, reading: Reading) -> tuple[str, ...] | None:
    """MATLAB stacks images along the last axis, unless the angles show otherwise."""
    shape: tuple[int, ...] = () if stored.images is None else stored.images.shape
    if reading.axes or len(shape) not in (2, 3):
        return None
    count = None if stored.angles is None else len(stored.angles)
    is_first = shape[0] == count != shape[-1]
    axes = ("view", "row", "column")[:: 4 - len(shape)] if is_first else ("row", "column", "view")[3 - len(shape) :]
    if count not in (shape[0], shape[-1]) and shape[-1] <= MOST_VIEWS:
        warn(f"{path} has no angles that show which axis is the view, so it is read as --axes {','.join(axes)}")
    return axes


FORMAT = Format((".mat",), _open)
