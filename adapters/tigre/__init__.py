"""geograd on TIGRE's own geometry objects and array layouts. TIGRE itself is not needed."""

from geograd.adapters.tigre.conversion import from_astra, from_astra_projections, to_astra, to_astra_projections
from geograd.adapters.tigre.geo_calibration import Calibration, calibrate, load
from geograd.adapters.tigre.geo_handoff import prepare_fdk
from geograd.adapters.tigre.geo_projection import backproject, fdk, geometry_gradient, project, to_rays

__all__ = [
    "Calibration",
    "backproject",
    "calibrate",
    "fdk",
    "from_astra",
    "from_astra_projections",
    "geometry_gradient",
    "load",
    "prepare_fdk",
    "project",
    "to_astra",
    "to_astra_projections",
    "to_rays",
]
