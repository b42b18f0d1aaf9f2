"""The bases, and conversion between their coefficients and voxel values."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_banded
from scipy.ndimage import correlate1d

from geograd.arrays import Array, finite_array, like, to_host

BASES = ("voxel", "linear", "quadratic")
_QUADRATIC_SAMPLES = np.array([1, 6, 1], np.float32) / 8  # the spline at its own and its neighbours' centres


def degree_of(basis: str) -> int:
    if not isinstance(basis, str) or basis not in BASES:
        raise ValueError(f"basis must be 'voxel', 'linear' or 'quadratic', not {basis!r}")
    return BASES.index(basis)


def b_spline(degree: int, x: np.ndarray) -> np.ndarray:
    """The centred B-spline at `x`."""
    if degree == 0:
        return ((x >= -0.5) & (x < 0.5)).astype(float)
    distance = np.abs(x)
    if degree == 1:
        return np.maximum(1 - distance, 0)
    return 0.5 * np.maximum(1.5 - distance, 0) ** 2 - 1.5 * np.maximum(0.5 - distance, 0) ** 2


def to_values(coefficients: ArrayLike, basis: str) -> Array:
    """Evaluate a volume of B-splines at its voxels' centres.

    Parameters
    ----------
    coefficients : array_like, 2D or 3D
        Those beyond the edges count as zero.
    basis : {"voxel", "linear", "quadratic"}
        Only for "quadratic" do values and coefficients differ.

    Returns
    -------
    array of float32
        A new array of the same shape, unit and library (NumPy or CuPy).

    Raises
    ------
    ValueError
        If the array is empty, not 2D or 3D, or not finite, or `basis` is unknown.

    Examples
    --------
    >>> import numpy as np
    >>> import geograd
    >>> geograd.to_values(np.pad([[64]], 1), "quadratic").tolist()
    [[1.0, 6.0, 1.0], [6.0, 36.0, 6.0], [1.0, 6.0, 1.0]]
    """
    given, values = _host_copy("coefficients", coefficients)
    if degree_of(basis) == 2:
        for axis in range(values.ndim):
            values = correlate1d(values, _QUADRATIC_SAMPLES, axis, mode="constant")
    return like(values, given)


def to_coefficients(values: ArrayLike, basis: str) -> Array:
    """Find the B-splines that take given values at the voxels' centres; the inverse of `to_values`.

    Parameters
    ----------
    values : array_like, 2D or 3D
        Such as a reconstruction.
    basis : {"voxel", "linear", "quadratic"}
        Only for "quadratic" do values and coefficients differ.

    Returns
    -------
    array of float32
        The coefficients to project with that `basis`: a new array of the same shape, unit and library.

    Raises
    ------
    ValueError
        If the array is empty, not 2D or 3D, or not finite, or `basis` is unknown.

    Examples
    --------
    >>> import numpy as np
    >>> import geograd
    >>> coefficients = geograd.to_coefficients(np.eye(4), "quadratic")
    >>> np.allclose(geograd.to_values(coefficients, "quadratic"), np.eye(4), atol=1e-5)
    True
    """
    given, coefficients = _host_copy("values", values)
    if degree_of(basis) == 2:
        for axis in range(coefficients.ndim):
            lines = np.moveaxis(coefficients, axis, 0)
            bands = np.repeat(_QUADRATIC_SAMPLES[:, None], len(lines), axis=1)
            lines[...] = solve_banded((1, 1), bands, lines.reshape(len(lines), -1)).reshape(lines.shape)
    return like(coefficients, given)


def volume_array(name: str, volume: ArrayLike) -> Array:
    array = finite_array(name, volume)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"{name} must be a 2D or 3D array that is not empty, but has shape {array.shape}")
    return array


def _host_copy(name: str, volume: ArrayLike) -> tuple[Array, np.ndarray]:
    array = volume_array(name, volume)
    return array, to_host(array).astype(np.float32, order="C")
