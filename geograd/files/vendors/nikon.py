"""Nikon's .xtekct, with the angles of its .ang or _ctdata.txt."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import MOST_VIEWS, Format, Stored, warn, warn_unapplied
from geograd.files.text.angles import read_angles
from geograd.files.text.settings import Section, Settings
from geograd.files.vendors.numbered import numbered_images

_UNCORRECTED = {"CoefX0": 0, "CoefX1": 1, "CoefX2": 0, "CoefX3": 0, "CoefX4": 0, "Scale": 1, "Scattering": 0}
_TILT_IN_NAME = re.compile(r"(?<![^\s_])([+-]?[0-9]{1,2})[ _]?(?:deg|°)?[ _]?tilt", re.I)


def _open(path: Path, reading: Reading) -> Stored:
    keys = Settings(path)["XTekCT"]
    count = keys.count("Projections", MOST_VIEWS)
    instrument = _instrument(keys)
    names = [keys.text(key) for key in ("InputName", "Name") if key in keys] + [path.stem]
    folder = path.parent / keys.text("InputFolderName", "").replace("\\", "/")
    stored, places = numbered_images(
        path,
        [name + keys.text("InputSeparator", "_") for name in names],
        1,
        count,
        (keys.number("DetectorPixelsY"), keys.number("DetectorPixelsX")),
        int(keys.number("InputDigits", 0)),
        folder if folder.is_dir() else None,
    )
    warn_unapplied(
        path,
        keys.changed(
            {**_UNCORRECTED, "BeamHardeningLUTFile": ""}, "the values get no correction for hardening or scatter"
        )
        | keys.changed({"ObjectOffsetY": 0}, "the source's distance is SrcToObject alone"),
    )
    angles = keys.number("InitialAngle", 0) + keys.number("AngularStep") * np.arange(count)
    candidates = [f"{name}{end}" for end in (".ang", "_ctdata.txt") for name in (*names, "")]
    present = {file.name.lower(): file for file in path.parent.iterdir()}
    listed = next((present[name.lower()] for name in candidates if name.lower() in present), None)
    if listed is not None:
        angles = np.degrees(read_angles(listed, "deg"))
        if len(angles) not in (count, count + 1):
            raise ValueError(f"{listed} has {len(angles)} angles, but {path.name} is for {count} views")
    description = f"Nikon, {stored.description}" + (f", angles from {listed.name}" if listed else "")
    return replace(stored, description=description, angles=angles[places], instrument=instrument)


def _instrument(keys: Section) -> Instrument:
    sod, sdd = keys.positive("SrcToObject"), keys.positive("SrcToDetector")
    pitch = keys.positive("DetectorPixelSizeX"), keys.positive("DetectorPixelSizeY")
    top, bottom = (keys.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    roll = -np.arctan2(top - bottom, keys.positive("DetectorPixelsY") * pitch[1])
    axis = ("CentreOfRotation", (top + bottom) / 2 / pitch[0]) if "CentreOfRotationTop" in keys else None
    if "ObjectOffsetX" in keys:
        axis = "ObjectOffsetX", keys.number("ObjectOffsetX") * sdd / sod / pitch[0]
    lean = keys.number("ObjectTilt", 0)
    if "ObjectTilt" not in keys and (named := _TILT_IN_NAME.search(keys.text("Name", ""))):
        lean = float(named[1])
        warn(
            f"{keys.path} has no ObjectTilt, so the axis's lean of {lean:g}° is taken from the scan's name; see --lean"
        )
    return Instrument(
        METRES.get(keys.text("Units", "mm")),
        sod,
        sdd,
        pitch,
        sense=-1,
        flip="both",
        roll=np.radians(keys.number("ObjectRoll")) if "ObjectRoll" in keys else roll,
        lean=np.radians(lean),
        shifts=-np.array([keys.number("DetectorOffsetX", 0), keys.number("DetectorOffsetY", 0)]) / pitch,
        axis=axis,
        has_intensities=True,
        air=keys.number("WhiteLevel", 0) or None,
    )


FORMAT = Format((".xtekct",), _open, scan_of=lambda path: path.name)
