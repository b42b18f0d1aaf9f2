"""Geometry gradients and self-calibration for tomography.

To calibrate a scan, see `calibrate` in `geograd.adapters.astra` or `geograd.adapters.tigre`. The names here
work on any rays, `geograd.adapters.torch` has autograd operations, and `geograd.simulation` makes scans with
a known answer. The public names are those in the `__all__` of these modules, and ASTRA's `CalibrationPlugin`.
"""

from importlib.metadata import version

from geograd.calibration.parameters.parameterization import Parameterization
from geograd.calibration.pet.modules import calibrate_modules
from geograd.geometry import Grid
from geograd.projector.rays import backproject, project, ray_gradients
from geograd.projector.splines import to_coefficients, to_values
from geograd.results.findings import CalibrationWarning

__version__ = version("geograd")
__all__ = [
    "CalibrationWarning",
    "Grid",
    "Parameterization",
    "backproject",
    "calibrate_modules",
    "project",
    "ray_gradients",
    "to_coefficients",
    "to_values",
]
