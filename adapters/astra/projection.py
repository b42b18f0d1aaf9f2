"""Projection, its adjoint, its geometry gradient and FDK, on ASTRA's dicts and layouts."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import AstraDict, Setup, from_stack, read_views, to_rows
from geograd.arrays import Array, like
from geograd.projector.scans import backproject_scan, project_scan, scan_gradient
from geograd.reconstruction.fdk import fdk_volume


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
    setup = Setup.read(proj_geom, vol_geom)
    stack = project_scan(setup.volume_in(volume), setup.views, setup.grid, basis, device, rows_first=True)
    return from_stack(stack, setup.grid.ndim)


def backproject(
    projections: ArrayLike, proj_geom: AstraDict, vol_geom: AstraDict, *, basis: str = "voxel", device: str = "auto"
) -> Array:
    """The exact adjoint of `project`."""
    setup = Setup.read(proj_geom, vol_geom)
    stack = setup.stack("projections", projections)
    return setup.volume_out(backproject_scan(stack, setup.views, setup.grid, basis, device))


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
    setup = Setup.read(proj_geom, vol_geom)
    volume, stack = setup.volume_in(volume), setup.stack("cotangent", cotangent)
    gradient = scan_gradient(volume, stack, setup.views, setup.grid, basis, device)
    return like(to_rows(gradient, 2) if setup.grid.ndim == 2 else gradient, volume)


def fdk(
    projections: ArrayLike,
    proj_geom: AstraDict,
    vol_geom: AstraDict,
    *,
    filter: str = "ram-lak",
    progress: bool = False,
    device: str = "auto",
) -> Array:
    """Attenuation per unit length, by FDK or, in a fan or parallel beam, filtered backprojection.

    The weights follow each view's own vectors, so uneven angles, short scans and offset detectors
    need no option. `filter` is "ram-lak", "shepp-logan", "cosine", "hamming" or "hann".
    """
    setup = Setup.read(proj_geom, vol_geom)
    stack = setup.stack("projections", projections, finite=False)
    return setup.volume_out(fdk_volume(stack, setup.views, setup.grid, filter, progress, device))
