"""`free="auto"`: freeing one parameter after another, for as long as the result grows clearly sharper."""

from __future__ import annotations

from collections.abc import Callable

from geograd.calibration.assessment.suspects import Suspect, find_suspects
from geograd.calibration.assessment.unfreed import try_freeing, worth_trying
from geograd.calibration.request import Request
from geograd.calibration.solution import Solution
from geograd.progress import within

_MOST_TRIED = 3
_WORTH_FREEING = 0.04  # pixels of motion; adding a parameter per view costs about as much in noise
_IN_FOCUS = 4.0  # a contrast below which the views may be too far off for their pulls to name the cause
_USUAL_SUSPECTS = ("detector_shift", "angle")  # which every toolbox can express, in any beam


def free_more(request: Request, solution: Solution, report: Callable[[float], None]) -> tuple[Request, Solution]:
    """The request with the names that were kept, and its solution."""
    tried: list[str] = []
    while len(tried) < _MOST_TRIED and (suspect := _next_suspect(request, solution, tried)) is not None:
        progress = within(report, len(tried) / _MOST_TRIED, (len(tried) + 1) / _MOST_TRIED)
        tried.append(suspect.name)
        wider = try_freeing(request, solution, suspect, progress)
        if wider.is_supported and wider.motion > _WORTH_FREEING:
            request, solution = wider.request, wider.solution
    return request, solution


def _next_suspect(request: Request, solution: Solution, tried: list[str]) -> Suspect | None:
    assert solution.check is not None
    suspects = [
        suspect
        for suspect in find_suspects(solution)
        if suspect.name not in tried and (request.views.cone or suspect.name in _USUAL_SUSPECTS)
    ]
    if (found := worth_trying(suspects, 2 * _WORTH_FREEING)) is not None:
        return found
    is_blurred = solution.check.contrast < _IN_FOCUS and "detector_shift" not in tried
    return Suspect("detector_shift", 0, 0) if is_blurred else None
