"""Projection, its adjoint and its geometry gradient, on ASTRA's dicts and layouts."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import AstraDict, Setup, from_stack, read_views, to_rows, to_stack
from geograd.arrays import Array, empty_like, like
from geograd.backends import choose_backend
from geograd.projector.splines import degree_of
from geograd.projector.views import view_projector


def to_rays(proj_geom: AstraDict) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's intercept and direction, shaped like the projections plus a last axis of (x, y[, z]).

    A diverging ray starts at the source and its direction reaches the pixel; a parallel ray starts
    at the pixel. To trace 2D rays with `geograd.project`, flip ASTRA's image: `image[::-1]`.
    """
    views, ndim = read_views(proj_geom)
    intercepts, directions = (np.ascontiguousarray(from_stack(part[..., :ndim], ndim)) for part in views.rays())
    return intercepts, directions


def project(
    volume: ArrayLike, proj_geom: AstraDict, vol_geom: AstraDict, *, basis: str = "voxel", device: str = "auto"
) -> Array:
    """Exact line integrals of `volume`, the coefficients of `basis`, in ASTRA's layout."""
    setup, degree = Setup.read(proj_geom, vol_geom), degree_of(basis)
    volume = setup.volume_in(volume)
    backend, projections = choose_backend(device, volume), empty_like(volume, setup.projection_shape)
    with backend.activate():
        view_projector(setup.views, setup.grid, degree, backend).project(volume, to_stack(projections, setup.grid.ndim))
    return projections


def backproject(
    projections: ArrayLike, proj_geom: AstraDict, vol_geom: AstraDict, *, basis: str = "voxel", device: str = "auto"
) -> Array:
    """The exact adjoint of `project`."""
    setup, degree = Setup.read(proj_geom, vol_geom), degree_of(basis)
    stack = setup.stack("projections", projections)
    backend = choose_backend(device, stack)
    with backend.activate():
        volume = view_projector(setup.views, setup.grid, degree, backend).backproject(stack)
    return setup.volume_out(like(volume, stack))


def geometry_gradient(
    volume: ArrayLike,
    cotangent: ArrayLike,
    proj_geom: AstraDict,
    vol_geom: AstraDict,
    *,
    basis: str = "voxel",
    device: str = "auto",
) -> Array:
    """The derivative of <cotangent, project(volume)> in `Vectors`, as float64 of the same shape.

    For a type that lists angles, these are the `Vectors` of `astra.geom_2vec`. With the residual
    as the cotangent, this is the gradient of the least-squares loss.
    """
    setup, degree = Setup.read(proj_geom, vol_geom), degree_of(basis)
    volume, stack = setup.volume_in(volume), setup.stack("cotangent", cotangent)
    backend = choose_backend(device, volume, stack)
    with backend.activate():
        gradient = view_projector(setup.views, setup.grid, degree, backend).gradient(volume, stack)
    return like(to_rows(gradient, 2) if setup.grid.ndim == 2 else gradient, volume)
