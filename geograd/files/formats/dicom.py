"""DICOM, through pydicom: a series of files, or one file of many frames."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.formats.series import one_series, steps_between, views_in
from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import Format, Frames, Stored, blaming, require_size, warn, warn_unapplied
from geograd.optional import require

_MAGIC = slice(128, 132)  # the bytes that spell DICM
_SLICES = ("CT", "MR", "PT")  # modalities whose images are, as a rule, already reconstructed
_SHARED = "SharedFunctionalGroupsSequence"
_EACH = "PerFrameFunctionalGroupsSequence"


def _is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_MAGIC.stop)[_MAGIC] == b"DICM" and path.name.upper() != "DICOMDIR"


def _open(path: Path, reading: Reading) -> Stored:
    header = _header(path)
    shape = _shape(header)
    require_size(path, *(1, *shape)[-3:])
    read = partial(_pixels, path, header)
    images = Frames(shape, np.dtype("f4"), read) if len(shape) == 3 else read(None)
    return _described(images, "DICOM", path, header, _angles_of_frames(header, shape[0]) if len(shape) == 3 else None)


def _open_series(paths: Sequence[Path], name: str, reading: Reading) -> Stored:
    """In the order of their InstanceNumber. Their names often say nothing."""
    headers = {}
    for path in paths:
        with blaming(path):
            headers[path] = _header(path)
    series = {str(header.get("SeriesInstanceUID")): path.name for path, header in headers.items()}
    if len(series) > 1:
        first, second = sorted(series.values())[:2]
        raise ValueError(f"{name} holds {len(series)} DICOM series, such as those of {first} and {second}; keep one")
    if len(paths) == 1:
        return _open(paths[0], reading)
    with blaming(name):
        numbers = {path: _number(header, "InstanceNumber") for path, header in headers.items()}
        if None in numbers.values() or len(set(numbers.values())) < len(paths):
            warn(f"the files of {name} have no InstanceNumber each, so they are taken in the order of their names")
            paths, steps = one_series(paths, name), None
        else:
            paths = sorted(paths, key=lambda path: numbers[path] or 0)
            steps = steps_between(np.array([numbers[path] for path in paths]))
        stored = views_in(
            paths,
            name,
            lambda path: (_shape(headers[path]), np.dtype("f4")),
            lambda path: _pixels(path, headers[path], None),
        )
        angles = [_number(headers[path], "PositionerPrimaryAngle") for path in paths]
        stored = _described(stored.images, f"DICOM, {stored.description}", paths[0], headers[paths[0]], angles)
        return replace(stored, steps=steps)


def _header(path: Path) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of values that break the standard, in tags that we do not read
        return require("pydicom", "reading DICOM").dcmread(path, stop_before_pixels=True)


def _shape(header: Any) -> tuple[int, ...]:
    frames = int(header.get("NumberOfFrames") or 1)
    return (frames,) * (frames > 1) + (int(header.Rows), int(header.Columns))


def _pixels(path: Path, header: Any, frame: int | None) -> np.ndarray:
    pixels = require("pydicom.pixels", "reading DICOM", "pydicom").pixel_array(path, index=frame)
    if pixels.ndim > 2:
        raise ValueError(f"{path} is a colour image; projections must be grey")
    own = header[_EACH].value[frame or 0] if _EACH in header else header
    scaled = header if _value(own, "RescaleSlope") is None else own
    slope, intercept = _number(scaled, "RescaleSlope") or 1, _number(scaled, "RescaleIntercept") or 0
    return pixels.astype(np.float32) * np.float32(slope) + np.float32(intercept)


def _value(header: Any, keyword: str) -> Any:
    """Enhanced files keep their tags in sequences, for all frames or for each."""
    groups = [*header.get(_SHARED, [])[:1], *header.get(_EACH, [])[:1]] or [header]
    nested = (each.value for group in groups for each in group.iterall() if each.keyword == keyword)
    return next((value for value in chain([header.get(keyword)], nested) if value not in (None, "")), None)


def _number(header: Any, keyword: str) -> float | None:
    value = _value(header, keyword)
    return None if value is None or not np.isfinite(number := float(np.ravel(value)[0])) else number


def _angles_of_frames(header: Any, count: int) -> Sequence[float | None] | None:
    """Each frame's own; or a first angle with one mean step, or with each frame's offset from it."""
    if _EACH in header:
        return [_number(frame, "PositionerPrimaryAngle") for frame in header[_EACH].value]
    steps = np.ravel(np.array(_value(header, "PositionerPrimaryAngleIncrement") or 0, float))
    offsets = steps * np.arange(count) if len(steps) == 1 else steps
    return ((_number(header, "PositionerPrimaryAngle") or 0) + offsets).tolist()


def _described(images: Any, description: str, path: Path, header: Any, listed: Sequence[float | None] | None) -> Stored:
    if header.get("Modality") in _SLICES and "AXIAL" in header.get("ImageType", []):
        raise ValueError(f"{path} is a slice of a reconstructed volume, not a projection")
    angles = None if listed is None or None in listed else np.unwrap(np.array(listed, float), period=360)
    angles = angles if angles is not None and len(angles) == images.shape[0] and np.ptp(angles) > 0 else None
    sod = _number(header, "DistanceSourceToIsocenter") or _number(header, "DistanceSourceToPatient")
    sdd = _number(header, "DistanceSourceToDetector")
    spacing = _value(header, "ImagerPixelSpacing") or _value(header, "ImagePlanePixelSpacing")
    down, across = np.resize(np.array(spacing or 0, float), 2).tolist()
    if header.get("Modality") == "RTIMAGE":
        sod, sdd = _number(header, "RadiationMachineSAD"), _number(header, "RTImageSID")
    if min(sod or 1, sdd or 1) < 0 or not min(down, across) >= 0:
        raise ValueError(f"{path} has a distance or a pixel spacing that is not positive")
    turned = {key: _number(header, key) for key in ("PositionerSecondaryAngle", "FieldOfViewRotation")}
    unapplied = {f"{key}={angle:g}": "see --lean and --tilt-axis" for key, angle in turned.items() if angle}
    if _value(header, "FieldOfViewHorizontalFlip") == "YES":
        unapplied["FieldOfViewHorizontalFlip=YES"] = "see --flip"
    if "ModalityLUTSequence" in header:
        unapplied["ModalityLUTSequence"] = "the values are read as they are stored"
    warn_unapplied(path, unapplied)
    is_linear = (
        _value(header, "PixelIntensityRelationship") == "LIN" and _value(header, "PixelIntensityRelationshipSign") != -1
    )
    pitch = (across, down) if across and down else None
    instrument = Instrument(METRES["mm"] if pitch else None, sod, sdd, pitch, flip="rows", has_intensities=is_linear)
    return Stored(images, description, angles=angles, angle_unit="deg", instrument=instrument)


FORMAT = Format((".dcm", ".dicom", ".ima"), _open, open_series=_open_series, recognizes=_is_dicom)
