"""What FDK multiplies each pixel by, for views that keep only roughly to a circle."""

from __future__ import annotations

import warnings

import numpy as np

from geograd.arrays import Array
from geograd.backends import Backend
from geograd.geometry import Orbit, Views
from geograd.geometry.circles import circles_in
from geograd.geometry.orbit import dot, unit
from geograd.geometry.views import centred
from geograd.reconstruction.arcs import coverage, fade, faded_at_holes
from geograd.reconstruction.circle import Circle
from geograd.reconstruction.layers import BRIDGED, Shares, layers_of, widest_gap

_TURN = 2 * np.pi
# Where FDK's error passes that of its own cone angle in a usual scan, and so is worth a warning:
_HELICAL_CLIMB = 0.1  # of the field of view
_INCLINED_BEAM = 0.25  # the sine
_SHORT_ARC = 0.95 * np.pi
_WEDGE = 8.0  # rows between two orbits' cones, at this share of the field's radius:
_OUTWARD = 0.8
_LOST_ROWS = 0.5  # of a parallel beam's, which may climb freely as long as the views share most of them
_HEIGHT_PERCENTILES = (10, 90)  # of the source, so that a few stray views do not make a helix
_LEAST_CONFIDENCE = 1e-9  # so that a ray at the detector's edge still counts in full if it has no opposite
_TINY = 1e-300  # keeps a divisor from zero


class FdkWeights:
    """For flat detectors whose rows run across the axis.

    With these weights, a ramp filter in pixels along the rows, and backprojection by the square
    of the magnification, the sum over views is the attenuation. `shares` are for one of several orbits.
    """

    def __init__(self, views: Views, orbit: Orbit, shares: Shares | None = None) -> None:
        self._views = views
        self._orbit = orbit
        u = views.u
        if views.cone:
            pitch = np.sqrt(dot(u, u) - dot(u, orbit.axis) ** 2)
            scale = 1 / (pitch * dot(views.beam, views.normal))
        else:
            scale = np.sqrt(1 - dot(unit(views.beam), orbit.axis) ** 2) / np.abs(dot(u, orbit.sideways))
        self._scale = scale[:, None]
        self._shares = shares
        # With several orbits these are worked out for each batch, so that memory does not grow with their number.
        self._columns = _angular_weights(views, orbit) * self._scale if shares is None else np.empty(0)

    def of(self, batch: slice, band: slice, backend: Backend) -> Array:
        """Weights that broadcast to a `band` of rows of these views. Only single rows are made on the host."""
        views = self._views[batch]
        columns = self._columns[batch] if self._shares is None else self._shares.of(views, batch) * self._scale[batch]
        return self._with_cosines(columns, centred(views.cols), views, band, backend)

    def past_ends(self, batch: slice, band: slice, backend: Backend) -> Array | None:
        """Likewise for what is added before and after each row, if other orbits have a say in that."""
        if self._shares is None:
            return None
        views = self._views[batch]
        columns = self._shares.past_ends(views, batch) * self._scale[batch]
        return self._with_cosines(columns, centred(views.cols)[[0, -1]], views, band, backend)

    def _with_cosines(
        self, weights: np.ndarray, cols: np.ndarray, views: Views, band: slice, backend: Backend
    ) -> Array:
        columns = backend.asarray(weights[:, None])
        if not views.cone:
            return columns
        # The source's distance from the axis, times the cosine of each ray to that direction.
        inward = self._orbit.point - views.source
        inward -= dot(inward, self._orbit.axis)[:, None] * self._orbit.axis
        length = np.linalg.norm(views.beam, axis=1)[:, None, None]
        rays = (views.columns(cols) - views.source[:, None]) / length
        up = views.v[:, None] / length
        rows = backend.asarray(centred(views.rows)[band, None])
        along, lean, squared, cross, rise = (
            backend.asarray(dot(a, b)[:, None])
            for a, b in ((rays, inward[:, None]), (up, inward[:, None]), (rays, rays), (rays, up), (up, up))
        )
        return columns * (along + rows * lean) / backend.xp.sqrt(squared + rows * (2 * cross + rows * rise))


def warn_unless_circular(views: Views, orbit: Orbit, stacklevel: int = 3) -> None:
    """Unless the views are on one or more circles that together measure what FDK needs."""
    circles = Circle.all_in(views, orbit, circles_in(views, orbit))
    reasons = (_not_a_circle(views[circle.numbers], circle.orbit) for circle in circles)
    reason = next(filter(None, reasons), None) or _unmeasured(circles)
    if reason:
        remedy = "For true values use least squares (`geograd reconstruct --method cgls`) or another iterative method"
        warnings.warn(f"FDK's values are only approximate here: {reason}. {remedy}", stacklevel=stacklevel)


def _not_a_circle(views: Views, orbit: Orbit) -> str | None:
    sizes = orbit.pixel_size(views) * (views.cols, views.rows)
    climb = np.ptp(np.percentile(dot(views.anchor, orbit.axis), _HEIGHT_PERCENTILES))
    keeps_rows = not views.cone and climb < _LOST_ROWS * sizes[int(not orbit.across_rows)]
    if climb > _HELICAL_CLIMB * sizes.max() and not keeps_rows:
        return "the source moves along the axis, as in a helical scan"
    if np.median(np.abs(dot(unit(views.beam), orbit.axis))) > _INCLINED_BEAM:
        return "the beam is inclined to the plane of rotation, as in laminography"
    return None


def _unmeasured(circles: list[Circle]) -> str | None:
    layers = layers_of(circles)
    if len(circles) > 1:
        if not all(layer.is_complete for layer in layers):
            return "at some heights, the orbits' arcs and offsets do not together measure every line through the object"
        if widest_gap(layers, 0) > 2 * BRIDGED:
            return "the stacked orbits leave a gap between them that no ray covers"
        if widest_gap(layers, _OUTWARD) > _WEDGE:
            return "the stacked orbits overlap too little, so where they meet some views miss voxels far from the axis"
        return None
    azimuth = circles[0].orbit.azimuth
    if np.ptp(azimuth) * (1 + 1 / len(azimuth)) < _SHORT_ARC:
        return "the views span less than a half turn"
    if layers[0].is_one_sided and not layers[0].is_complete:
        return "the detector is offset, and its arc does not measure every line through the object"
    return None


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
    arcs, holes = coverage(azimuth)

    # The typical edges: the narrowest would put steep weights inside the object when the detector shakes.
    low = np.median(offset.min(axis=1))
    high = np.median(offset.max(axis=1))
    pixel = np.median(np.ptp(offset, axis=1)) / max(views.cols - 1, 1)
    taper = max(min(2 * abs(low + high) + 2 * pixel, 2 * min(-low, high)), pixel, _TINY)

    def confidence(azimuth: np.ndarray, offset: np.ndarray) -> np.ndarray:
        value = fade(np.minimum(offset - low, high - offset) / taper) + _LEAST_CONFIDENCE
        return faded_at_holes(value, azimuth, holes)

    own = confidence(azimuth[:, None], offset) + _TINY
    return arcs[:, None] * own / (own + confidence(azimuth[:, None] + np.pi + 2 * (angle - toward_axis), -offset))
