"""Finding the axis of a full turn, in which each ray of the middle plane is measured twice."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import map_coordinates

from geograd.calibration.intake import Images
from geograd.calibration.separable import along_axes, gaussian_resampler
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit

_COLUMNS = 96
_MOST_VIEWS = 180
_LEAST_OVERLAP = 4  # of those columns
_GOOD_MATCH = 0.2  # unrelated rays score one


def axis_shift(images: Images, views: Views, orbit: Orbit) -> float | None:
    """By how many pixels the axis's image lies beyond where `views` put it; None if the method cannot tell."""
    turning = int(orbit.across_rows)
    counts = (views.cols, views.rows)
    gaps = np.diff(
        np.sort(orbit.azimuth % (2 * np.pi)),
        append=orbit.azimuth[np.argmin(orbit.azimuth % (2 * np.pi))] % (2 * np.pi) + 2 * np.pi,
    )
    pivots, sizes = orbit.pivots(views), orbit.pixel_size(views)
    step = counts[turning] / min(_COLUMNS, counts[turning])
    if gaps.max() > np.radians(20) or np.ptp(dot(pivots, orbit.axis)) > step * sizes[turning]:
        return None

    # The line of the detector whose rays cross the axis squarely.
    level = pivots + dot(views.vectors[:, 0] - pivots, orbit.axis)[:, None] * orbit.axis if views.cone else pivots
    centre, line = np.median(views.locate(level[:, None])[:, 0], axis=0)[[turning, 1 - turning]]
    if abs(line) > counts[1 - turning] / 2 or (
        not views.cone and np.abs(dot(unit(views.beam), orbit.axis)).max() > 0.02
    ):
        return None
    places = (np.arange(round(counts[turning] / step)) + 0.5) * step - counts[turning] / 2
    lines = np.clip(line + np.array([-2, 0, 2]) * step, -counts[1 - turning] / 2, counts[1 - turning] / 2)
    inputs = (images.cols, images.rows)
    matrices = [
        gaussian_resampler(inputs[1 - turning], lines, step, False),
        gaussian_resampler(inputs[turning], places, 0.7 * step, False),
    ]

    usable = np.flatnonzero(images.weights.any(axis=(1, 2))) if images.weights is not None else np.arange(len(views))
    order = usable[np.argsort(orbit.azimuth[usable] % (2 * np.pi))]
    order = order[:: -(-len(order) // _MOST_VIEWS)]
    sinograms = np.stack([along_axes(matrices, images.values[v].T if turning else images.values[v]) for v in order], 1)
    rays = views.rays(*([places, np.array([line])] if turning else [np.array([line]), places]))
    angle = np.median(orbit.ray_coordinates(*(part.reshape(len(views), -1, 3) for part in rays))[0], axis=0)

    candidates = np.arange(_LEAST_OVERLAP - 1, 2 * len(places) - _LEAST_OVERLAP) / 2
    scores = np.array(
        [_mismatch(sinograms, orbit.azimuth[order] % (2 * np.pi), angle, c, views.cone) for c in candidates]
    )
    if not scores.size or scores.min() > min(_GOOD_MATCH, 0.3 * np.median(scores)):
        return None
    return float(places[0] + candidates[np.argmin(scores)] * step - centre)


def _mismatch(sinograms: np.ndarray, azimuth: np.ndarray, angle: np.ndarray, centre: float, cone: bool) -> float:
    """How unlike the rays mirrored about column `centre` are, against their own variation."""
    columns = np.arange(len(angle))
    if cone:
        fan = angle - np.interp(centre, columns, angle)
        order = np.argsort(fan)
        mirrored = np.interp(-fan, fan[order], columns[order], left=np.nan, right=np.nan)
    else:
        fan, mirrored = (
            np.zeros(len(angle)),
            np.where(np.abs(2 * centre - columns - columns[-1] / 2) <= columns[-1] / 2, 2 * centre - columns, np.nan),
        )
    shared = np.flatnonzero(~np.isnan(mirrored))
    if len(shared) < 2:
        return 1.0
    opposite = (azimuth[:, None] + np.pi + 2 * fan[shared] - azimuth[0]) % (2 * np.pi) + azimuth[0]
    view = np.interp(opposite, np.append(azimuth, azimuth[0] + 2 * np.pi), np.arange(len(azimuth) + 1))
    at = [view, np.broadcast_to(mirrored[shared], view.shape)]
    here = sinograms[:, :, shared]
    there = np.stack([map_coordinates(sinogram, at, order=1, mode="grid-wrap") for sinogram in sinograms])
    # The floor keeps an overlap of nothing but air from passing for a match.
    floor = 1e-3 * float(sinograms.var()) + 1e-12
    return float(
        (np.mean((here - there) ** 2) + floor) / (here.var(axis=(1, 2)).mean() + there.var(axis=(1, 2)).mean() + floor)
    )
