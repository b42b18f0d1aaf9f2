"""MRC stacks, with the tilt angles that electron microscopes keep in or beside them."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.stored import MOST_VIEWS, Raw, Stored, require_size
from geograd.files.text import Settings
from geograd.optional import require

_IMOD_STAMP = 1146047817
_AXIS_LABEL = re.compile(r"tilt ?axis ?(?:rotation )?angle *= *([+-]?\d+(?:[.,]\d+)?)", re.I)
# The older FEI header has a record of 32 floats for each image:
_FEI_FLOATS, _FEI_TILT, _FEI_AXIS, _FEI_PIXEL = 32, 0, 10, 11


@dataclass(frozen=True, eq=False)
class _Tilts:
    """In degrees. The axis's angle is IMOD's: anticlockwise from the direction of rising rows."""

    angles: np.ndarray | None = None
    axis: float | None = None
    pixel: float | None = None  # in metres


def open_mrc(path: Path, dataset: str | None) -> Stored:
    mrcfile = require("mrcfile", "reading MRC")
    # Older microscopes write headers that only the permissive mode takes.
    with warnings.catch_warnings(action="ignore"), mrcfile.mmap(path, permissive=True) as file:
        if file.data is None:
            raise ValueError(f"{path} is cut off, or is not an MRC file")
        header = file.header
        require_size(path, 1, int(header.ny), int(header.nx))
        # The words at bytes 128, 130, 152 and 156, which the standard leaves to IMOD.
        integers, reals = np.frombuffer(header.tobytes(), header.dtype["nx"].byteorder + "i2", 2, 128).tolist()
        stamp, flags = np.frombuffer(header.tobytes(), header.dtype["nx"], 2, 152).tolist()
        is_unsigned = header.mode == 0 and (not flags & 1 if stamp == _IMOD_STAMP else header.dmax > 127)
        dtype = np.dtype("u1") if is_unsigned else file.data.dtype
        images = Raw(path, dtype, header.nbytes + int(header.nsymbt), file.data.shape)
        labels = b" ".join(header.label.tolist()).decode("latin-1")
        angstroms = float(file.voxel_size.x)
        own = _Tilts(None, _axis_in(labels), angstroms * METRES["angstrom"] if 0 < angstroms != 1 else None)
        found = [_from_extended_header(file, integers, reals, labels), own]
    beside = next((each for each in map(path.with_suffix, (".rawtlt", ".tlt")) if each.is_file()), None)
    mdoc = next((each for each in (Path(f"{path}.mdoc"), path.with_suffix(".mdoc")) if each.is_file()), None)
    if mdoc is not None:
        found.insert(0, read_mdoc(mdoc))
    angles, axis, pixel = (
        next((value for each in found if (value := getattr(each, name)) is not None), None)
        for name in ("angles", "axis", "pixel")
    )
    instrument = Instrument(pixel, roll=-np.radians(axis or 0))
    return Stored(images, "MRC", angles=angles, angle_unit="deg", angles_beside=beside, instrument=instrument)


def read_mdoc(path: Path) -> _Tilts:
    settings = Settings(path)
    sections = {}
    for section in settings.sections:
        if match := re.fullmatch(r"zvalue *= *([0-9]{1,9})", section.title, re.I):
            sections[int(match[1])] = section
    if not 0 < len(sections) <= MOST_VIEWS or max(sections) >= len(sections):
        raise ValueError(f"{path} must have a section [ZValue = n] for every view, from 0")
    axis = _axis_in(" ".join(section.title for section in settings.sections))
    if axis is None and "RotationAngle" in sections[0]:
        axis = sections[0].number("RotationAngle") - 90
    angles = np.array([sections[view].number("TiltAngle") for view in range(len(sections))])
    return _Tilts(angles, axis)


def _from_extended_header(file: Any, integers: int, reals: int, labels: str) -> _Tilts:
    count = int(file.header.nz)
    kind = bytes(file.header.exttyp)
    raw = b"" if file.extended_header is None else file.extended_header.tobytes()
    order = file.header.dtype["nx"].byteorder
    found = _Tilts()
    if kind in (b"FEI1", b"FEI2") and (records := file.indexed_extended_header) is not None:
        found = _Tilts(records["Alpha tilt"].astype(float), None, float(records["Pixel size X"][0]) or None)
    elif (integers, reals) == (0, _FEI_FLOATS) and "fei" in labels.lower() and len(raw) >= 4 * _FEI_FLOATS * count:
        table = np.frombuffer(raw, order + "f4", _FEI_FLOATS * count).reshape(count, -1).astype(float)
        found = _Tilts(table[:, _FEI_TILT], -table[0, _FEI_AXIS] or None, table[0, _FEI_PIXEL] or None)
    elif (kind == b"SERI" or "serialem" in labels.lower()) and reals & 1 and 2 <= integers <= len(raw) / count:
        # Each image's record is `integers` bytes long, and starts with its tilt in hundredths of a degree.
        found = _Tilts(np.ndarray(count, order + "i2", raw, strides=(integers,)) / 100)
    is_filled = (
        found.angles is not None and np.isfinite([*found.angles, found.axis or 0]).all() and np.ptp(found.angles)
    )
    return found if is_filled and 0 < (found.pixel or 1) <= 1 else _Tilts()


def _axis_in(text: str) -> float | None:
    match = _AXIS_LABEL.search(text)
    return float(match[1][:20].replace(",", ".")) if match else None
