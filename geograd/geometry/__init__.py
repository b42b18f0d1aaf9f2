"""Immutable geometry values. Points are (x, y, z); volumes are indexed [z, y, x]."""

from geograd.geometry.box import Box
from geograd.geometry.grid import Grid
from geograd.geometry.orbit import Orbit
from geograd.geometry.views import Views

__all__ = ["Box", "Grid", "Orbit", "Views"]
