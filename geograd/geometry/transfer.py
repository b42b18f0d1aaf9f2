"""Carrying a calibration over to a corrected description of the same scan."""

from __future__ import annotations

import numpy as np

from geograd.geometry.axis import Axis, with_axis_at
from geograd.geometry.orbit import Orbit, unit
from geograd.geometry.views import SOURCE, Views


def transferred(calibrated: Views, old: Views, new: Views) -> Views:
    """`new`, with each view changed as its `old` one was, in terms of its own detector.

    That is exact if the two differ only in scale or by a mirror. In any case the axis keeps its column.
    """
    changes = _comparable(calibrated) - _comparable(old)
    if old.cone != new.cone:
        changes[:, SOURCE] = 0
    changes = changes @ np.linalg.inv(_frames(old)) @ _frames(new)
    if not new.cone:
        changes[:, SOURCE] *= np.linalg.norm(new.beam, axis=1, keepdims=True) / new.pitch[:, :1]
    across_rows = Orbit.of(old).across_rows
    return with_axis_at(new.with_vectors(new.vectors + changes), Axis.of(calibrated, across_rows).column, across_rows)


def distortion(old: Views, new: Views) -> float:
    """Pixels by which the images of an object under `old` miss those of any object under `new`."""
    orbit = Orbit.of(old)
    cube = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
    places = old.locate(orbit.pivots(old).mean(axis=0) + cube * orbit.pixel_size(old)[0] * old.cols / 2)
    matrices = new.matrices()
    # Each place is linear in the point that `new` would see there.
    equations = matrices[:, None, :2] - places[..., None] * matrices[:, None, 2:]
    points = [
        np.linalg.lstsq(each[:, :3], -each[:, 3], rcond=1e-9)[0] for each in equations.swapaxes(0, 1).reshape(8, -1, 4)
    ]
    return float(np.sqrt(2 * np.mean((new.locate(np.array(points)) - places) ** 2)))


def _comparable(views: Views) -> np.ndarray:
    """The vectors, with a parallel beam's direction as long as a pixel."""
    vectors = views.vectors.copy()
    if not views.cone:
        vectors[:, SOURCE] = unit(views.beam) * views.pitch[:, :1]
    return vectors


def _frames(views: Views) -> np.ndarray:
    return np.stack([views.u, views.v, views.normal * views.pitch[:, :1]], axis=1)
