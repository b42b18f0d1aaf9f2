"""What FDK multiplies each pixel by, for views that keep only roughly to a circle."""

from __future__ import annotations

import warnings

import numpy as np

from geograd.arrays import Array
from geograd.backends import Backend
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.geometry.views import centred

_ARC_TAPER = np.radians(30)  # over which a short scan's ends fade, since the ramp filter turns a step into streaks
_TURN = 2 * np.pi
# Where FDK's error passes that of its own cone angle in a usual scan, and so is worth a warning:
_HELICAL_CLIMB = 0.1  # of the field of view
_INCLINED_BEAM = 0.25  # the sine
_SHORT_ARC = 0.95 * np.pi
# A gap between views is an arc that was not scanned, rather than sparse sampling, if it passes both of a pair:
_HOLES = ((5, np.radians(10)), (1.5, 0.75 * np.pi))  # a multiple of the usual gap, and an angle
_USUAL_GAP = 80  # the percentile; repeated turns leave many gaps of nothing, so it is in the upper half
_REPEAT = 0.01  # of the usual gap, below which two views are at the same angle
_LONE_VIEW_ARC = np.radians(1)  # for views with no neighbour to measure a step by
_HEIGHT_PERCENTILES = (10, 90)  # of the source, so that a few stray views do not make a helix
_LEAST_CONFIDENCE = 1e-9  # so that a ray at the detector's edge still counts in full if it has no opposite
_TINY = 1e-300  # keeps a divisor from zero


class FdkWeights:
    """For flat detectors whose rows run across the axis.

    With these weights, a ramp filter in pixels along the rows, and backprojection by the square
    of the magnification, the sum over views is the attenuation.
    """

    def __init__(self, views: Views, orbit: Orbit) -> None:
        self._views = views
        self._orbit = orbit
        u = views.u
        if views.cone:
            pitch = np.sqrt(dot(u, u) - dot(u, orbit.axis) ** 2)
            scale = 1 / (pitch * dot(views.beam, views.normal))
        else:
            scale = np.sqrt(1 - dot(unit(views.beam), orbit.axis) ** 2) / np.abs(dot(u, orbit.sideways))
        self._columns = _angular_weights(views, orbit) * scale[:, None]

    def of(self, batch: slice, band: slice, backend: Backend) -> Array:
        """Weights that broadcast to a `band` of rows of these views. Only single rows are made on the host."""
        views = self._views[batch]
        columns = backend.asarray(self._columns[batch, None])
        if not views.cone:
            return columns
        # The source's distance from the axis, times the cosine of each ray to that direction.
        inward = self._orbit.point - views.source
        inward -= dot(inward, self._orbit.axis)[:, None] * self._orbit.axis
        length = np.linalg.norm(views.beam, axis=1)[:, None, None]
        rays = (views.columns() - views.source[:, None]) / length
        up = views.v[:, None] / length
        rows = backend.asarray(centred(views.rows)[band, None])
        along, lean, squared, cross, rise = (
            backend.asarray(dot(a, b)[:, None])
            for a, b in ((rays, inward[:, None]), (up, inward[:, None]), (rays, rays), (rays, up), (up, up))
        )
        return columns * (along + rows * lean) / backend.xp.sqrt(squared + rows * (2 * cross + rows * rise))


def warn_unless_circular(views: Views, orbit: Orbit, stacklevel: int = 3) -> None:
    sizes = orbit.pixel_size(views) * (views.cols, views.rows)
    source_height = dot(views.anchor, orbit.axis)
    if views.cone and np.ptp(np.percentile(source_height, _HEIGHT_PERCENTILES)) > _HELICAL_CLIMB * sizes.max():
        reason = "the source moves along the axis, as in a helical scan"
    elif np.median(np.abs(dot(unit(views.beam), orbit.axis))) > _INCLINED_BEAM:
        reason = "the beam is inclined to the plane of rotation, as in laminography"
    elif np.ptp(orbit.azimuth) * (1 + 1 / len(views)) < _SHORT_ARC:
        reason = "the views span less than a half turn"
    else:
        return
    remedy = "For true values use an iterative method, such as `geograd reconstruct --method cgls`"
    warnings.warn(f"FDK's values are only approximate here: {reason}. {remedy}", stacklevel=stacklevel)


def _angular_weights(views: Views, orbit: Orbit) -> np.ndarray:
    """(views, columns): each view's arc, times each ray's share among the measurements of its line.

    A ray's share is its confidence over the sum of its own and its opposite's. Confidence falls
    smoothly to zero at the ends of the scanned arc and of the detector, which gives one half on a
    full turn, Parker-like weights on a short scan and Wang-like ones on an offset detector.
    """
    rays = views.rays(np.zeros(1))
    angle, offset = orbit.ray_coordinates(*(part[:, 0] for part in rays))
    toward_axis = angle[:, :1]
    if views.cone:
        source = views.source[:, None]
        toward_axis = orbit.ray_coordinates(source, orbit.point - source)[0]
    azimuth = (orbit.azimuth + toward_axis[:, 0]) % _TURN
    arcs, holes = _coverage(azimuth)

    # The typical edges: the narrowest would put steep weights inside the object when the detector shakes.
    low = np.median(offset.min(axis=1))
    high = np.median(offset.max(axis=1))
    pixel = np.median(np.ptp(offset, axis=1)) / max(views.cols - 1, 1)
    taper = max(min(2 * abs(low + high) + 2 * pixel, 2 * min(-low, high)), pixel, _TINY)

    def confidence(azimuth: np.ndarray, offset: np.ndarray) -> np.ndarray:
        value = _ramp(np.minimum(offset - low, high - offset) / taper) + _LEAST_CONFIDENCE
        for start, length in holes:
            past = (azimuth - start - length) % _TURN
            value = value * _ramp(np.minimum(past, _TURN - length - past) / _ARC_TAPER)
        return value

    own = confidence(azimuth[:, None], offset) + _TINY
    return arcs[:, None] * own / (own + confidence(azimuth[:, None] + np.pi + 2 * (angle - toward_axis), -offset))


def _coverage(azimuth: np.ndarray) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """The arc that each view stands for, and the start and length of each arc that was not scanned."""
    order = np.argsort(azimuth)
    gaps = np.diff(azimuth[order], append=azimuth[order[0]] + _TURN)
    usual = float(np.percentile(np.sort(gaps)[:-1], _USUAL_GAP)) if len(gaps) > 1 else 0.0
    is_hole = gaps > min(max(multiple * usual, angle) for multiple, angle in _HOLES)
    inner = gaps[~is_hole & (gaps > _REPEAT * usual)]
    step = float(inner.mean()) if inner.size else _LONE_VIEW_ARC
    reach = np.where(is_hole, step, gaps) / 2
    arcs = np.empty(len(azimuth))
    arcs[order] = reach + np.roll(reach, 1)
    return arcs, [(azimuth[order[i]] + step / 2, gaps[i] - step) for i in np.flatnonzero(is_hole)]


def _ramp(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
