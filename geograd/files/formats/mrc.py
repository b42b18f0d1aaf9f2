"""MRC stacks, with the tilt angles that electron microscopes keep in or beside them."""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.formats.mdoc import Tilts, axis_in, read_mdoc
from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import Format, Raw, Stored, require_size, warn, warn_unapplied
from geograd.optional import require

_IMOD_STAMP = 1146047817
_HEADER = 1024  # bytes
_NEWER_FEI = (b"FEI1", b"FEI2")
# The older FEI header has a record of 32 floats for each image:
_FEI_FLOATS, _FEI_TILT, _FEI_AXIS, _FEI_PIXEL = 32, 0, 10, 11
_ALIGNED = re.compile(r"(\.ali|_ali\.\w+)$", re.I)  # as IMOD names a stack that it has aligned
_PREALIGNED = re.compile(r"[._]preali", re.I)  # and one that it has only shifted


def _open(path: Path, reading: Reading) -> Stored:
    _refuse_absurd_extension(path)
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
        own = Tilts(None, axis_in(labels), angstroms * METRES["angstrom"] if 0 < angstroms != 1 else None)
        found = [_from_extended_header(file, integers, reals, labels), own]
        is_from_fei = bytes(header.exttyp) in _NEWER_FEI and stamp != _IMOD_STAMP
        is_inverted = is_from_fei or int(header.mapr) == -2
        unapplied = _unapplied(file)
    warn_unapplied(path, unapplied)
    mdoc = next((each for each in (Path(f"{path}.mdoc"), path.with_suffix(".mdoc")) if each.is_file()), None)
    if mdoc is not None:
        found.insert(0, read_mdoc(mdoc))
    angles, axis, pixel = (
        next((value for each in found if (value := getattr(each, name)) is not None), None)
        for name in ("angles", "axis", "pixel")
    )
    tables = [path.with_suffix(".rawtlt"), path.with_suffix(".tlt")]
    if _ALIGNED.search(path.name):
        series = _ALIGNED.sub("", path.name)
        tables = [path.with_name(series + suffix) for suffix in (".tlt", ".rawtlt")] + tables[::-1]
    axis = _axis_as_stored(path, axis, labels, is_from_fei)
    return Stored(
        images,
        "MRC",
        angles=angles,
        angle_unit="deg",
        angles_beside=next((table for table in tables if table.is_file()), None),
        is_inverted_in_imod=is_inverted,
        instrument=Instrument(pixel, roll=-np.radians(axis)),
    )


def _refuse_absurd_extension(path: Path) -> None:
    """mrcfile allocates the extended header before it reads it."""
    words = np.fromfile(path, "<u4", _HEADER // 4)
    if len(words) == _HEADER // 4:
        is_swapped = words[0] > words[0].byteswap()  # of the number of columns, which is small
        claimed = int(words[23].byteswap() if is_swapped else words[23])
        if claimed > path.stat().st_size - _HEADER:
            raise ValueError(
                f"{path} is cut off, or is not an MRC file: it claims an extended header of {claimed} bytes"
            )


def _axis_as_stored(path: Path, axis: float | None, labels: str, is_from_fei: bool) -> float:
    """An aligned stack has its axis upright, but keeps the raw stack's titles."""
    if _ALIGNED.search(path.name):
        return 0
    if axis and re.search(r"newstack[^:]*:[^:]*transformed", labels, re.I) and not _PREALIGNED.search(path.name):
        warn(
            f"{path} was transformed by newstack, so it is taken as aligned, with its tilt axis upright. "
            f"If it is not, give --tilt-axis {axis:g}"
        )
        return 0
    if is_from_fei:
        known = "is not read" if axis is None else f"of {axis:g}° may have the other sign, since IMOD reverses its rows"
        warn(f"{path} has FEI's newer header, whose tilt axis {known}; see --tilt-axis, or add detector_roll to --free")
    return axis or 0


def _unapplied(file: Any) -> dict[str, str]:
    found = {}
    order = tuple(abs(int(file.header[key])) for key in ("mapc", "mapr", "maps"))
    if sorted(order) == [1, 2, 3] != list(order):
        found[f"MAPC, MAPR, MAPS={order}"] = "each section is taken as a view; see --axes"
    across, along = float(file.voxel_size.x), float(file.voxel_size.y)
    if 0 < across < np.inf and 0 < along < np.inf and not np.isclose(across, along, rtol=1e-3):
        found[f"pixels of {across:g} by {along:g} angstroms"] = "they are taken as square; see --pitch"
    return found


def _from_extended_header(file: Any, integers: int, reals: int, labels: str) -> Tilts:
    count = int(file.header.nz)
    kind = bytes(file.header.exttyp)
    raw = b"" if file.extended_header is None else file.extended_header.tobytes()
    order = file.header.dtype["nx"].byteorder
    found = Tilts()
    if kind in _NEWER_FEI and (records := file.indexed_extended_header) is not None:
        found = Tilts(records["Alpha tilt"].astype(float), None, float(records["Pixel size X"][0]) or None)
    elif (integers, reals) == (0, _FEI_FLOATS) and "fei" in labels.lower() and len(raw) >= 4 * _FEI_FLOATS * count:
        table = np.frombuffer(raw, order + "f4", _FEI_FLOATS * count).reshape(count, -1).astype(float)
        found = Tilts(table[:, _FEI_TILT], -table[0, _FEI_AXIS] or None, table[0, _FEI_PIXEL] or None)
    elif (kind == b"SERI" or "serialem" in labels.lower()) and reals & 1 and 2 <= integers <= len(raw) / count:
        # Each image's record is `integers` bytes long, and starts with its tilt in hundredths of a degree.
        found = Tilts(np.ndarray(count, order + "i2", raw, strides=(integers,)) / 100)
    is_filled = (
        found.angles is not None and np.isfinite([*found.angles, found.axis or 0]).all() and np.ptp(found.angles)
    )
    return found if is_filled and 0 < (found.pixel or 1) <= 1 else Tilts()


FORMAT = Format((".mrc", ".mrcs", ".st", ".ali", ".preali"), _open)
