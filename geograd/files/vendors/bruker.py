"""Bruker's SkyScan .log."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import MOST_VIEWS, Format, Stored, warn, warn_unapplied
from geograd.files.text.settings import Section, Settings
from geograd.files.vendors.numbered import numbered_images

_SOD = "Object to Source (mm)"
_PART = re.compile(r"~[0-9]{1,3}_?$")  # ends the prefix of each part of a connected scan


def _scan_of(path: Path) -> str | None:
    """Other programs write logs too, and NRecon a copy for the slices. All parts of a tall sample are one scan."""
    settings = Settings(path)
    if _SOD not in settings["Acquisition"] or "Filename Prefix" in settings["File name convention"]:
        return None
    return _PART.sub("", settings["Acquisition"].text("Filename Prefix", path.stem))


def _open(path: Path, reading: Reading) -> Stored:
    settings = Settings(path)
    keys = settings["Acquisition"]
    count = keys.count("Number Of Files", MOST_VIEWS)
    sod, sdd = keys.positive(_SOD), keys.positive("Camera to Source (mm)")
    if keys.text("Scanning Trajectory", "ROUND").upper() != "ROUND":
        raise ValueError(f"{path} has the trajectory {keys.text('Scanning Trajectory')}; only a round one is read")
    # The camera's own pixel size leaves out binning and optics.
    pitch = keys.positive("Image Pixel Size (um)") * METRES["um"] / METRES["mm"] * sdd / sod
    rows = keys.number("Number Of Rows")
    part = f"Sub-scan post alignment [{keys.number('Current scan number', 1) - 1:.0f}]"
    alignment = next((key for key in ("Postalignment", part) if key in settings["Reconstruction"]), None)
    instrument = Instrument(
        METRES["mm"],
        sod,
        sdd,
        (pitch, pitch),
        sense=-1 if keys.text("Rotation Direction", "CC").upper() == "CW" else 1,
        flip="rows",
        shifts=np.array([0, rows / 2 - keys.number("Optical Axis (line)", rows / 2)]),
        axis=(alignment, settings["Reconstruction"].number(alignment)) if alignment else None,
        has_intensities=True,
        air=keys.number("Reference Intensity", 0) or None,
    )
    shape = rows, keys.number("Number Of Columns")
    prefix = keys.text("Filename Prefix", path.stem)
    stored, places = numbered_images(path, [prefix], 0, count, shape, int(keys.number("Filename Index Length", 0)))
    _about_parts(keys, prefix)
    warn_unapplied(path, _unapplied(settings, prefix))
    angles = keys.number("Rotation Step (deg)") * places
    return replace(stored, description=f"Bruker, {stored.description}", angles=angles, instrument=instrument)


def _about_parts(keys: Section, prefix: str) -> None:
    """The axis moves by pixels as the stage rises from part to part, so each is calibrated by itself."""
    logs = [each for each in keys.path.parent.iterdir() if each.suffix.lower() == ".log" and _PART.search(each.stem)]
    parts = sorted(each.name for each in logs if _PART.sub("", each.stem) == _PART.sub("", prefix))
    total = max(keys.number("Number of connected scans", 1), len(parts))
    others = [name for name in parts if Path(name).stem != prefix]
    if total > 1 or others:
        warn(
            f"{keys.path} is of a tall sample in {max(total, 2):.0f} connected parts, and only the part {prefix} is "
            "read. Each part has an axis of its own; to read another, name its log"
            + (f": {', '.join(others)}" if others else ", which is not in this folder")
        )


def _unapplied(settings: Settings, prefix: str) -> dict[str, str]:
    keys = settings["Acquisition"]
    placing = {"Image crop origin X": 0, "Number Of Horizontal Offset Positions": 1}
    drift = settings.path.with_name(f"{Path(prefix).name}_TS.csv")
    return (
        keys.changed({"Image Rotation": 0}, "add detector_roll to --free")
        | settings["System"].changed({"Camera X/Y Ratio": 1}, "the pixels are taken as square; see --pitch")
        | keys.changed(placing, "the axis is sought wherever it lies")
        | keys.changed({"Image crop origin Y": 0}, "the optical axis's row may be off")
        | keys.changed({"Flat Field Correction": "ON"}, "give --flat")
        | ({f"the shifts in {drift.name}": "add detector_shift to --free"} if drift.is_file() else {})
    )


FORMAT = Format((".log",), _open, scan_of=_scan_of)
