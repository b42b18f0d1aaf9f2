"""The .pca of Waygate's, formerly GE's, phoenix scanners."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.stored import MOST_VIEWS, Stored, warn
from geograd.files.text import Settings
from geograd.files.vendors.numbered import numbered_images


def open_waygate(path: Path, dataset: str | None) -> Stored:
    settings = Settings(path)
    keys, scan, image = (settings[title] for title in ("Geometry", "CT", "Image"))
    count = scan.count("NumberImages", MOST_VIEWS)
    for mode in ("Helixscan", "Trajectory"):
        if settings[mode].number("Active", 0):
            raise ValueError(f"{path} has [{mode}] active; only a round orbit is read")
    for key, name in (("DetectorRot", "detector_roll"), ("Tilt", "axis_tilt")):
        if keys.number(key, 0):
            warn(f"{path} has {key}={keys.text(key)}, which is not applied; add {name} to --free")
    sod, sdd = keys.positive("FOD"), keys.positive("FDD")
    rows, cols = image.number("DimY"), image.number("DimX")
    instrument = Instrument(
        METRES["mm"],
        sod,
        sdd,
        # The detector's own pixel size leaves out binning.
        (keys.positive("VoxelSizeX") * sdd / sod, keys.positive("VoxelSizeY") * sdd / sod),
        flip="rows",
        shifts=np.array([0, keys.number("cy", (rows - 1) / 2) - (rows - 1) / 2]),
        axis=("cx", keys.number("cx") - (cols - 1) / 2) if "cx" in keys else None,
        has_intensities=True,
        air=image.number("FreeRay", 0) or None,
    )
    stored, places = numbered_images(path, [path.stem], int(scan.number("StartImg", 1)), count, (rows, cols))
    angles = scan.number("RotationSector") / count * places
    return replace(stored, description=f"Waygate, {stored.description}", angles=angles, instrument=instrument)
