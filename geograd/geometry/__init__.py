"""Immutable geometry values. Points are (x, y, z); volumes are indexed [z, y, x]."""

from geograd.geometry.grid import Grid
from geograd.geometry.orbit import Orbit
from geograd.geometry.views import Views

__all__ = ["Grid", "Orbit", "Views"]
