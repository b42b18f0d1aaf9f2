"""The solver's own grid: all that the rays meet, less what turns out to be empty.

The user's grid may be one slice or a region of interest, which could not explain the data.
"""

from __future__ import annotations

import numpy as np

from geograd.geometry import Box, Views

_SELDOM_SEEN = 0.35  # of the rays that meet the best seen voxel in the same line
_SUPPORT_POINTS = {2: 64, 3: 24}  # along each axis, by dimension: the support needs no more than a level's voxel


def support_box(shadows: np.ndarray, views: Views, within: Box, ndim: int, threshold: float) -> Box:
    """Bounds on the points that fall within each view's shadow, a small image on the detector of `views`.

    A shadow counts as its bounding rectangle, open on the sides where it runs off the detector.
    """
    grid = within.grid(np.where(within.high > within.low, within.high - within.low, 1) / _SUPPORT_POINTS[ndim], ndim)
    axes = [grid.coordinates(axis) for axis in range(ndim)] + [np.zeros(1)] * (3 - ndim)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    places = views.locate(points)
    outside = np.zeros((len(views), len(points)), bool)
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


def extend(volume: np.ndarray, seen: np.ndarray, axis: int) -> np.ndarray:
    """Continue the volume along an array `axis` into the ends that few rays reach.

    Left at zero, they would be a false edge that holds the outer rows, and so the views, in place.
    """
    well = seen >= _SELDOM_SEEN * seen.max(axis=axis, keepdims=True)
    first = np.argmax(well, axis=axis, keepdims=True)
    last = well.shape[axis] - 1 - np.argmax(np.flip(well, axis), axis=axis, keepdims=True)
    return np.take_along_axis(volume, np.clip(np.indices(volume.shape, sparse=True)[axis], first, last), axis)
