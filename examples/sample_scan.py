"""A small simulated scan for the other examples: its axis is 2.5 pixels off, and its detector rolled by 1°.

Put your own data in its place.
"""

import numpy as np

from geograd.simulation import random_ellipsoids, simulate_scan

vol_geom = {"GridColCount": 40, "GridRowCount": 40, "GridSliceCount": 24}
proj_geom = {
    "type": "cone",
    "DetectorRowCount": 24,
    "DetectorColCount": 40,
    "DetectorSpacingX": 2.0,
    "DetectorSpacingY": 2.0,
    "DistanceOriginSource": 120.0,
    "DistanceOriginDetector": 120.0,
    "ProjectionAngles": np.linspace(0, 2 * np.pi, 60, endpoint=False),
}
misalignment = {"cor": 2.5, "detector_roll": np.radians(1)}
scan = simulate_scan(proj_geom, vol_geom, misalignment, phantom=random_ellipsoids((14, 11, 9)))
projections = scan.projections  # ASTRA's layout: [row, view, column]
