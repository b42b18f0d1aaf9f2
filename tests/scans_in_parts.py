"""Samples that were scanned in several parts, simulated and saved as their scanners do. Lengths are in millimetres.

Each writer gives the phantom, and each part's true views in the phantom's frame, for the images as `Scan` reads them.
"""

import shutil

import numpy as np
import tifffile

from geograd.geometry import Views
from geograd.simulation import Phantom

SOD, SDD, VOXEL = 66.0, 198.0, 0.5
PITCH = VOXEL * SDD / SOD


def _circle(frame, degrees, rows, cols):
    views = Views(np.tile(np.array(frame, float), (len(degrees), 1, 1)), rows, cols, True)
    return views.rotated(np.outer(np.radians(degrees), [0, 0, 1]), np.zeros(3))


def _phantom(cols, tall):
    radii = VOXEL * np.array([0.36 * cols, 0.32 * cols, tall / 2])
    return Phantom.random(np.random.default_rng(0), radii)


def walnut(folder, shifts=((0, 0, 0),) * 3, count=40, rows=40, cols=32):
    """A FleX-ray walnut's three orbits. The true one, which is the 'corrected' one, is the 'original' plus its shift.

    `rows` and `cols` are those of the upright images.
    """
    phantom = _phantom(cols, 0.6 * rows)
    dark = 100 + np.arange(rows * cols).reshape(rows, cols) % 37
    beam = 12000 + np.add.outer(np.linspace(0, 1500, rows), np.linspace(0, 3000, cols))
    truths = []
    for number, shift in enumerate(shifts, 1):
        orbit = folder / "Projections" / f"tubeV{number}"
        orbit.mkdir(parents=True)
        # The detector moves against the source, so that the whole nut stays in view.
        height = (2 - number) * 0.3 * rows * VOXEL
        frame = (0, -SOD, height), (0, SDD - SOD, height * (1 - SDD / SOD)), (PITCH, 0, 0), (0, 0, PITCH)
        original = _circle(frame, np.linspace(0, 360, count + 1), rows, cols)
        true = original.translated(np.tile(shift, (count + 1, 1)))
        images = {f"scan_{count - line:06}": beam * np.exp(-view) for line, view in enumerate(phantom.scan(true))}
        for name, image in (images | {"di000000": 0, "io000000": 1.01 * beam, "io000001": 0.99 * beam}).items():
            tifffile.imwrite(orbit / f"{name}.tif", np.round(image + dark).astype("u2").T[::-1])
        for name, views in (("original", original), ("corrected", true)):
            np.savetxt(orbit / f"scan_geom_{name}.geom", views.vectors.reshape(-1, 12))
        (orbit / "scan settings.txt").write_text(f'[CT-parameters IN]\nSDD="{SDD}"\nSOD="{SOD}"\n')
        truths.append(true[:count])
    return phantom, truths


def bruker_in_parts(folder, shifts=((0, 0, 0),) * 3, axes=None, count=40, rows=24, cols=32, overlap=0.3, name="fish"):
    """A tall sample from its bottom up, with a part for each shift, and the log of the whole.

    A shift moves a part's true views from where its log puts them. `axes` has the columns by which each part's axis
    lies off the middle, and `overlap` is the share of the rows that neighbours have in common.
    """
    folder.mkdir(parents=True, exist_ok=True)
    step = round((1 - overlap) * rows * VOXEL, 3)
    phantom = _phantom(cols, 0.9 * (rows + (len(shifts) - 1) * step / VOXEL))
    truths = []
    for number, (shift, axis) in enumerate(zip(shifts, axes or [0] * len(shifts), strict=True)):
        raised = step * ((len(shifts) - 1) / 2 - number)
        aside = -axis * VOXEL
        frame = (aside, -SOD, -raised), (aside, SDD - SOD, -raised), (PITCH, 0, 0), (0, 0, -PITCH)
        true = _circle(frame, np.arange(count) * 360 / count, rows, cols).translated(np.tile(shift, (count, 1)))
        prefix = f"{name}~{number:02}"
        for view, image in enumerate(np.round(57000 * np.exp(-phantom.scan(true))).astype("u2")):
            tifffile.imwrite(folder / f"{prefix}{view:08}.tif", image)
        keys = {
            "Filename Prefix": prefix,
            "Filename Index Length": 8,
            "Number Of Files": count,
            "Number Of Rows": rows,
            "Number Of Columns": cols,
            "Optical Axis (line)": rows / 2,
            "Camera to Source (mm)": SDD,
            "Object to Source (mm)": SOD,
            "Image Pixel Size (um)": 1000 * VOXEL,
            "Reference Intensity": 57000,
            "Rotation Step (deg)": 360 / count,
            "Scanning position": f"{7.5 + number * step:.3f} mm",
            "Rotation Direction": "CC",
            "Number of connected scans": len(shifts),
            "Current scan number": number + 1,
        }
        lines = ["[Acquisition]", *(f"{key}={value}" for key, value in keys.items()), ""]
        (folder / f"{prefix}.log").write_text("\r\n".join(lines), newline="")
        truths.append(true)
    shutil.copy(folder / f"{name}~00.log", folder / f"{name}.log")
    return phantom, truths
