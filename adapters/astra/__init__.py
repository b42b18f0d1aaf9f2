"""geograd on ASTRA's own geometry dicts and array layouts. Only `CalibrationPlugin` needs ASTRA itself."""

from geograd.adapters.astra.calibration import Calibration, calibrate, load
from geograd.adapters.astra.handoff import prepare_fdk, shift_projections
from geograd.adapters.astra.linear_operator import OpTomo
from geograd.adapters.astra.projection import backproject, fdk, geometry_gradient, project, to_rays
from geograd.adapters.astra.projection_matrices import from_matrices, to_matrices

__all__ = [
    "Calibration",
    "OpTomo",
    "backproject",
    "calibrate",
    "fdk",
    "from_matrices",
    "geometry_gradient",
    "load",
    "prepare_fdk",
    "project",
    "shift_projections",
    "to_matrices",
    "to_rays",
]


def __getattr__(name: str) -> type:
    if name != "CalibrationPlugin":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from geograd.adapters.astra.plugin import CalibrationPlugin

    return CalibrationPlugin
