"""Maximizing sharpness, in the band of detail that places a view best."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.autofocus.ascent import MOST_ROUNDS, ascend
from geograd.calibration.autofocus.objective import IN_FOCUS, Objective
from geograd.calibration.autofocus.pyramid import AutofocusModel
from geograd.calibration.autofocus.view_matching import match_views, move_views
from geograd.calibration.parameters.motion import in_pose_of
from geograd.calibration.protocol import Fit
from geograd.calibration.subset import Subset

_WORSE = 1.25  # a ratio of errors beyond their own noise
_STILL_GAINING = 1.7  # a band that is not this much more precise than the one above has no better one below
_SAME_GEOMETRY = 0.02  # pixels, within which one objective serves for both


@dataclass(frozen=True, eq=False)
class Focus:
    objective: Objective  # at its maximum
    is_gaining: bool  # whether a finer band may be better still
    is_lost: np.ndarray  # the views that match nothing


def focus(subset: Subset, start: np.ndarray, earlier: Focus | None) -> Focus | None:
    """None if nothing comes into focus. After an `earlier` result, it goes on to finer bands while they gain."""
    model = AutofocusModel(subset)
    last = None if earlier is None else earlier.objective
    is_gaining = earlier is not None and earlier.is_gaining
    if last is None or not last.is_near(start):
        objective, gains_from_here = _from_coarse_bands(_coarse_objectives(model, start))
        is_gaining |= gains_from_here
    else:
        objective = Objective.near(model, last.binning, last.parameters, _middle(last))
    while last is not None and is_gaining and objective.binning > 1 and np.isfinite(objective.view_error):
        coarser = objective if objective.parameters is last.parameters else (_climb(objective) or objective)
        finer = Objective.near(model, coarser.binning // 2, coarser.parameters, _middle(coarser))
        is_gaining = coarser.view_error > _STILL_GAINING * finer.view_error
        objective = _most_precise([coarser, finer])
    if np.isinf(objective.view_error) or (climbed := _climb(objective)) is None:
        return None
    objective, is_lost = _with_views_matched(climbed)
    return Focus(objective, is_gaining, is_lost)


def focus_among(fits: Iterable[Fit | None]) -> Focus | None:
    return next((fit.state for fit in fits if fit is not None and isinstance(fit.state, Focus)), None)


def objective_at(subset: Subset, parameters: np.ndarray, earlier: Focus | None = None) -> Objective:
    """In the band of an `earlier` result that ended nearby, and on the same views its ROIs; else in a coarse band."""
    model = AutofocusModel(replace(subset, size=1))
    last = None if earlier is None else earlier.objective
    if last is None or not last.is_near(parameters):
        return _most_precise(_coarse_objectives(model, parameters)[::-1])
    has_same_views = last.model.subset.key == subset.key
    cache = subset.own.cache  # each check of an answer asks for the same objective
    known = cache.get(last, last if has_same_views else None)
    if known is not None and known.distance(parameters) < _SAME_GEOMETRY:
        return known
    if has_same_views:
        cache[last] = replace(last, parameters=in_pose_of(subset.unknowns, parameters, last.parameters))
    else:
        cache[last] = Objective.near(model, max(last.binning, model.coarse_binnings[-1]), parameters)
    return cache[last]


def _coarse_objectives(model: AutofocusModel, parameters: np.ndarray) -> list[Objective]:
    """One for each coarse band. The last ones are kept, since the same geometry is often asked for again."""
    cache, key = model.subset.own.cache, (model.unknowns, model.roi_count)
    if key not in cache or cache[key][0].distance(parameters) >= _SAME_GEOMETRY:
        cache[key] = [Objective.near(model, binning, parameters) for binning in model.coarse_binnings]
    return cache[key]


def _middle(objective: Objective) -> np.ndarray:
    return np.median(objective.probe.rois.centres, axis=0)


def _most_precise(objectives: Iterable[Objective]) -> Objective:
    return min(objectives, key=lambda objective: objective.view_error)


def _from_coarse_bands(coarse: list[Objective]) -> tuple[Objective, bool]:
    """The best band, and whether it gains much on the one above. It is entered from that one, for its wider reach."""
    model, start = coarse[0].model, coarse[0].parameters
    objectives = {each.binning: each for each in coarse}
    for binning in model.binnings[len(objectives) :]:
        if all(np.isinf(each.view_error) for each in objectives.values()):
            objectives[binning] = Objective.near(model, binning, start)
    best = _most_precise(objectives.values())
    wider = objectives.get(2 * best.binning)
    if wider is not None and np.isfinite(wider.view_error) and not _is_within_reach(best):
        # An outline can mislead a coarse band, so its result must prove itself in the better one.
        best = _most_precise([best, Objective.near(model, best.binning, ascend(wider))])
    while best.binning // 2 in model.coarse_binnings and np.isfinite(best.view_error):
        wider = _climb(best) or best
        best = _most_precise([wider, Objective.near(model, best.binning // 2, wider.parameters)])
        if best is wider:
            break
    return best, wider is None or wider.view_error > _STILL_GAINING * best.view_error


def _is_within_reach(objective: Objective) -> bool:
    """Whether its own maximum is near. One view's gradient fades too soon to tell, so then the contrast must."""
    unknowns = objective.model.unknowns
    parameters = objective.parameters
    if unknowns.per_view_sets():
        return objective.contrast.exceeds(2 * IN_FOCUS)
    step = objective.landmarks.expand(unknowns, parameters).step_from(parameters, unknowns.prior_width())
    return objective.is_near(parameters + 3 * step[: unknowns.size])


def _climb(objective: Objective) -> Objective | None:
    """The objective at its maximum. None if all that can be gained is a folded outline."""
    model = objective.model
    reached = None
    for _ in range(MOST_ROUNDS):
        moved = ascend(objective)
        is_near = objective.is_near(moved)
        there = replace(objective, parameters=moved) if is_near else Objective.near(model, objective.binning, moved)
        # Where an outline folds into cusps, the score rises, but the views hold one another less firmly.
        if not there.view_error < (np.inf if is_near else _WORSE * objective.view_error):
            break
        reached = objective = there
        if is_near:
            break
    return reached


def _with_views_matched(objective: Objective) -> tuple[Objective, np.ndarray]:
    """After moving the views that sit on the wrong grains; and which views still match nothing."""
    # An object that is seen whole has placed its views already, and one that is seen edge-on matches anywhere.
    is_whole = objective.model.subset.is_whole_across
    for remaining in range(0 if is_whole else MOST_ROUNDS, -1, -1):
        matches = match_views(objective)
        moved = move_views(objective.model.unknowns, objective.parameters, matches.shifts) if remaining else None
        if moved is None or (better := _climb(replace(objective, parameters=moved))) is None:
            break
        objective = better
    return objective, matches.is_lost
