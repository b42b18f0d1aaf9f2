"""geograd on ASTRA's own geometry dicts and array layouts. ASTRA itself is not needed."""

from geograd.adapters.astra.projection import backproject, geometry_gradient, project, to_rays

__all__ = ["backproject", "geometry_gradient", "project", "to_rays"]
