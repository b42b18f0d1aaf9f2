"""Resampling a calibrated scan onto the geometry that it was meant to have."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.ndimage import map_coordinates

from geograd.arrays import Array, finite_array, to_host
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.numerics.linear_algebra import rms

_HARMFUL = 0.2  # pixels


def realign(stack: Array, actual: Views, plain: Views, out: np.ndarray) -> None:
    """Fill `out` so that each of the `plain` rays meets the measured one where it passes the axis."""
    orbit = Orbit.of(plain)
    pivots = orbit.pivots(plain)
    seen, wanted = (unit(pivots - each.source) if each.cone else unit(each.beam) for each in (actual, plain))
    if plain.cone:  # an axis that moves sideways is seen from a source that has gone a little further round it
        turn = np.arctan2(dot(np.cross(seen, wanted), orbit.axis), dot(seen, wanted)).mean()
        actual = actual.rotated(turn * orbit.axis, orbit.point)
        seen = unit(pivots - actual.source)
    parallax = rms(np.linalg.norm(seen - wanted, axis=1)) * max(plain.rows, plain.cols) / 2
    if parallax > _HARMFUL:
        warnings.warn(
            f"The views' directions differ from the plain geometry's, which no shift can undo: "
            f"about {parallax:.1f} pixels remain at the rim. Use the calibrated geometry itself.",
            stacklevel=3,
        )
    middle = (np.array([actual.cols, actual.rows]) - 1) / 2
    for view, (pivot, forward) in enumerate(zip(pivots, wanted, strict=True)):
        starts, directions = (part.reshape(-1, 3) for part in plain[view : view + 1].rays())
        points = starts + ((pivot - starts) @ forward / (directions @ forward))[:, None] * directions
        places = actual[view : view + 1].locate(points)[0] + middle
        image = to_host(finite_array("projections", stack[view]))
        out[view] = map_coordinates(image, places.T[::-1], np.float32, mode="nearest").reshape(out.shape[1:])
