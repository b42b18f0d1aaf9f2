"""Finding the axis of a full turn, in which each ray of the middle plane is measured twice."""

from __future__ import annotations

import numpy as np

from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.numerics.separable import along_axes, gaussian_resampler
from geograd.preprocessing.reading import Images

_COLUMNS = 96
_MOST_VIEWS = 90
_LEAST_OVERLAP = 4  # of those columns
_GOOD_MATCH = 0.2  # unrelated rays score one


def axis_shift(images: Images, views: Views, orbit: Orbit) -> float | None:
    """By how many pixels the axis's image lies beyond where `views` put it; None if the method cannot tell."""
    turning = int(orbit.across_rows)
    counts = (views.cols, views.rows)
    azimuth = orbit.azimuth % (2 * np.pi)
    gaps = np.diff(np.sort(azimuth), append=azimuth.min() + 2 * np.pi)
    pivots, sizes = orbit.pivots(views), orbit.pixel_size(views)
    step = counts[turning] / min(_COLUMNS, counts[turning])
    if gaps.max() > np.radians(20) or np.ptp(dot(pivots, orbit.axis)) > step * sizes[turning]:
        return None

    # The line of the detector whose rays cross the axis squarely.
    level = pivots + dot(views.source - pivots, orbit.axis)[:, None] * orbit.axis if views.cone else pivots
    centre, line = np.median(views.locate(level[:, None])[:, 0], axis=0)[[turning, 1 - turning]]
    if abs(line) > counts[1 - turning] / 2 or (
        not views.cone and np.abs(dot(unit(views.beam), orbit.axis)).max() > 0.02
    ):
        return None
    places = (np.arange(round(counts[turning] / step)) + 0.5) * step - counts[turning] / 2
    lines = np.clip(line + np.array([-1.5, 1.5]) * step, -counts[1 - turning] / 2, counts[1 - turning] / 2)
    inputs = (images.cols, images.rows)
    matrices = [
        gaussian_resampler(inputs[1 - turning], lines, step, False),
        gaussian_resampler(inputs[turning], places, 0.7 * step, False),
    ]

    usable = np.flatnonzero(images.weights.any(axis=(1, 2))) if images.weights is not None else np.arange(len(views))
    order = usable[np.argsort(azimuth[usable])]
    order = order[:: -(-len(order) // _MOST_VIEWS)]
    sinograms = np.stack([along_axes(matrices, images.values[v].T if turning else images.values[v]) for v in order], 1)
    rays = views.rays(*([places, np.array([line])] if turning else [np.array([line]), places]))
    angle = np.median(orbit.ray_coordinates(*(part.reshape(len(views), -1, 3) for part in rays))[0], axis=0)

    def scores(centres: np.ndarray) -> np.ndarray:
        return np.array([_mismatch(sinograms, azimuth[order], angle, at) for at in centres])

    candidates = np.arange(_LEAST_OVERLAP // 2, len(places) - _LEAST_OVERLAP // 2)
    coarse = scores(candidates)
    nearby = candidates[np.argmin(coarse)] + np.linspace(-0.75, 0.75, 7)
    fine = scores(nearby)
    if fine.min() > min(_GOOD_MATCH, 0.3 * np.median(coarse)):
        return None
    return float(places[0] + nearby[np.argmin(fine)] * step - centre)


def _mismatch(sinograms: np.ndarray, azimuth: np.ndarray, angle: np.ndarray, centre: float) -> float:
    """How unlike the rays mirrored about column `centre` are, against their own variation."""
    columns = np.arange(len(angle))
    fan = angle - np.interp(centre, columns, angle)
    across = fan if np.ptp(fan) > 1e-6 else columns - centre  # parallel rays differ in place alone
    order = np.argsort(across)
    mirrored = np.interp(-across, across[order], columns[order], left=np.nan, right=np.nan)
    shared = np.flatnonzero(~np.isnan(mirrored))
    if len(shared) < 2:
        return 1.0
    left = np.minimum(mirrored[shared].astype(int), len(angle) - 2)
    flipped = sinograms[..., left] + (mirrored[shared] - left) * np.diff(sinograms)[..., left]
    opposite = (azimuth[:, None] + np.pi + 2 * fan[shared] - azimuth[0]) % (2 * np.pi) + azimuth[0]
    view = np.interp(opposite, np.append(azimuth, azimuth[0] + 2 * np.pi), np.arange(len(azimuth) + 1))
    before, after = (flipped[:, (view.astype(int) + k) % len(azimuth), np.arange(len(shared))] for k in (0, 1))
    here, there = sinograms[..., shared], before + view % 1 * (after - before)
    # The floor keeps an overlap of nothing but air from passing for a match.
    floor = 1e-3 * float(sinograms.var()) + 1e-12
    variation = np.mean(here.var(axis=(1, 2)) + there.var(axis=(1, 2)))
    return float((np.mean((here - there) ** 2) + floor) / (variation + floor))
