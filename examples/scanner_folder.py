"""Write a simulated scan as a Nikon scanner would, to try the command line on. Needs tifffile."""

import argparse
from pathlib import Path

import numpy as np
import tifffile

from geograd.simulation import made_part, simulate_scan

VIEWS, ROWS, COLUMNS = 240, 128, 192
WHITE = 60000
TO_AXIS, TO_DETECTOR, PITCH = 50, 200, 0.2  # mm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
folder = parser.parse_args().folder
folder.mkdir()

proj_geom = {
    "type": "cone",
    "DetectorRowCount": ROWS,
    "DetectorColCount": COLUMNS,
    "DetectorSpacingX": PITCH,
    "DetectorSpacingY": PITCH,
    "DistanceOriginSource": TO_AXIS,
    "DistanceOriginDetector": TO_DETECTOR - TO_AXIS,
    "ProjectionAngles": -np.linspace(0, 2 * np.pi, VIEWS, endpoint=False),
}
vol_geom = {"GridColCount": 10, "GridRowCount": 10, "GridSliceCount": 10}  # which only places the part
faults = {"cor": 0.16, "detector_roll": np.radians(1.5)}
scan = simulate_scan(proj_geom, vol_geom, faults, phantom=made_part("impeller", 4), beam="realistic", photons=1e5)
for view in range(VIEWS):
    counts = np.clip(WHITE * np.exp(-scan.projections[:, view]), 0, 65535)
    tifffile.imwrite(folder / f"{folder.name}_{view + 1:04}.tif", counts.astype(np.uint16))

header = {
    "Name": folder.name,
    "SrcToObject": TO_AXIS,
    "SrcToDetector": TO_DETECTOR,
    "DetectorPixelsX": COLUMNS,
    "DetectorPixelsY": ROWS,
    "DetectorPixelSizeX": PITCH,
    "DetectorPixelSizeY": PITCH,
    "Projections": VIEWS,
    "AngularStep": 360 / VIEWS,
    "WhiteLevel": WHITE,
}
lines = ["[XTekCT]", *(f"{key}={value}" for key, value in header.items())]
(folder / f"{folder.name}.xtekct").write_text("\n".join(lines) + "\n")
