"""The global start: local steps cannot find an axis, or a view, that is far from its place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from geograd.calibration.initialization.centroids import centroid_shifts
from geograd.calibration.initialization.opposite_rays import axis_shift
from geograd.calibration.joint.model import JointModel
from geograd.calibration.parameters.motion import Motion

_RANGE = 0.32  # of the detector's width, to either side
_FURTHEST_AXIS = 0.45  # likewise, from its middle
_MARGIN = 0.12  # likewise, round the grid, since a wrong axis spreads the object
_WIDTH = 16  # pixels of the level that is searched
_ITERATIONS = 10
_LEAST_DEPTH = 0.05  # of a valley, in the logarithm of the loss
_MISSED = 0.1  # the share of a shift that the unknowns may fail to make
_STEADY = 0.25  # of the first level's pixel: scatter that local steps can take up
_ALL_IN_VIEW = 0.95  # of the views; with fewer, the centroids' mean is biased
_LEAST_ARC = 0.6 * np.pi  # below which a sinusoid can mimic a constant


@dataclass(frozen=True, eq=False)
class Start:
    point: np.ndarray
    on_bound: bool = False  # whether a search ended at its limit


def find_start(model: JointModel) -> Start:
    """By the quickest method that applies."""
    unknowns = model.unknowns
    views = unknowns.views(unknowns.zeros())
    orbit = unknowns.orbit
    across = int(orbit.across_rows)
    motion = Motion(unknowns, unknowns.zeros())
    per_pixel, missed = motion.imitate(np.tile(np.eye(2)[across], (len(views), 1)), unknowns.prior_width())
    centroids = None if model.known else centroid_shifts(model.radiographs, views, orbit)

    steady = False
    if centroids is not None:
        shifts, whole = centroids
        steady = bool(shifts.std(axis=0).max() < _STEADY * model.layout(unknowns.zeros()).schedule.first_factor)
        step, missed_views = motion.imitate(shifts, unknowns.prior_width())
        if not steady and unknowns.per_view_sets() and missed_views < 3 * _MISSED:
            return Start(step)
    if missed > _MISSED:
        return Start(unknowns.zeros())
    shift = None if model.known else axis_shift(model.radiographs.images, views, orbit)
    if shift is None and steady and whole > _ALL_IN_VIEW and np.ptp(orbit.azimuth) > _LEAST_ARC:
        shift = float(np.median(shifts[:, across]))
    return _search(model, per_pixel, orbit.axis_pixel(views)) if shift is None else Start(shift * per_pixel)


def _search(model: JointModel, per_pixel: np.ndarray, centre: float) -> Start:
    """The axis's shift under which a quick reconstruction explains the data best."""
    layout = model.layout(model.unknowns.zeros())
    width = layout.schedule.width
    factor = max(width / _WIDTH, 1)
    chosen = layout.schedule.views(factor, every_view=False)
    problem = model.problem(layout, factor, chosen, degree=1, margin=_MARGIN * width)
    steps = int(_RANGE * width / factor) + 1
    shifts = factor * np.arange(-steps, steps + 1)
    shifts = shifts[(np.abs(centre + shifts) < _FURTHEST_AXIS * width) | (shifts == 0)]
    losses = [problem.on(problem.measurement).fit_volume(shift * per_pixel, _ITERATIONS) for shift in shifts]
    # An axis far off leaves few rays measured twice, so the loss also falls towards both ends.
    # The true place is the deepest valley between them.
    valleys, shape = find_peaks(-np.log(np.maximum(losses, 1e-300)), prominence=_LEAST_DEPTH)
    best = valleys[np.argmax(shape["prominences"])] if valleys.size else np.argmin(losses)
    return Start(shifts[best] * per_pixel, len(shifts) > 2 and best in (0, len(shifts) - 1))
