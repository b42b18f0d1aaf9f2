"""Bare numbers, whose shape and type the user gives: a stack in one file, or one file for each view."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.formats.series import one_series, series_of
from geograd.files.options import Reading
from geograd.files.stored import Format, Raw, Stored, require_size


def _open(path: Path, reading: Reading) -> Stored:
    return Stored(_array(path, reading), "raw binary")


def _open_series(paths: Sequence[Path], name: str, reading: Reading) -> Stored:
    def view(path: Path) -> Raw:
        array = _array(path, reading)
        return Raw(path, array.dtype, array.offset, array.shape[len(array.shape) == 3 and array.shape[0] == 1 :])

    if len(paths) == 1:
        return _open(paths[0], reading)
    return series_of(one_series(paths, name), name, lambda path: (view(path).shape, view(path).dtype), view)


def _array(path: Path, reading: Reading) -> Raw:
    """As many images as the file holds, which must be a whole number."""
    sides, dtype = _declared(path, reading)
    header = reading.header_bytes or 0
    size = path.stat().st_size - header
    each = math.prod(sides[-2:]) * dtype.itemsize
    count, rest = divmod(size, each)
    if rest or count < 1 or (len(sides) == 3 and count != sides[0]):
        wanted = f"{sides[0]} images" if len(sides) == 3 else "a whole number of images"
        image = f"{' x '.join(map(str, sides[-2:]))} {dtype.name}"
        raise ValueError(
            f"{path} has {size} bytes after a header of {header}, which is not {wanted} of {image}, "
            f"at {each} bytes each; check --shape, --dtype and --header-bytes"
        )
    require_size(path, count, *sides[-2:])
    return Raw(path, dtype, header, (count, *sides[-2:]))


def _declared(path: Path, reading: Reading) -> tuple[list[int], np.dtype[Any]]:
    if reading.shape is None or reading.dtype is None:
        raise ValueError(f"{path} is raw binary, which needs --shape ROWS,COLUMNS and --dtype")
    if not re.fullmatch(r" *[1-9][0-9]{0,8} *(, *[1-9][0-9]{0,8} *){0,2}", reading.shape):
        raise ValueError(f"--shape of {path} must be ROWS,COLUMNS or VIEWS,ROWS,COLUMNS, not {reading.shape!r}")
    try:
        dtype = np.dtype(reading.dtype)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "uif":
        raise ValueError(
            f"--dtype of {path} must be a type of real number, such as uint16 or '>f4', not {reading.dtype!r}"
        )
    return list(map(int, reading.shape.split(","))), dtype


FORMAT = Format((".raw", ".bin"), _open, open_series=_open_series, takes=("shape", "dtype", "header_bytes"))
