"""Finding the views that a descent has left on the wrong grains.

Each view is correlated, at every shift, with a projection of what the other views have brought into focus.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from geograd.arrays import to_host
from geograd.calibration.autofocus.objective import Objective
from geograd.calibration.autofocus.pyramid import FIRST_ROIS
from geograd.calibration.autofocus.sharpness import Probe
from geograd.calibration.parameters.motion import MISSED, Motion
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.resources import Resources
from geograd.numerics.correlation import REACH, peaks

_FOLDS = 5  # of the views, each of which is left out of the backprojection in its turn
_ELSEWHERE = 1.5  # of a band's pixels: a nearer peak is the one that the view is on
_HIGHER = 1.4  # times the correlation where the view is
_DISTINCT = 4.5  # standard deviations of the correlation, which chance seldom reaches
_NEIGHBOURS = 15  # views, whose median is the usual correlation
_LOST = 0.55  # of that,
_BEYOND_CHANCE = 1.5  # and this many standard deviations below it
_FOUND = 0.75  # of the usual correlation, which a lost view's right place reaches


@dataclass(frozen=True, eq=False)
class Matches:
    """Of each view with what the others show."""

    shifts: np.ndarray  # (views, 2) in the detector's pixels, to a clearly better place; else zero
    is_lost: np.ndarray  # whether it matches far worse than its neighbours do


def match_views(objective: Objective) -> Matches:
    model = objective.model
    count = len(model.usable)
    if max(map(len, model.unknowns.per_view_sets()), default=0) < count:
        return Matches(np.zeros((count, 2)), np.zeros(count, bool))
    band = objective.probe.band
    probe = Probe(band, objective.probe.rois[:: -(-len(objective.probe.rois) // FIRST_ROIS[True])])
    views = objective.views
    matrices = probe.matrices(views)
    found = np.zeros((count, 4))
    for fold in range(_FOLDS):
        left_out = (np.arange(count) % _FOLDS == fold) & model.usable
        sums = band.power_sums(probe.points, matrices * ~left_out[:, None, None])
        weights = to_host(objective.measure.cotangent(sums)[1][0])
        found += np.concatenate(band.pool.broadcast(_best_shifts, band.key, probe.points, matrices, weights, left_out))
    shifts, here, best = found[:, :2], found[:, 2], found[:, 3]
    usual = np.zeros(count)
    usual[model.usable] = median_filter(here[model.usable], _NEIGHBOURS, mode="reflect")
    is_lost = (here < _LOST * usual) & (usual - here > _BEYOND_CHANCE)
    is_distinct = best > np.where(is_lost, np.minimum(_FOUND * usual, _DISTINCT), _DISTINCT)
    is_better = (np.abs(shifts).max(axis=1) > _ELSEWHERE) & (best > _HIGHER * here) & is_distinct
    return Matches(shifts * is_better[:, None] * band.detector(views).pitch / views.pitch, is_lost)


def move_views(unknowns: Unknowns, parameters: np.ndarray, shifts: np.ndarray) -> np.ndarray | None:
    """`parameters`, with the views' images shifted; None if there is no shift, or the unknowns cannot make it."""
    if not shifts.any():
        return None
    motion = Motion.at(unknowns, parameters)
    moves = np.broadcast_to(shifts[:, None], motion.places.shape)
    is_local = unknowns.is_per_view
    force = motion.pull(moves)
    step = motion.solver(np.where(is_local, 1e-3 * motion.metric.diagonal() + 1e-9, 1e12))(force)
    return parameters + step if step @ force > (1 - MISSED) * np.sum(shifts**2) else None


def _best_shifts(
    local: Resources, key: object, points: np.ndarray, matrices: np.ndarray, weights: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """For this rank's `wanted` views: the best shift in the band's pixels, and the correlations without and with it."""
    images = local.cache[key]
    _, rows, cols = images.shape
    reach = [int(REACH * (count - border)) for count, border in ((rows, 3), (cols, 5))]
    shape = [fft.next_fast_len(count + extra, True) for count, extra in zip((rows, cols), reach, strict=True)]
    points = to_host(points)
    found = np.zeros((len(images), 4))
    for view in np.flatnonzero(wanted[local.views]).tolist():
        matrix = matrices[local.views][view].astype(np.float32)
        col, row, depth = matrix[:, :3] @ points + matrix[:, 3:]
        col, row = (np.rint(place / np.maximum(depth, np.float32(1e-6))) for place in (col, row))
        seen = (depth > 0) & (col >= 0) & (col < cols) & (row >= 0) & (row < rows)
        projection = np.bincount((row[seen] * cols + col[seen]).astype(int), weights[seen], rows * cols)
        spectrum = fft.rfft2(to_host(images[view]), shape) * fft.rfft2(projection.reshape(rows, cols), shape).conj()
        surface = fft.irfft2(spectrum, shape)[np.ix_(*(np.arange(-most, most + 1) for most in reach))]
        (shift,), (height,) = peaks(surface[None])
        here = surface[max(reach[0] - 1, 0) : reach[0] + 2, max(reach[1] - 1, 0) : reach[1] + 2].max()
        found[view] = *shift, *(np.array([here, height]) / max(surface.std(), 1e-30))
    return found
