"""The scanner that a scan was meant to have: a level circle, with the axis upright in the middle of the images."""

from __future__ import annotations

import numpy as np

from geograd.geometry.orbit import Orbit, dot, unit
from geograd.geometry.views import Views


def ideal_views(views: Views, scans: np.ndarray | None = None) -> tuple[Views, np.ndarray]:
    """With each view at its true angle; and those angles, as ASTRA counts them. The axis must lie along the columns.

    Where `scans` numbers several, each keeps its height, to a whole slice.
    """
    orbit = Orbit.of(views)
    middle = orbit.pivots(views).mean(axis=0)
    if scans is not None:
        heights = dot(views.source if views.cone else orbit.pivots(views), orbit.axis)
        own = np.bincount(scans, heights) / np.bincount(scans)
        step = orbit.pixel_size(views)[1]
        lifts = np.outer(step * np.round((own - own[0]) / step)[scans], orbit.axis)
        level, angles = ideal_views(views.translated(-lifts))
        return level.translated(lifts), angles
    rays = middle - views.source if views.cone else views.beam
    forward = unit(rays - np.outer(dot(rays, orbit.axis), orbit.axis))
    sideways = np.cross(forward, orbit.axis)
    sense = np.sign(dot(sideways, orbit.sideways).mean())
    sideways *= sense
    up = np.broadcast_to(orbit.axis * np.sign(dot(views.v, orbit.axis).mean()), forward.shape)
    width, height = np.median(views.pitch, axis=0)
    first, centre = forward, np.broadcast_to(middle, forward.shape)
    if views.cone:
        # The plane of the orbit is the one that a plain cone beam has in its middle row.
        middle = middle + np.mean(dot(views.source - middle, orbit.axis)) * orbit.axis
        first = middle - np.median(dot(rays, forward)) * forward
        centre = first + np.median(dot(views.beam, views.normal)) * forward
    ideal = Views(np.stack([first, centre, width * sideways, height * up], axis=1), views.rows, views.cols, views.cone)
    # A cone beam that is a mirror image of ASTRA's turns the other way.
    x, y = np.delete(np.eye(3), np.argmax(np.abs(orbit.axis)), 0)
    handed = np.sign(np.cross(x, y) @ orbit.axis) * (sense if views.cone else 1)
    return ideal, np.unwrap(np.arctan2(handed * dot(sideways, y), dot(sideways, x)))
