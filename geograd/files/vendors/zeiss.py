"""Zeiss's, formerly Xradia's, .txrm: an OLE file with the images and the header."""

from __future__ import annotations

import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.stored import Frames, Stored, require_size
from geograd.optional import require

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE = 1  # as XrayGeometry
_IMAGES_PER_STORAGE = 100


class _Streams:
    def __init__(self, path: Path) -> None:
        olefile = require("olefile", "reading Zeiss's files")
        self._path = path
        self._file = olefile.OleFileIO(str(path), raise_defects=olefile.DEFECT_INCORRECT)
        weakref.finalize(self, self._file.close)

    def __contains__(self, name: str) -> bool:
        return bool(self._file.exists(name))

    def array(self, name: str, dtype: str, count: int) -> np.ndarray:
        if name not in self or self._file.get_size(name) < count * np.dtype(dtype).itemsize:
            raise ValueError(f"{self._path} is cut off or damaged: it has no {name} of {count} numbers")
        return np.frombuffer(self._file.openstream(name).read(), dtype, count)

    def whole(self, name: str, default: int | None = None) -> int:
        return default if default is not None and name not in self else int(self.array(name, "<i4", 1)[0])

    def reals(self, name: str, count: int = 1) -> np.ndarray:
        values = self.array(name, "<f4", count)
        if not np.isfinite(values).all():
            raise ValueError(f"{self._path} has NaN or infinity in {name}")
        return values.astype(float)

    def frames(self, names: list[str], kind: int, rows: int, cols: int) -> Frames:
        if kind not in _TYPES:
            raise ValueError(f"{self._path} has images of the unknown data type {kind}")
        dtype = _TYPES[kind]
        shape = len(names), rows, cols
        return Frames(shape, np.dtype(dtype), lambda i: self.array(names[i], dtype, rows * cols).reshape(rows, cols))


def open_zeiss(path: Path, dataset: str | None) -> Stored:
    streams = _Streams(path)
    count, rows, cols, kind = (
        streams.whole(f"ImageInfo/{key}") for key in ("NoOfImages", "ImageHeight", "ImageWidth", "DataType")
    )
    require_size(path, count, rows, cols)
    count = min(count, max(streams.whole("ImageInfo/ImagesTaken", count), 0) or count)  # fewer if the scan was stopped
    names = [f"ImageData{view // _IMAGES_PER_STORAGE + 1}/Image{view + 1}" for view in range(count)]
    flats = None
    if "ReferenceData/Image" in streams and not streams.whole("ImageInfo/OriginalDataRefCorrected", 0):
        flats = streams.frames(["ReferenceData/Image"], streams.whole("ReferenceData/DataType", kind), rows, cols)
    voxel = streams.reals("ImageInfo/PixelSize")[0] * METRES["um"] / METRES["mm"]
    if not voxel > 0:
        raise ValueError(f"{path} has a PixelSize that is not positive")
    instrument = Instrument(METRES["mm"], pitch=(voxel, voxel), sense=-1, flip="none", has_intensities=True)
    if streams.whole("ImageInfo/XrayGeometry", _CONE) == _CONE:
        sod, behind = (abs(streams.reals(f"ImageInfo/{part}toRADistance")[0]) for part in "SD")
        if not sod:
            raise ValueError(f"{path} is of a cone beam, but its StoRADistance is zero")
        instrument = replace(instrument, sod=sod, sdd=sod + behind, pitch=(voxel * (1 + behind / sod),) * 2)
    if "Alignment/X-Shifts" in streams:  # by which each image must be moved to lie right
        shifts = np.column_stack([streams.reals(f"Alignment/{axis}-Shifts", count) for axis in "XY"])
        instrument = replace(instrument, shifts=-shifts)
    if "ReconSettings/CenterShift" in streams:
        instrument = replace(instrument, axis=("CenterShift", streams.reals("ReconSettings/CenterShift")[0]))
    angles = streams.reals("ImageInfo/Angles", count)
    return Stored(streams.frames(names, kind, rows, cols), "Zeiss", flats, None, angles, "deg", instrument=instrument)
