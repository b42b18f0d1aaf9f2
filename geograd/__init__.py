"""Geometry gradients and self-calibration for tomography.

The public names are those below and those of `geograd.adapters.astra`, `.tigre` and `.torch`.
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
