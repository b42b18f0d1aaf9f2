"""The part of space that a scan's rays meet."""

from __future__ import annotations

import numpy as np

from geograd.geometry.box import Box
from geograd.geometry.orbit import Orbit, dot, unit
from geograd.geometry.views import Views

_TRUNCATION_PADDING = 1.3  # more room costs more resolution than it gains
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
