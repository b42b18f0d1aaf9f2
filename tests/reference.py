"""A float64 projector that shares nothing with the kernels: sorted plane crossings and SciPy's B-splines."""

import numpy as np
from scipy.interpolate import BSpline

BASES = ["voxel", "linear", "quadratic"]


def project_ray(volume, intercept, direction, basis, grid):
    degree, counts = BASES.index(basis), grid.shape[::-1]
    unit = direction / np.linalg.norm(direction)
    first = np.array(grid.centre) - (np.array(counts) - 1) / 2 * grid.spacing
    start, slope = (intercept - first) / grid.spacing, unit / grid.spacing
    start = start - slope * ((start - np.array(counts) / 2) @ slope) / (slope @ slope)
    reach = 2 * np.linalg.norm((np.array(counts) + 3) * grid.spacing)
    crossings = [[-reach, reach]]
    for count, position, rate in zip(counts, start, slope, strict=True):
        if abs(rate) > 1e-14:
            crossings.append((np.arange(count + degree + 1) - (degree + 1) / 2 - position) / rate)
    ends = np.unique(np.clip(np.concatenate(crossings), -reach, reach))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(ends)[:, None] / 2
    t = (ends[:-1, None] + half * (1 + nodes)).ravel()
    spline = BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False)
    factors = []
    for count, position, rate in zip(counts, start, slope, strict=True):
        x = (position + t * rate)[:, None] - np.arange(count)
        # A ray in a plane between voxels belongs to the voxel above it.
        factors.append(np.floor(x + 0.5 + 1e-11) == 0 if degree == 0 else np.nan_to_num(spline(x)))
    subscripts = "yx,tx,ty->t" if len(counts) == 2 else "zyx,tx,ty,tz->t"
    return np.einsum(subscripts, np.asarray(volume, float), *factors) @ (half * weights).ravel()


def project(volume, intercepts, directions, basis, grid):
    rays = zip(intercepts.reshape(-1, grid.ndim), directions.reshape(-1, grid.ndim), strict=True)
    return np.reshape([project_ray(volume, *ray, basis, grid) for ray in rays], intercepts.shape[:-1])


def relative_error(found, expected):
    return np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()


def inner(a, b):
    return np.sum(np.asarray(a, float) * b)
