"""Finding a scan's geometry from its projections. `scan.py` is the way in, and `loop.py` runs the estimators.

In: a `Request`, which is the user's arguments, checked.
Out: a `ScanRecord`.
"""

from geograd.calibration.parameters.groups import Labels
from geograd.calibration.request import METHODS, Free, Request, Smooth, broadcast_weights
from geograd.calibration.same_frame import Calibrated, in_frame_of
from geograd.calibration.scan import calibrate_scan

__all__ = [
    "METHODS",
    "Calibrated",
    "Free",
    "Labels",
    "Request",
    "Smooth",
    "broadcast_weights",
    "calibrate_scan",
    "in_frame_of",
]
