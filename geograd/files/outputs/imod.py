"""IMOD's alignment of a tilt series.

A line of the .xf takes a pixel, counted from the image's centre, to A (column, row) + D in the aligned image. There,
the point (X, Y, Z) of the sample appears at (X cos t + Z sin t, Y), where t is that view's line of the .tlt.
"""

from __future__ import annotations

import numpy as np

from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit

_MOST_LEAN = 0.1  # pixels by which the beam's lean may move a point at the image's edge


def imod_alignment(views: Views) -> tuple[np.ndarray, np.ndarray]:
    """The (views, 6) rows of the .xf, and the tilts in degrees."""
    if views.cone:
        raise ValueError("IMOD's files describe a parallel beam, but this calibration's is a cone")
    orbit = Orbit.of(views)
    if np.abs(dot(unit(views.beam), orbit.axis)).max() * max(views.rows, views.cols) / 2 > _MOST_LEAN:
        raise ValueError("IMOD's .xf and .tlt cannot describe a beam that leans towards the axis")
    # ASTRA's angle is that of this direction from x, whichever way the columns run.
    sideways = np.cross(orbit.axis, unit(views.beam))
    first = np.cross([0, 1, 0] if abs(orbit.axis[1]) < 0.9 else [0, 0, 1], orbit.axis)
    tilts = np.unwrap(np.arctan2(dot(sideways, np.cross(orbit.axis, first)), dot(sideways, first)))
    if abs(np.angle(np.exp(1j * tilts).mean())) > np.pi / 2:
        sideways, tilts = -sideways, tilts + np.pi
    tilts -= 2 * np.pi * np.round(np.mean(tilts) / (2 * np.pi) - 1e-3)
    frames = np.stack(np.broadcast_arrays(sideways, orbit.axis), axis=1) / np.median(views.pitch[:, 0])
    middle = orbit.pivots(views).mean(axis=0)
    maps = frames @ np.stack([views.u, views.v, views.centre - middle], axis=2)
    if np.linalg.det(maps[0, :, :2]) < 0:  # the images are turned, never mirrored
        maps[:, 1] *= -1
    return np.hstack([maps[:, :, :2].reshape(-1, 4), maps[:, :, 2]]), np.degrees(tilts)
