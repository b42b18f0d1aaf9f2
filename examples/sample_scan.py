"""A small simulated scan for the other examples: its axis is 2.5 pixels off, and its detector rolled by 1°.

Put your own data in its place. geograd.simulation is a tool of this repository, not a public interface.
"""

import numpy as np

from geograd.adapters.astra.conventions import write_grid
from geograd.simulation import Phantom, circular_scan, misaligned

_views, _grid = circular_scan((60, 24, 40))
_phantom = Phantom.random(np.random.default_rng(0), (14, 11, 9))
_stack = _phantom.scan(misaligned(_views, cor=2.5, detector_roll=np.radians(1)))

projections = np.ascontiguousarray(_stack.swapaxes(0, 1))  # ASTRA's layout: [row, view, column]
vol_geom = write_grid(_grid)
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
