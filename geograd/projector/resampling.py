"""Moving a volume from one grid to another."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import affine_transform

from geograd.arrays import Array, like
from geograd.geometry import Grid
from geograd.numerics.separable import along_axes
from geograd.projector.splines import BASES, b_spline, to_coefficients

_SUBSAMPLES = 8  # points per voxel at which a basis function is taken, so that a blur narrower than it still works
SPLINE_REACH = 1.5  # voxels to either side, for the widest basis
_GAUSSIAN_TAIL = 60  # squared sigmas at which the tail is held level, before float32 products turn subnormal and slow


def regrid(coefficients: np.ndarray, old: Grid, new: Grid, degree: int) -> np.ndarray:
    """The same volume on another grid, in attenuation per voxel."""
    values = evaluate_on(coefficients, old, new, max(degree, 1))
    return to_coefficients(values * min(new.spacing) / min(old.spacing), BASES[degree])


def evaluate_on(coefficients: Array, old: Grid, new: Grid, degree: int) -> Array:
    """A spline's values at another grid's voxels, on the coefficients' device."""
    matrices = [
        b_spline(degree, (new.coordinates(axis)[:, None] - old.coordinates(axis)) / old.spacing[axis])
        for axis in reversed(range(old.ndim))
    ]
    return along_axes([like(matrix.astype(np.float32), coefficients) for matrix in matrices], coefficients)


def blur_onto(coefficients: np.ndarray, old: Grid, old_degree: int, new: Grid, blur: float, basis: str) -> np.ndarray:
    """A known volume as a level sees it: under a Gaussian of `blur` of the new voxels."""
    matrices = []
    for axis in reversed(range(old.ndim)):
        points = np.arange(-SPLINE_REACH, SPLINE_REACH, 1 / _SUBSAMPLES) + 0.5 / _SUBSAMPLES
        lag = new.coordinates(axis)[:, None, None] - old.coordinates(axis)[:, None] - points * old.spacing[axis]
        sigma = max(blur * new.spacing[axis], old.spacing[axis] / _SUBSAMPLES)
        bell = np.exp(-0.5 * np.minimum((lag / sigma) ** 2, _GAUSSIAN_TAIL))
        gaussian = bell * old.spacing[axis] / (sigma * np.sqrt(2 * np.pi))
        matrices.append((gaussian @ b_spline(old_degree, points) / _SUBSAMPLES).astype(np.float32))
    return to_coefficients(along_axes(matrices, coefficients), basis)


def affine_map(images: np.ndarray) -> np.ndarray:
    """The (3, 4) map that takes the rows of `np.eye(4, 3)` to those of `images`."""
    return np.column_stack([(images[:3] - images[3]).T, images[3]])


def resample(values: np.ndarray, old: Grid, new: Grid, pose: np.ndarray) -> np.ndarray:
    """Linear interpolation at the places to which the affine `pose` takes the new grid."""
    matrix = pose[: old.ndim, : old.ndim]
    shift = pose[: old.ndim, 3]
    offset = (matrix @ new.origin + shift - old.origin) / old.spacing
    matrix = matrix * new.spacing / np.array(old.spacing)[:, None]
    return affine_transform(values, matrix[::-1, ::-1], offset[::-1], new.shape, np.float32, 1, "grid-constant")
