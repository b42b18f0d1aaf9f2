"""The .pca of Waygate's, formerly GE's, phoenix scanners."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import MOST_VIEWS, Format, Stored, warn_unapplied
from geograd.files.text.settings import Settings
from geograd.files.vendors.numbered import numbered_images

_ONE_PART = "only this part of the sample is read"


def _open(path: Path, reading: Reading) -> Stored:
    settings = Settings(path)
    keys, scan, image = (settings[title] for title in ("Geometry", "CT", "Image"))
    count = scan.count("NumberImages", MOST_VIEWS)
    for mode in ("Helixscan", "Trajectory"):
        if settings[mode].number("Active", 0):
            raise ValueError(f"{path} has [{mode}] active; only a round orbit is read")
    warn_unapplied(
        path,
        keys.changed({"DetectorRot": 0}, "add detector_roll to --free")
        | keys.changed({"Tilt": 0}, "add axis_tilt to --free")
        | image.changed({"Rotation": 0}, "the images are taken as they are stored; see --horizontal-axis")
        | settings["VSensor"].changed({"NumTiles": 1}, "the images are taken as already stitched")
        | {f"[Multiscan] {key}": text for key, text in settings["Multiscan"].changed({"Active": 0}, _ONE_PART).items()},
    )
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


FORMAT = Format((".pca",), _open, scan_of=lambda path: path.name)
