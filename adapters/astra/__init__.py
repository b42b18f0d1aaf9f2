"""geograd on ASTRA's own geometry dicts and array layouts. Only the plugin needs ASTRA itself."""

from geograd.adapters.astra.calibration import Calibration, calibrate, load
from geograd.adapters.astra.projection import backproject, geometry_gradient, project, to_rays
from geograd.adapters.astra.reconstruction import fdk

__all__ = ["Calibration", "backproject", "calibrate", "fdk", "geometry_gradient", "load", "project", "to_rays"]
