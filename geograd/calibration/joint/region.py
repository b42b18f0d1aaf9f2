"""The solver's own grid: all that the rays meet, less what turns out to be empty.

The user's grid may be one slice or a region of interest, which could not explain the data.
"""

from __future__ import annotations

import numpy as np

from geograd.geometry import Box, Orbit, Views
from geograd.geometry.orbit import dot, unit

_TRUNCATION_PADDING = 1.3  # more room costs more resolution than it gains
_SELDOM_SEEN = 0.35  # of the rays that meet the best seen voxel in the same line
_SUPPORT_POINTS = {2: 64, 3: 24}  # along each axis, by dimension: the support needs no more than a level's voxel
_LEAST_RUN = 0.4  # of a ray's length, across the axis: steeper rays would stay inside the cylinder for ever
_TYPICAL_WIDEST = 90  # the percentile of the views' reach, so that one that is far off does not widen the grid
_CLEAR_OF_SOURCE = 0.7  # of the source's distance: padding stops there, since rays crowd together near it


def seen_box(views: Views, orbit: Orbit, truncated: bool, margin: float) -> Box:
    """The box round the rays' paths through the cylinder that they sweep, widened if the object is wider."""
    ends = [np.array([-0.5, 0, 0.5]) * count for count in (views.rows, views.cols)]
    intercepts, directions = (part.reshape(len(views), -1, 3) for part in views.rays(*ends))
    directions = unit(directions)
    start = intercepts - orbit.point
    rise = dot(directions, orbit.axis)
    across = directions - rise[..., None] * orbit.axis
    run = np.maximum(np.linalg.norm(across, axis=-1), _LEAST_RUN)
    nearest = start - (dot(start, across) / np.maximum(dot(across, across), 1e-12))[..., None] * directions
    height = dot(nearest, orbit.axis)
    offset = np.linalg.norm(nearest - height[..., None] * orbit.axis, axis=-1)
    radius = float(np.percentile(offset.max(axis=1), _TYPICAL_WIDEST))
    padded = radius * (_TRUNCATION_PADDING if truncated else 1)
    if views.cone:
        source = start[:, 0] - dot(start[:, 0], orbit.axis)[:, None] * orbit.axis
        padded = max(radius, min(padded, _CLEAR_OF_SOURCE * float(np.median(np.linalg.norm(source, axis=1)))))
    climb = np.sqrt(np.maximum(padded**2 - offset**2, 0)) * np.abs(rise) / run
    tips = orbit.point + np.outer([(height - climb).min(), (height + climb).max()], orbit.axis)
    girth = padded * np.sqrt(np.maximum(1 - orbit.axis**2, 0)) + margin
    return Box(tips.min(axis=0) - girth, tips.max(axis=0) + girth)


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
