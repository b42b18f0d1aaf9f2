"""Projection, its adjoint, its geometry gradient and FDK, on TIGRE's objects and layouts."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.tigre.fields import read_scan
from geograd.arrays import Array, like
from geograd.projector.scans import backproject_scan, project_scan, scan_gradient
from geograd.reconstruction.fdk import fdk_volume


def to_rays(geo: Any, angles: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's intercept and direction, (views, rows, columns, 3), in (x, y, z) centred on the volume.

    A cone-beam ray starts at the source and its direction reaches the pixel; a parallel ray starts at the pixel.
    """
    return read_scan(geo, angles)[1].rays()


def project(volume: ArrayLike, geo: Any, angles: ArrayLike, *, basis: str = "voxel", device: str = "auto") -> Array:
    """Exact line integrals of `volume`, the coefficients of `basis`, as [view, row, column]."""
    fields, views = read_scan(geo, angles)
    return project_scan(fields.volume(volume), views, fields.grid, basis, device)


def backproject(
    projections: ArrayLike, geo: Any, angles: ArrayLike, *, basis: str = "voxel", device: str = "auto"
) -> Array:
    """The exact adjoint of `project`."""
    fields, views = read_scan(geo, angles)
    return backproject_scan(fields.stack("projections", projections), views, fields.grid, basis, device)


def geometry_gradient(
    volume: ArrayLike, cotangent: ArrayLike, geo: Any, angles: ArrayLike, *, basis: str = "voxel", device: str = "auto"
) -> Array:
    """The (views, 12) derivative of <cotangent, project(volume)> in the `Vectors` of `to_astra`.

    TIGRE's own fields are redundant, with 14 numbers for a view's 9 freedoms.
    """
    fields, views = read_scan(geo, angles)
    volume, stack = fields.volume(volume), fields.stack("cotangent", cotangent)
    return like(scan_gradient(volume, stack, views, fields.grid, basis, device), volume)


def fdk(
    projections: ArrayLike,
    geo: Any,
    angles: ArrayLike,
    *,
    filter: str = "ram-lak",
    progress: bool = False,
    device: str = "auto",
) -> Array:
    """Attenuation per unit length; see the ASTRA adapter's `fdk`. TIGRE's spellings of the filters work too."""
    fields, views = read_scan(geo, angles)
    stack = fields.stack("projections", projections, finite=False)
    return fdk_volume(stack, views, fields.grid, filter, progress, device)
