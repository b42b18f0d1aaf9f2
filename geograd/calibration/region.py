"""The solver's own grid: all that the rays meet, less what turns out to be empty.

The user's grid may be one slice or a region of interest, which could not explain the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import affine_transform

from geograd.calibration.separable import along_axes
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.projector.splines import b_spline, to_coefficients

_TRUNCATION_PADDING = 1.3  # more room costs more resolution than it gains
_SELDOM_SEEN = 0.35  # of the rays that meet the best seen voxel in the same line
_CARVING_POINTS = {2: 64, 3: 24}  # along each axis


@dataclass(frozen=True, eq=False)
class Box:
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def everything(cls) -> Box:
        return cls(np.full(3, -np.inf), np.full(3, np.inf))

    @classmethod
    def of(cls, grid: Grid) -> Box:
        low, high = (np.append(grid.centre + side * grid.extent / 2, 0)[:3] for side in (-1, 1))
        return cls(low, high)

    def __and__(self, other: Box) -> Box:
        low = np.maximum(self.low, other.low)
        return Box(low, np.maximum(np.minimum(self.high, other.high), low))

    def widened(self, margin: np.ndarray) -> Box:
        return Box(self.low - margin, self.high + margin)

    def grid(self, spacing: np.ndarray, ndim: int) -> Grid:
        counts = np.maximum(np.ceil((self.high - self.low) / spacing - 1e-6), 1).astype(int)
        return Grid(counts[:ndim][::-1], spacing[:ndim], (self.low + self.high)[:ndim] / 2)


def seen_box(views: Views, orbit: Orbit, truncated: bool, margin: float) -> Box:
    """The box round the rays' paths through the cylinder that they sweep, widened if the object is wider."""
    ends = [np.array([-0.5, 0, 0.5]) * count for count in (views.rows, views.cols)]
    intercepts, directions = (part.reshape(len(views), -1, 3) for part in views.rays(*ends))
    directions, start = unit(directions), intercepts - orbit.point
    rise = dot(directions, orbit.axis)
    across = directions - rise[..., None] * orbit.axis
    run = np.maximum(np.linalg.norm(across, axis=-1), 0.4)  # steep rays would stay inside for ever
    nearest = start - (dot(start, across) / np.maximum(dot(across, across), 1e-12))[..., None] * directions
    height = dot(nearest, orbit.axis)
    offset = np.linalg.norm(nearest - height[..., None] * orbit.axis, axis=-1)
    radius = float(np.percentile(offset.max(axis=1), 90))
    padded = radius * (_TRUNCATION_PADDING if truncated else 1)
    if views.cone:
        source = start[:, 0] - dot(start[:, 0], orbit.axis)[:, None] * orbit.axis
        padded = max(radius, min(padded, 0.7 * float(np.median(np.linalg.norm(source, axis=1)))))
    climb = np.sqrt(np.maximum(padded**2 - offset**2, 0)) * np.abs(rise) / run
    tips = orbit.point + np.outer([(height - climb).min(), (height + climb).max()], orbit.axis)
    girth = padded * np.sqrt(np.maximum(1 - orbit.axis**2, 0)) + margin
    return Box(tips.min(axis=0) - girth, tips.max(axis=0) + girth)


def occupied_box(shadows: np.ndarray, views: Views, within: Box, ndim: int, threshold: float) -> Box:
    """Bounds on the points that fall within each view's shadow, a small image on the detector of `views`.

    A shadow counts as its bounding rectangle, open on the sides where it runs off the detector.
    """
    grid = within.grid(np.where(within.high > within.low, within.high - within.low, 1) / _CARVING_POINTS[ndim], ndim)
    axes = [grid.coordinates(axis) for axis in range(ndim)] + [np.zeros(1)] * (3 - ndim)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    places, outside = views.locate(points), np.zeros((len(views), len(points)), bool)
    for axis, count in enumerate((views.cols, views.rows)[: ndim - 1]):
        filled = shadows.max(axis=1 + axis) > threshold
        pixel = count / filled.shape[1]
        for side, line in ((-1, filled), (1, filled[:, ::-1])):
            empty = np.argmax(line, axis=1)
            outside |= side * places[..., axis] > np.where(empty > 0, count / 2 - empty * pixel, np.inf)[:, None]
    inside = points[outside.sum(axis=0) < 2]  # one view alone may be misaligned
    if not len(inside):
        return Box.everything()
    return Box(inside.min(axis=0), inside.max(axis=0)).widened(np.append(grid.spacing, 0)[:3] / 2)


def regrid(coefficients: np.ndarray, old: Grid, new: Grid, degree: int, basis: str) -> np.ndarray:
    """The same volume on another grid, in attenuation per voxel."""
    matrices = [
        b_spline(max(degree, 1), (new.coordinates(axis)[:, None] - old.coordinates(axis)) / old.spacing[axis])
        for axis in reversed(range(old.ndim))
    ]
    return to_coefficients(along_axes(matrices, coefficients) * min(new.spacing) / min(old.spacing), basis)


def extend(volume: np.ndarray, seen: np.ndarray, axis: int) -> np.ndarray:
    """Continue the volume along an array `axis` into the ends that few rays reach.

    Left at zero, they would be a false edge that holds the outer rows, and so the views, in place.
    """
    well = seen >= _SELDOM_SEEN * seen.max(axis=axis, keepdims=True)
    first = np.argmax(well, axis=axis, keepdims=True)
    last = well.shape[axis] - 1 - np.argmax(np.flip(well, axis), axis=axis, keepdims=True)
    return np.take_along_axis(volume, np.clip(np.indices(volume.shape, sparse=True)[axis], first, last), axis)


def blur_onto(coefficients: np.ndarray, old: Grid, old_degree: int, new: Grid, blur: float, basis: str) -> np.ndarray:
    """A known volume as a level sees it: under a Gaussian of `blur` of the new voxels."""
    matrices = []
    for axis in reversed(range(old.ndim)):
        # Each basis function is taken at several points, so that a blur narrower than it still works.
        points = np.arange(-1.5, 1.5, 1 / 8) + 1 / 16
        lag = new.coordinates(axis)[:, None, None] - old.coordinates(axis)[:, None] - points * old.spacing[axis]
        sigma = max(blur * new.spacing[axis], old.spacing[axis] / 8)
        gaussian = np.exp(-0.5 * np.minimum((lag / sigma) ** 2, 60)) * old.spacing[axis] / (sigma * np.sqrt(2 * np.pi))
        matrices.append((gaussian @ b_spline(old_degree, points) / 8).astype(np.float32))
    return to_coefficients(along_axes(matrices, coefficients), basis)


def affine_map(images: np.ndarray) -> np.ndarray:
    """The (3, 4) map that takes the rows of `np.eye(4, 3)` to those of `images`."""
    return np.column_stack([(images[:3] - images[3]).T, images[3]])


def resample(values: np.ndarray, old: Grid, new: Grid, pose: np.ndarray) -> np.ndarray:
    """Linear interpolation at the places to which the affine `pose` takes the new grid."""
    matrix, shift = pose[: old.ndim, : old.ndim], pose[: old.ndim, 3]
    offset = (matrix @ new.origin + shift - old.origin) / old.spacing
    matrix = matrix * new.spacing / np.array(old.spacing)[:, None]
    return affine_transform(values, matrix[::-1, ::-1], offset[::-1], new.shape, np.float32, 1, "grid-constant")
