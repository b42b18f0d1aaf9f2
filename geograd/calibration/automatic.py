"""`free="auto"`: freeing one parameter after another, for as long as the result grows clearly sharper."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geograd.calibration.assessment.unfreed import find_unfreed
from geograd.calibration.request import Request
from geograd.calibration.solution import Solution, solve
from geograd.progress import within

_MOST_ADDED = 3
_WORTH_FREEING = 0.08  # pixels of motion; adding a parameter per view costs about as much in noise
_SUPPORTED = 3.0  # standard errors by which the result must grow sharper
_IN_FOCUS = 4.0  # a contrast below which the views may be too far off for their pulls to name the cause
_USUAL_SUSPECTS = ("detector_shift", "angle")  # which every toolbox can express, in any beam


def free_more(request: Request, solution: Solution, report: Callable[[float], None]) -> tuple[Request, Solution]:
    """The request with the names that were kept, and its solution."""
    for number in range(_MOST_ADDED):
        name = _next_suspect(request, solution)
        if name is None:
            break
        wider = replace(request, names=[*request.names, name])
        unknowns = wider.unknowns()
        budget = replace(solution.model.budget, per_view=bool(unknowns.per_view_sets()))
        progress = within(report, number / _MOST_ADDED, (number + 1) / _MOST_ADDED)
        trial = solve(replace(solution.model, unknowns=unknowns, budget=budget), progress)
        # The new unknowns come after the old ones, and before the pose.
        count = solution.model.unknowns.pose_span.start
        earlier = np.insert(solution.choice.point, count, np.zeros(unknowns.pose_span.start - count))
        if trial.check is None or trial.check.lead_over(earlier) < _SUPPORTED:
            break
        request, solution = wider, trial
    return request, solution


def _next_suspect(request: Request, solution: Solution) -> str | None:
    assert solution.check is not None
    found = find_unfreed(solution.check, _WORTH_FREEING, None if request.views.cone else _USUAL_SUSPECTS)
    if found is not None:
        return found[0]
    is_blurred = solution.check.contrast < _IN_FOCUS
    return "detector_shift" if is_blurred and "detector_shift" not in request.names else None
