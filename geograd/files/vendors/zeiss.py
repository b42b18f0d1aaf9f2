"""Zeiss's, formerly Xradia's, .txrm: an OLE file with the images and the header."""

from __future__ import annotations

import re
import weakref
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import Format, Frames, Stored, require_size, warn_unapplied
from geograd.optional import require

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE = 1  # as XrayGeometry
_IMAGES_PER_STORAGE = 100
_ONE, _SEVERAL = "ReferenceData", "MultiReferenceData"
_DATE = re.compile(rb"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d")
_STEADY = 1e-3  # the share by which a distance or an exposure may vary, and count as one value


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

    def listed(self, name: str, most: int) -> np.ndarray:
        """Up to so many reals; none if the stream is absent."""
        return self.array(name, "<f4", min(self._file.get_size(name) // 4, most)) if name in self else np.zeros(0)

    def seconds(self, name: str) -> np.ndarray:
        """From a stream of dates; none if it is absent or in another form."""
        dates = _DATE.findall(self._file.openstream(name).read()) if name in self else []
        try:
            times = [datetime.strptime(date.decode(), "%m/%d/%Y %H:%M:%S") for date in dates]
        except ValueError:
            return np.zeros(0)
        return np.array(times, "datetime64[s]").astype(float)

    def frames(self, names: list[str], kind: int, rows: int, cols: int) -> Frames:
        if kind not in _TYPES:
            raise ValueError(f"{self._path} has images of the unknown data type {kind}")
        dtype = _TYPES[kind]
        shape = len(names), rows, cols
        return Frames(shape, np.dtype(dtype), lambda i: self.array(names[i], dtype, rows * cols).reshape(rows, cols))


def _open(path: Path, reading: Reading) -> Stored:
    streams = _Streams(path)
    count, rows, cols, kind = (
        streams.whole(f"ImageInfo/{key}") for key in ("NoOfImages", "ImageHeight", "ImageWidth", "DataType")
    )
    require_size(path, count, rows, cols)
    count = min(count, max(streams.whole("ImageInfo/ImagesTaken", count), 0) or count)  # fewer if the scan was stopped
    names = [f"ImageData{view // _IMAGES_PER_STORAGE + 1}/Image{view + 1}" for view in range(count)]
    is_corrected = streams.whole("ImageInfo/OriginalDataRefCorrected", 0)
    references = [] if is_corrected else _references(streams)
    flats, places = None, None
    storage = references[0].partition("/")[0] if references else _ONE
    if references:
        flats = streams.frames(references, streams.whole(f"{storage}/DataType", kind), rows, cols)
        taken, viewed = streams.seconds(f"{storage}/ImageInfo/Date"), streams.seconds("ImageInfo/Date")[:count]
        if len(taken) == len(references) and len(viewed) == count and (np.diff(viewed) >= 0).all():
            places = np.searchsorted(viewed, taken) - 0.5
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
    warn_unapplied(path, _unapplied(streams, count, storage))
    images = streams.frames(names, kind, rows, cols)
    return Stored(images, "Zeiss", flats, None, angles, "deg", flat_places=places, instrument=instrument)


def _references(streams: _Streams) -> list[str]:
    """Those that were taken in the course of the scan, or else the single one."""
    names: list[str] = []
    while (name := f"{_SEVERAL}/Image{len(names) + 1}") in streams:
        names.append(name)
    return names or [name for name in [f"{_ONE}/Image"] if name in streams]


def _unapplied(streams: _Streams, count: int, references: str) -> dict[str, str]:
    def varies(*names: str) -> bool:
        values = np.abs(np.concatenate([streams.listed(name, count) for name in names]))
        values = values[np.isfinite(values) & (values > 0)]
        return bool(values.size and np.ptp(values) > _STEADY * values.max())

    found = {
        f"{key} that varies": "the first view's is used"
        for key in ("StoRADistance", "DtoRADistance")
        if varies(f"ImageInfo/{key}")
    }
    if varies("ImageInfo/ExpTimes", f"{references}/ImageInfo/ExpTimes", f"{references}/ExpTime"):
        found["ExpTimes that differ"] = "they leave an offset in the line integrals"
    if streams.whole("ImageInfo/MosiacMode", 0):  # as the format spells it
        found["MosiacMode"] = "the images are taken as already stitched"
    return found


FORMAT = Format((".txrm",), _open, scan_of=lambda path: None if path.stem.lower().endswith("_drift") else path.name)
