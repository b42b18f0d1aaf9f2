"""MATLAB's .mat files. An array has its axes in the order that MATLAB shows."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.formats.hdf5_items import datasets_in, frames_in, text_of
from geograd.files.formats.helsinki import as_ct_data
from geograd.files.options import Reading
from geograd.files.stored import MOST_VIEWS, Format, Stored, among_arrays
from geograd.optional import require

_NUMBERS = ("double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))
_HEADER = 128  # bytes
# Octave's text, binary, zipped and HDF5 files, and the text of `save -ascii`.
_OTHER_FORMATS = re.compile(rb"# (Created by|name:)|Octave-1|\x1f\x8b|\x89HDF|[\s\d.eE+-]+\Z")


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
    with path.open("rb") as file:
        if _OTHER_FORMATS.match(file.read(_HEADER)):
            raise ValueError(f"{path} is text, or in one of Octave's own formats; save it again with the option -v7")
    matlab = import_module("scipy.io.matlab")
    if matlab.matfile_version(path)[0] < 2:  # which can be read only whole
        fields = _fields(matlab.loadmat(path, simplify_cells=True))
    else:
        fields = _hdf5_fields(require("h5py", "reading version 7.3 of MATLAB's files").File(path, "r"))
    arrays = {name: value for name, value in fields.items() if not isinstance(value, str)}
    lists = {name: array for name, array in arrays.items() if math.prod(array.shape) == max(array.shape, default=1)}
    arrays |= {name: np.ravel(array[:]) for name, array in lists.items()}
    stored = among_arrays(arrays, reading.dataset, path)
    stored = replace(stored, description=f"MATLAB {stored.description}")
    name = next((name for name, array in arrays.items() if array is stored.images), "")
    return as_ct_data(stored, name, fields | arrays, path) or _with_axes(stored)


def _fields(struct: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The texts and the arrays of numbers, with those in structs named as MATLAB names them."""
    fields: dict[str, Any] = {}
    for name, value in struct.items():
        if isinstance(value, dict):
            fields |= _fields(value, f"{prefix}{name}.")
        elif isinstance(value, str) and not name.startswith("__"):
            fields[prefix + name] = value
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "uif":
            fields[prefix + name] = np.atleast_1d(value)
    return fields


def _hdf5_fields(file: Any) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for place, item in datasets_in(file).items():
        name = place[1:].replace("/", ".")
        kind = None if item is None or "#" in name else text_of(item.attrs.get("MATLAB_class", "double"))
        if kind in _NUMBERS:
            fields[name] = _Reversed(frames_in(item), item.shape[::-1], item.dtype) if item.ndim else np.ravel(item)
        elif kind == "char" and item.size < _HEADER and item.dtype.kind == "u":
            fields[name] = np.ravel(item).astype("<u2").tobytes().decode("utf-16-le", "replace")
    return fields


def _with_axes(stored: Stored) -> Stored:
    """MATLAB stacks images along the last axis, unless the angles show otherwise."""
    shape: tuple[int, ...] = (0, 0, 0) if stored.images is None else stored.images.shape
    if len(shape) not in (2, 3):
        return stored
    count = None if stored.angles is None else len(stored.angles)
    is_first = shape[0] == count != shape[-1]
    axes = ("view", "row", "column")[:: 4 - len(shape)] if is_first else ("row", "column", "view")[3 - len(shape) :]
    return replace(stored, axes=axes, are_axes_guessed=count not in (shape[0], shape[-1]) and shape[-1] <= MOST_VIEWS)


FORMAT = Format((".mat",), _open, takes=("dataset",))
