"""The global start: local steps cannot find an axis, or a view, that is far from its place."""

from __future__ import annotations

import numpy as np
from scipy.signal import find_peaks

from geograd.calibration.centroids import centroid_shifts
from geograd.calibration.opposite_rays import axis_shift
from geograd.calibration.solver import Solver

_RANGE = 0.32  # of the detector's width, to either side
_WIDTH = 16  # pixels of the level that is searched
_ITERATIONS = 10
_LEAST_DEPTH = 0.05  # of a valley, in the logarithm of the loss
_MISSED = 0.1  # the share of a shift that the unknowns may fail to make


def find_start(solver: Solver) -> bool:
    """Move the solver's point by the quickest method that applies; return whether a search hit its bound."""
    unknowns, motion = solver.unknowns, solver.motion
    views, orbit = unknowns.views(solver.point), unknowns.orbit
    turning, reach = int(orbit.across_rows), solver.schedule.first_factor
    per_pixel, missed = motion.imitate(np.tile(np.eye(2)[turning], (len(views), 1)), solver.width)
    centroids = None if solver.known else centroid_shifts(solver.exposure, views, orbit)

    steady = False
    if centroids is not None:
        shifts, whole = centroids
        steady = bool(shifts.std(axis=0).max() < 0.25 * reach)
        step, missed_views = motion.imitate(shifts, solver.width)
        if not steady and unknowns.per_view_sets() and missed_views < 3 * _MISSED:
            solver.point = solver.point + step
            return False
    if missed > _MISSED:
        return False
    shift = None if solver.known else axis_shift(solver.exposure.images, views, orbit)
    if shift is None and steady and whole > 0.95 and np.ptp(orbit.azimuth) > 0.6 * np.pi:
        shift = float(np.median(shifts[:, turning]))
    shift, on_bound = _search(solver, per_pixel, orbit.axis_pixel(views)) if shift is None else (shift, False)
    solver.point = solver.point + shift * per_pixel
    return on_bound


def _search(solver: Solver, per_pixel: np.ndarray, centre: float) -> tuple[float, bool]:
    """The axis's shift under which a quick reconstruction explains the data best."""
    width = solver.schedule.width
    factor = max(width / _WIDTH, 1)
    stage = solver.stage(factor, solver.schedule.views(factor, every_view=False), degree=1, margin=0.12 * width)
    steps = int(_RANGE * width / factor) + 1
    shifts = factor * np.arange(-steps, steps + 1)
    shifts = shifts[(np.abs(centre + shifts) < 0.45 * width) | (shifts == 0)]
    start, losses = stage.problem.volume, []
    for shift in shifts:
        stage.problem.volume = start
        losses.append(stage.problem.fit_volume(shift * per_pixel, _ITERATIONS))
    # An axis far off leaves few rays measured twice, so the loss also falls towards both ends.
    # The true place is the deepest valley between them.
    valleys, shape = find_peaks(-np.log(np.maximum(losses, 1e-300)), prominence=_LEAST_DEPTH)
    best = valleys[np.argmax(shape["prominences"])] if valleys.size else np.argmin(losses)
    return float(shifts[best]), len(shifts) > 2 and best in (0, len(shifts) - 1)
