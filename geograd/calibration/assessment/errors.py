"""The result's standard errors: those of the method that gave it, and what the others show that it missed."""

from __future__ import annotations

import numpy as np

from geograd.calibration.assessment.prediction import noise_share
from geograd.calibration.assessment.uncertainty import standard_errors
from geograd.calibration.focus.sharpness import vote
from geograd.calibration.focus.solver import FocusFit
from geograd.calibration.parameters.motion import Motion, least_motion
from geograd.calibration.parameters.proposal import FOCUS, JOINT, TRACKS
from geograd.calibration.parameters.replicates import replicate_errors
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.solution import Solution
from geograd.numerics.linear_algebra import rms

# The share of its distance from the focus fit that is put down to a result:
_UNSURE_SHARE = 0.5  # tracks' shared unknowns; the joint fit, if the object is cut off or the data are `_NOISY`
_SURE_SHARE = 0.15  # the joint fit otherwise, for shared unknowns
_SURE_MOST = 2  # times its own error; a larger distance is the focus fit's fault
_NOISY = 0.03  # the relative residual that noise leaves
_TEXTURE = 0.05  # likewise; here the noise in the volume makes up half of a shared unknown's curvature
_FEW_ROWS = 4  # of a level, at which its guess of what lies above and below errs as much as all else
_FEW_HALVES = 1.15  # widens a shared error from six halves towards Student's t
_SHARPER = 2.0  # standard errors by which a result must beat the focus fit, for that to be no rival
_LOST = 3.0  # a band's pixels: the nearest false match lies about this far off


def own_errors(solution: Solution) -> np.ndarray:
    """One per unknown. The focus fit's serve the given geometry too, which is chosen only where it is as sharp."""
    unknowns = solution.model.unknowns
    if solution.choice.method == JOINT:
        fit = solution.joint
        change = fit.point - fit.levels[-2].point
        return standard_errors(fit.problem, fit.linearization, unknowns.per_view_sets(), change)
    if solution.choice.errors is not None:
        return solution.choice.errors
    assert solution.judge is not None
    return _focus_errors(unknowns, solution.judge.focus)


def with_bias(solution: Solution, point: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`errors`, widened by what their method is known to miss, and by a share of the distance from the focus fit."""
    model = solution.model
    unknowns = model.unknowns
    sets = unknowns.per_view_sets()
    is_shared = ~unknowns.mask(*sets)
    most = np.full_like(errors, np.inf)
    if solution.choice.method == TRACKS:
        shares = is_shared * _UNSURE_SHARE
    elif solution.choice.method == JOINT and model.known is None:
        noise = noise_share(model, solution.joint.problem.measurement)
        errors = errors * (1 + is_shared * min(noise / _TEXTURE, 2) ** 2)
        if not unknowns.planar:
            rows = max(unknowns.shape[1] / solution.joint.levels[-1].factor, _FEW_ROWS / 2)
            errors = errors * np.hypot(1, is_shared * _FEW_ROWS / rows)
        shares = is_shared * (_UNSURE_SHARE if noise > _NOISY else _SURE_SHARE)
        if not model.radiographs.is_whole_across(unknowns.orbit):
            shares[:] = _UNSURE_SHARE
        elif noise <= _NOISY:
            most = _SURE_MOST * errors
    else:
        return errors
    if solution.judge is None:
        return errors
    gaps = point - least_motion(unknowns, solution.judge.focus.point, unknowns.prior_width())
    for members in sets:
        gaps[members] = rms(gaps[members])
    return np.hypot(errors, np.minimum(shares * np.abs(gaps), most) * np.isfinite(unknowns.prior_width()))


def image_error(solution: Solution, point: np.ndarray, errors: np.ndarray) -> float:
    """RMS pixels by which the image may be off. An error that other unknowns make up for does not count."""
    if solution.choice.method == TRACKS:
        return solution.choice.spread
    if solution.judge is not None and solution.choice.method == FOCUS:
        focus = solution.judge.focus
        return float(np.hypot(focus.spread, _LOST * focus.setting.probe.band.binning * rms(1.0 * focus.is_lost)))
    unknowns = solution.model.unknowns
    motion = Motion.at(unknowns, point)
    draw = errors * np.random.default_rng(0).choice([-1, 1], unknowns.size)
    masks = [unknowns.mask(members) for _, members, _ in unknowns.components()]
    error = float(np.linalg.norm([motion.rms(motion.made_up(draw * own, ~own)) for own in masks]))
    # Many unknowns can settle on one of several fits, whose curvature knows nothing of the others.
    judge = solution.judge
    if judge is not None and unknowns.per_view_sets() and vote(judge.scores(point), judge.focus_scores) < _SHARPER:
        return float(np.hypot(error, min(_SURE_SHARE * judge.distance(point), _SURE_MOST * error)))
    return error


def _focus_errors(unknowns: Unknowns, focus: FocusFit) -> np.ndarray:
    errors = replicate_errors(unknowns, focus.point, focus.replicates)
    for group in unknowns.groups:
        if not group.per_view:
            errors[group.span] *= _FEW_HALVES
        else:
            lost = group.spread.T @ focus.is_lost / np.maximum(group.spread.sum(axis=0), 1e-9)
            errors[group.span] = np.hypot(errors[group.span], _LOST * focus.setting.probe.band.binning * lost)
    return errors
