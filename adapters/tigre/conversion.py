"""Between TIGRE's and ASTRA's geometries and projection layouts. 3D volumes are the same array in both."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import AstraDict, Setup, to_stack, write_grid, write_views
from geograd.adapters.tigre.fields import read_scan
from geograd.adapters.tigre.writing import blank_geometry, write_geometry
from geograd.arrays import Array, contiguous_copy, real_array
from geograd.geometry import Grid, Views


def to_astra(geo: Any, angles: ArrayLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The same rays as `proj_geom` (cone_vec or parallel3d_vec) and `vol_geom`, centred on the volume."""
    fields, views = read_scan(geo, angles)
    return write_views(views, 3), write_grid(fields.grid)


def from_astra(proj_geom: AstraDict, vol_geom: AstraDict) -> tuple[Any, np.ndarray]:
    """The same rays as `geo` and `angles`, or a ValueError that says what TIGRE cannot express.

    `geo` is of TIGRE's class if that is installed. A 2D scan becomes one row and one slice, in
    which ASTRA's image is `image[None, ::-1]`.
    """
    setup = Setup.read(proj_geom, vol_geom)
    return from_world(setup.views, setup.grid)


def from_world(views: Views, grid: Grid) -> tuple[Any, np.ndarray]:
    """For views that turn about the origin of the grid's coordinates."""
    if grid.ndim == 2:
        grid = Grid((1, *grid.shape), (*grid.spacing, grid.spacing[0]), (*grid.centre, 0))
    centre = np.array(grid.centre)
    centred = views.with_vectors(views.vectors - np.array([views.cone, 1, 0, 0])[:, None] * centre)
    return write_geometry(centred, grid, centre, blank_geometry())


def to_astra_projections(projections: ArrayLike) -> Array:
    """A copy of TIGRE's [view, row, column] projections as ASTRA's [row, view, column]."""
    array = real_array("projections", projections)
    if array.ndim != 3:
        raise ValueError(f"projections must have shape (views, rows, columns), not {array.shape}")
    return contiguous_copy(array.swapaxes(0, 1))


def from_astra_projections(projections: ArrayLike) -> Array:
    """A copy of ASTRA's [row, view, column] or [view, column] projections as TIGRE's [view, row, column]."""
    array = real_array("projections", projections)
    if array.ndim not in (2, 3):
        raise ValueError(f"projections must have shape (rows, views, columns) or (views, columns), not {array.shape}")
    return contiguous_copy(to_stack(array, array.ndim))
