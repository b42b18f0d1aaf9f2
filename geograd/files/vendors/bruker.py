"""Bruker's SkyScan .log."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.stored import MOST_VIEWS, Stored
from geograd.files.text import Settings
from geograd.files.vendors.numbered import numbered_images

_SOD = "Object to Source (mm)"


def is_bruker(path: Path) -> bool:
    """Other programs write logs too, and NRecon a copy for the slices."""
    settings = Settings(path)
    return _SOD in settings["Acquisition"] and "Filename Prefix" not in settings["File name convention"]


def open_bruker(path: Path, dataset: str | None) -> Stored:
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
    stored, places = numbered_images(path, [keys.text("Filename Prefix", path.stem)], 0, count, shape)
    angles = keys.number("Rotation Step (deg)") * places
    return replace(stored, description=f"Bruker, {stored.description}", angles=angles, instrument=instrument)
