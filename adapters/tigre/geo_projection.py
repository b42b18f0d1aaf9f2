"""Projection, its adjoint, its geometry gradient and FDK, on TIGRE's objects and layouts."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.manual import with_shared_text
from geograd.adapters.tigre.fields import read_scan
from geograd.arrays import Array, like
from geograd.projector.verbs import backproject_scan, project_scan, scan_gradient
from geograd.reconstruction.fdk import fdk_volume


@with_shared_text
def to_rays(geo: Any, angles: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """List each pixel's ray, for `geograd.project` and its like.

    Parameters
    ----------
    $tigre_geometry

    Returns
    -------
    intercepts, directions : ndarray of float64, shape (views, rows, columns, 3)
        As (x, y, z), centred on the volume. A cone-beam ray starts at the source, and its direction
        reaches the pixel. A parallel ray starts at the pixel.

    Raises
    ------
    ValueError
        If the geometry is incomplete or degenerate.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> from geograd.adapters.tigre import to_rays
    >>> geo = SimpleNamespace(DSO=100, DSD=150, nVoxel=[8] * 3, dVoxel=[1] * 3, nDetector=[8, 12], dDetector=[1, 1])
    >>> intercepts, directions = to_rays(geo, [0.0, 0.1])
    >>> directions.shape, intercepts[0, 0, 0].tolist()
    ((2, 8, 12, 3), [100.0, 0.0, 0.0])
    """
    return read_scan(geo, angles)[1].rays()


@with_shared_text
def project(volume: ArrayLike, geo: Any, angles: ArrayLike, *, basis: str = "voxel", device: str = "auto") -> Array:
    """Compute the exact line integral of a volume along each pixel's ray.

    Parameters
    ----------
    volume : array_like, shape `geo.nVoxel`
        The coefficients of `basis`, [z, y, x]; by default, voxel values.
    $tigre_geometry
    $basis
    $device

    Returns
    -------
    array of float32, shape (views, rows, columns)
        Value times length, in the library (NumPy or CuPy) of `volume`.

    Raises
    ------
    $raises

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> import numpy as np
    >>> from geograd.adapters.tigre import project
    >>> geo = SimpleNamespace(DSO=100, DSD=150, nVoxel=[3] * 3, dVoxel=[2] * 3, nDetector=[1, 1], dDetector=[1, 1])
    >>> project(np.ones((3, 3, 3)), geo, [0.0]).round(3).tolist()
    [[[6.0]]]
    """
    fields, views = read_scan(geo, angles)
    return project_scan(fields.volume(volume), views, fields.grid, basis, device)


@with_shared_text
def backproject(
    projections: ArrayLike, geo: Any, angles: ArrayLike, *, basis: str = "voxel", device: str = "auto"
) -> Array:
    """Apply the exact adjoint of `project`. For a reconstruction, see `fdk`.

    Parameters
    ----------
    projections : array_like, shape (views, rows, columns)
        One value per pixel.
    $tigre_geometry
    $basis
    $device

    Returns
    -------
    array of float32, shape `geo.nVoxel`
        Value times length, in the library (NumPy or CuPy) of `projections`.

    Raises
    ------
    $raises
    MemoryError
        If the volume does not fit in memory.

    Examples
    --------
    >>> from types import SimpleNamespace
    >>> from geograd.adapters.tigre import backproject
    >>> geo = SimpleNamespace(DSO=100, DSD=150, nVoxel=[3] * 3, dVoxel=[2] * 3, nDetector=[1, 1], dDetector=[1, 1])
    >>> backproject([[[1]]], geo, [0.0])[1].round(3).tolist()
    [[0.0, 0.0, 0.0], [2.0, 2.0, 2.0], [0.0, 0.0, 0.0]]
    """
    fields, views = read_scan(geo, angles)
    return backproject_scan(fields.stack("projections", projections), views, fields.grid, basis, device)


@with_shared_text
def geometry_gradient(
    volume: ArrayLike, cotangent: ArrayLike, geo: Any, angles: ArrayLike, *, basis: str = "voxel", device: str = "auto"
) -> Array:
    """Differentiate ``sum(cotangent * project(volume))`` in the `Vectors` of `to_astra`.

    TIGRE's own fields would not do, since they are redundant: 14 numbers for a view's 9 freedoms.

    Parameters
    ----------
    volume : array_like, shape `geo.nVoxel`
        The coefficients of `basis`, [z, y, x].
    cotangent : array_like, shape (views, rows, columns)
        With the residual here, the result is the gradient of half the squared misfit.
    $tigre_geometry
    $basis
    $device

    Returns
    -------
    array of float64, shape (views, 12)
        Per unit length, in the source (or the rays' direction), the detector's centre, and the steps to
        the next column and row, each as (x, y, z). It is in the library (NumPy or CuPy) of `volume`.

    Raises
    ------
    $raises

    Examples
    --------
    >>> import numpy as np
    >>> from geograd.adapters import tigre
    >>> from geograd.simulation import circular_geometry
    >>> geo, angles = tigre.from_astra(*circular_geometry(20, 8, 16))
    >>> volume, measured = np.ones(geo.nVoxel), np.zeros((20, 8, 16))
    >>> residual = tigre.project(volume, geo, angles, basis="quadratic") - measured
    >>> tigre.geometry_gradient(volume, residual, geo, angles, basis="quadratic").shape
    (20, 12)
    """
    fields, views = read_scan(geo, angles)
    volume = fields.volume(volume)
    stack = fields.stack("cotangent", cotangent)
    return like(scan_gradient(volume, stack, views, fields.grid, basis, device), volume)


@with_shared_text
def fdk(
    projections: ArrayLike,
    geo: Any,
    angles: ArrayLike,
    *,
    filter: str = "ram-lak",
    extend: bool = True,
    progress: bool = False,
    device: str = "auto",
) -> Array:
    """Reconstruct a scan by FDK.

    $fdk_summary

    Parameters
    ----------
    projections : array_like, shape (views, rows, columns)
        Line integrals.
    $tigre_geometry
    $fdk_options
    $device

    Returns
    -------
    array of float32, shape `geo.nVoxel`
        Attenuation per unit length, in the library (NumPy or CuPy) of `projections`.

    Raises
    ------
    $raises
    MemoryError
        If the volume does not fit in memory.

    Warns
    -----
    $fdk_warns

    Examples
    --------
    >>> import numpy as np
    >>> from geograd.adapters import tigre
    >>> from geograd.simulation import circular_geometry
    >>> geo, angles = tigre.from_astra(*circular_geometry(40, 16, 16))
    >>> cube = np.pad(np.ones((8, 8, 8)), 4)
    >>> print(tigre.fdk(tigre.project(cube, geo, angles), geo, angles)[6:10, 6:10, 6:10].mean().round(1))
    1.0
    """
    fields, views = read_scan(geo, angles, measured=True)
    stack = fields.stack("projections", projections, finite=False)
    return fdk_volume(stack, views, fields.grid, filter, extend, progress, device)
