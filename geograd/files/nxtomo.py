"""An entry of NeXus's NXtomo definition, with what ESRF's nxtomo library adds to it."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from geograd.files.hdf5_items import angles_in, get, listed, readable, text_of, unit_of
from geograd.files.instrument import METRES, Instrument
from geograd.files.stored import Frames, Stored, warn

DATA = "instrument/detector/data"
_PROJECTION, _FLAT, _DARK = range(3)
_UNSEEN_CONE = 0.02  # pixels by which a cone may differ from a parallel beam, and count as one
_LABORATORY = 1e4  # millimetres to the source, below which the beam is hardly parallel
_SPELLINGS = {
    "micron": "um",
    "micrometer": "um",
    "millimeter": "mm",
    "centimeter": "cm",
    "nanometer": "nm",
    "meter": "m",
}


def is_entry(group: Any) -> bool:
    return "instrument/detector/image_key" in group


def read_entry(entry: Any) -> Stored:
    path = entry.file.filename
    data = readable(get(entry, DATA))
    # The control key also marks the views taken to check alignment, with -1.
    keys = listed(get(entry, "instrument/detector/image_key_control") or get(entry, "instrument/detector/image_key"))
    angles, unit = angles_in(get(entry, "sample/rotation_angle"))
    if data is None or len(keys) != len(data) or (angles is not None and len(angles) != len(data)):
        raise ValueError(f"{path} has {len(keys)} image keys, but another number of frames or angles")
    views, flats, darks = (
        Frames.among(data, np.flatnonzero(keys == key)) if key in keys else None for key in (_PROJECTION, _FLAT, _DARK)
    )
    return Stored(
        views,
        f"NXtomo entry {entry.name!r}",
        flats,
        darks,
        None if angles is None else angles[keys == _PROJECTION],
        unit,
        customary_unit="deg",
        flat_places=np.cumsum(keys == _PROJECTION)[keys == _FLAT] - 0.5,
        instrument=_instrument(entry, data.shape[-1]),
    )


def _instrument(entry: Any, cols: int) -> Instrument:
    flipped_columns, flipped_rows = _flips(entry)
    flip = ("none", "rows", "columns", "both")[2 * flipped_columns + flipped_rows]
    sense = -1 if flipped_columns else 1
    pitch, effective = (
        (across, _millimetres(entry, f"{part}/y_pixel_size") or across)
        if (across := _millimetres(entry, f"{part}/x_pixel_size"))
        else None
        for part in ("instrument/detector", "sample")
    )
    sod, behind = (_millimetres(entry, f"instrument/{part}/distance") for part in ("source", "detector"))
    if sod and behind and pitch:
        if effective:  # it allows for optics between the scintillator and the camera
            pitch = effective[0] * (1 + behind / sod), effective[1] * (1 + behind / sod)
        effective = pitch[0] / (1 + behind / sod), pitch[1] / (1 + behind / sod)
        if cols**2 * effective[0] / (8 * sod) > _UNSEEN_CONE:
            return Instrument(METRES["mm"], sod, sod + behind, pitch, sense, flip)
    elif sod and sod < _LABORATORY:
        warn(f"{entry.file.filename} has a source's distance, but not the detector's and its pixel size; see --sod")
    pitch = effective or pitch
    return Instrument(pitch and METRES["mm"], pitch=pitch, sense=sense, flip=flip)


def _flips(entry: Any) -> tuple[bool, bool]:
    """Of the columns and the rows. Later files state them as half turns about the vertical and the horizontal."""
    detector = entry["instrument/detector"]
    flips = [name in detector and bool(listed(detector[name])[0]) for name in ("x_flipped", "y_flipped")]
    is_mcstas = text_of(entry.attrs.get("NeXus_Coordinate_System", "")) == "McStas"
    vertical, horizontal = (1, 0) if is_mcstas else (2, 1)
    turned = [False, False]
    for item in detector.get("transformations", {}).values():
        if item is not None and text_of(item.attrs.get("transformation_type", "")) == "rotation":
            angle = listed(item)[0] * (180 / np.pi if "rad" in unit_of(item) else 1)
            axis = int(np.argmax(np.abs(item.attrs["vector"])))
            if abs(angle % 360 - 180) < 1:
                turned = [turned[0] ^ (axis != horizontal), turned[1] ^ (axis != vertical)]
    return flips[0] or turned[0], flips[1] or turned[1]


def _millimetres(entry: Any, name: str) -> float | None:
    """The size of a length. Without a unit, it is in metres."""
    item = entry.get(name)
    if item is None or not item.size or item.dtype.kind not in "iuf":
        return None
    word = re.sub(
        r"s$", "", unit_of(item).strip().lower().replace("metre", "meter").replace("µ", "u").replace("μ", "u")
    )
    unit = METRES.get(_SPELLINGS.get(word, word or "m"))
    if unit is None:
        warn(f"{entry.file.filename} gives {name} in the unknown unit {unit_of(item)!r}, so it is not used")
        return None
    length = abs(float(listed(item)[0])) * unit / METRES["mm"]
    return length if 0 < length < np.inf else None
