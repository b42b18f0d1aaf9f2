"""Resampling a calibrated scan onto the geometry that it was meant to have."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.ndimage import map_coordinates

from geograd.arrays import Array, finite_array, to_host
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.numerics.linear_algebra import rms

HARMFUL = 0.2  # pixels


class Realignment:
    """Each of the `plain` rays takes the value of the measured one that it meets where it passes the axis."""

    def __init__(self, actual: Views, plain: Views) -> None:
        orbit = Orbit.of(plain)
        self._pivots = pivots = orbit.pivots(plain)
        seen, wanted = (unit(pivots - each.source) if each.cone else unit(each.beam) for each in (actual, plain))
        if plain.cone:  # an axis that moves sideways is seen from a source that has gone a little further round it
            turn = np.arctan2(dot(np.cross(seen, wanted), orbit.axis), dot(seen, wanted)).mean()
            actual = actual.rotated(turn * orbit.axis, orbit.point)
            seen = unit(pivots - actual.source)
        # Pixels at the rim, by which the rays differ in their direction.
        self.parallax = rms(np.linalg.norm(seen - wanted, axis=1)) * max(plain.rows, plain.cols) / 2
        self._actual, self._plain, self._forward = actual, plain, wanted

    def image(self, view: int, measured: np.ndarray) -> np.ndarray:
        actual, forward = self._actual, self._forward[view]
        starts, directions = (part.reshape(-1, 3) for part in self._plain[view : view + 1].rays())
        points = starts + ((self._pivots[view] - starts) @ forward / (directions @ forward))[:, None] * directions
        places = actual[view : view + 1].locate(points)[0] + (np.array([actual.cols, actual.rows]) - 1) / 2
        return map_coordinates(measured, places.T[::-1], np.float32, mode="nearest").reshape(self._plain.shape[1:])


def realign(stack: Array, actual: Views, plain: Views, out: np.ndarray) -> None:
    realignment = Realignment(actual, plain)
    if realignment.parallax > HARMFUL:
        warnings.warn(
            f"The views' directions differ from the plain geometry's, which no shift can undo: "
            f"about {realignment.parallax:.1f} pixels remain at the rim. Use the calibrated geometry itself.",
            stacklevel=3,
        )
    for view in range(len(plain)):
        out[view] = realignment.image(view, to_host(finite_array("projections", stack[view])))
