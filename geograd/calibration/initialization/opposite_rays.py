"""Finding the axis of a full turn, in which each ray of the middle plane is measured twice."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.numerics.separable import gaussian_resampler
from geograd.preprocessing.normalization import Radiographs

_LARGEST_GAP = np.radians(20)  # between views, that interpolation can bridge
_LEVEL_BEAM = {False: 0.02, True: 0.4}  # the sine above which a parallel, or a cone, beam holds no level rays
_GOOD_MATCH = 0.2  # unrelated rays score one
_CLEAR_MATCH = 0.3  # of the median over all places
_LEAST_OVERLAP = 4  # of the search's columns
_WORTH_BLURRING = 0.7  # a ratio of standard errors
_NARROWING = 3
_LEAST_UNMASKED = 0.3  # of the pairs of rays
_SECTORS = 8  # of the turn, whose scatter gives the standard error


@dataclass(frozen=True)
class _Resolution:
    columns: int  # at most, across the detector
    views: int  # at most
    lines: int
    blur: float  # in those columns


# The second of each is for noisy scans.
_SEARCHES = (_Resolution(96, 90, 2, 0.7), _Resolution(24, 240, 2, 0.9))
_REFINEMENTS = (_Resolution(1024, 720, 12, 1.0), _Resolution(1024, 720, 12, 2.5))


def axis_shift(radiographs: Radiographs, views: Views, orbit: Orbit) -> tuple[float, float] | None:
    """By how many pixels the axis's image lies beyond where `views` put it, and the standard error of that.

    None if the method cannot tell.
    """
    across = int(orbit.across_rows)
    width, height = (views.rows, views.cols) if across else (views.cols, views.rows)
    azimuth = np.sort(orbit.azimuth[~radiographs.bad_views] % (2 * np.pi))
    pivots = orbit.pivots(views)
    if (
        np.diff(azimuth, append=azimuth[0] + 2 * np.pi).max() > _LARGEST_GAP
        or np.ptp(dot(pivots, orbit.axis)) > max(width / _SEARCHES[0].columns, 1) * orbit.pixel_size(views)[across]
        or np.abs(dot(unit(views.beam), orbit.axis)).max() > _LEVEL_BEAM[views.cone]
    ):
        return None
    # The line of the detector whose rays cross the axis squarely.
    level = pivots + dot(views.source - pivots, orbit.axis)[:, None] * orbit.axis if views.cone else pivots
    centre, line = np.median(views.locate(level[:, None])[:, 0], axis=0)[[across, 1 - across]]
    if abs(line) > height / 2:
        return None

    for resolution in _SEARCHES:
        coarse = _Sinograms(radiographs, views, orbit, line, resolution)
        step = width / min(resolution.columns, width)
        margin = (_LEAST_OVERLAP / 2 + 0.5) * step
        places = np.arange(margin - width / 2, width / 2 - margin + 1e-9, step / 2)
        mismatch = np.array([coarse.mismatch(place) for place in places])
        if mismatch.min() < min(_GOOD_MATCH, _CLEAR_MATCH * np.median(mismatch)):
            rough = places[np.argmin(mismatch)]
            # Grains match in many places, so the reach shrinks only as fast as the blur does.
            while step > _NARROWING * max(width / _REFINEMENTS[0].columns, radiographs.images.binning):
                finer = replace(resolution, columns=round(_NARROWING * width / step), views=_REFINEMENTS[0].views)
                rough = _Sinograms(radiographs, views, orbit, line, finer).refine(rough, step)[0]
                step /= _NARROWING
            refined = [_Sinograms(radiographs, views, orbit, line, each).refine(rough, step) for each in _REFINEMENTS]
            # Blurring loses a narrow overlap to the edge, so it must gain more than an error's own scatter.
            place, error = refined[int(refined[1][1] < _WORTH_BLURRING * refined[0][1])]
            return float(place - centre), error
    return None


class _Sinograms:
    """A few lines of the detector about `line`, in the order of the views' angles. Places count from the centre."""

    def __init__(self, radiographs: Radiographs, views: Views, orbit: Orbit, line: float, resolution: _Resolution):
        images = radiographs.images
        along, self._places = (images.cols, images.rows) if orbit.across_rows else (images.rows, images.cols)
        self._step = max(np.ptp(self._places) / resolution.columns, self._places[1] - self._places[0])
        self._blur = resolution.blur * self._step
        lines = line + self._step * 2 * (np.arange(resolution.lines) - (resolution.lines - 1) / 2)
        resampler = gaussian_resampler(along, np.unique(np.clip(lines, along[0], along[-1])), self._step, False)

        azimuth = orbit.azimuth % (2 * np.pi)
        usable = np.flatnonzero(~radiographs.bad_views)
        order = usable[np.argsort(azimuth[usable])]
        order = order[:: -(-len(order) // resolution.views)]
        self._azimuth = azimuth[order]

        def lines_of(stack: np.ndarray) -> np.ndarray:
            return np.stack([resampler @ (stack[view].T if orbit.across_rows else stack[view]) for view in order], 1)

        self._values = lines_of(images.values)
        self._gaps = None if images.weights is None else lines_of(images.weights == 0)
        ends = [self._places, np.array([line])]
        rays = views[order[:: 1 + len(order) // 16]].rays(*(ends if orbit.across_rows else ends[::-1]))
        sample = Orbit(orbit.axis, orbit.point, azimuth, orbit.sideways[order[:: 1 + len(order) // 16]], False)
        self._angle = np.median(sample.ray_coordinates(*(part.reshape(len(part), -1, 3) for part in rays))[0], axis=0)

    def mismatch(self, centre: float) -> float:
        """How unlike the rays mirrored about this place are, against their own variation."""
        here, there, weights = self._pairs(centre, np.abs(self._places[[0, -1]] - centre).min())
        if weights.mean() < _LEAST_UNMASKED:
            return 1.0
        # The floor keeps an overlap of nothing but air from passing for a match.
        floor = 1e-6 * float(self._values.var()) + 1e-12
        variation = np.mean(here.var(axis=(1, 2)) + there.var(axis=(1, 2)))
        return float((np.sum(weights * (here - there) ** 2) / max(weights.sum(), 1e-9) + floor) / (variation + floor))

    def refine(self, centre: float, reach: float) -> tuple[float, float]:
        """The best place within `reach` of `centre`, and its standard error."""
        overlap = np.abs(self._places[[0, -1]] - centre).min() - reach / 2

        def differences(place: float) -> np.ndarray:
            here, there, weights = self._pairs(place, overlap)
            gaps = here - there
            # The flux drifts from view to view.
            gaps -= np.sum(gaps * weights, axis=(0, 2), keepdims=True) / (
                weights.sum(axis=(0, 2), keepdims=True) + 1e-9
            )
            return gaps * np.sqrt(weights)

        def loss(place: float) -> float:
            """Each line has its own variance, since rays that leave the middle plane have no exact opposites."""
            return float(np.sum(np.log(np.mean(differences(place) ** 2, axis=(1, 2), dtype=float) + 1e-20)))

        bounds = centre - reach, centre + reach
        place = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-3}).x
        gaps = differences(place)
        slopes = (differences(place + 0.05) - gaps) / 0.05
        trust = 1 / (np.mean(gaps**2, axis=(1, 2), keepdims=True, dtype=float) + 1e-20)
        # A pair of rays occurs in two sectors that lie opposite, so those count as one.
        sectors = (self._azimuth % np.pi * _SECTORS / np.pi).astype(int)
        scores = np.bincount(sectors, np.sum(trust * gaps * slopes, axis=(0, 2)))
        curvature = (loss(place - self._blur / 2) - 2 * loss(place) + loss(place + self._blur / 2)) / (
            self._blur / 2
        ) ** 2
        error = 2 * np.linalg.norm(scores) / gaps[0].size / max(curvature, 1e-12)
        return float(place), float(error)

    def _pairs(self, centre: float, overlap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rays within `overlap` of `centre`, their opposites, and weights that are zero near gaps."""
        steps = max(int((overlap - self._blur) / self._step), 1)
        places = centre + self._step * np.arange(-steps, steps + 1)
        fan = np.interp(places, self._places, self._angle) - np.interp(centre, self._places, self._angle)
        mirrored = places[::-1]
        if np.ptp(self._angle) > 1e-6:  # diverging rays are mirrored in angle
            order = np.argsort(self._angle)
            mirrored = np.interp(
                np.interp(centre, self._places, self._angle) - fan, self._angle[order], self._places[order]
            )
        near, far = (gaussian_resampler(self._places, at, self._blur) for at in (places, mirrored))

        azimuth = self._azimuth
        opposite = (azimuth[:, None] + np.pi + 2 * fan - azimuth[0]) % (2 * np.pi) + azimuth[0]
        view = np.interp(opposite, np.append(azimuth, azimuth[0] + 2 * np.pi), np.arange(len(azimuth) + 1))

        def opposites(sinograms: np.ndarray) -> np.ndarray:
            flipped = sinograms @ far.T
            before, after = (flipped[:, (view.astype(int) + k) % len(azimuth), np.arange(len(places))] for k in (0, 1))
            return before + (view % 1).astype(np.float32) * (after - before)

        here = self._values @ near.T
        weights = np.ones_like(here)
        if self._gaps is not None:
            weights = np.clip(1 - 20 * (np.abs(self._gaps @ near.T) + np.abs(opposites(self._gaps))), 0, 1)
        return here, opposites(self._values), weights
