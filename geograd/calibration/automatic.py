"""`free="auto"`: freeing one parameter after another, each from the last result, while the data call for more."""

from __future__ import annotations

from collections.abc import Callable

from geograd.calibration.assessment.score_tests import Suspect, find_unfreed
from geograd.calibration.loop import Solution, solve
from geograd.calibration.sample import Sampler
from geograd.geometry.misalignments import KINDS
from geograd.progress import within

_MOST_FREED = 3
_IN_ANY_BEAM = ("detector_shift", "angle")  # which every toolbox can express


def free_more(solution: Solution, sampler: Sampler, report: Callable[[float], None]) -> Solution:
    for done in range(_MOST_FREED):
        request = solution.request
        objective = solution.autofocus.objective_at(solution.sample, solution.consensus.answer.parameters)
        found = find_unfreed(solution, objective, KINDS if request.views.cone else _IN_ANY_BEAM)
        if found is None and not solution.consensus.is_sound and "detector_shift" not in request.names:
            found = Suspect("detector_shift", request.freeing("detector_shift"), 0)  # too blurred to show the cause
        elif found is None or not (found.would_help or found.is_harmful):
            break
        given = found.request.unknowns().adopt(solution.unknowns, solution.consensus.answer.parameters)
        wider = solve(found.request, sampler, given, within(report, done / _MOST_FREED, (done + 1) / _MOST_FREED))
        # Freeing is kept if it moves the image by more than the noise that it adds.
        answer = wider.consensus.answer
        if not (wider.consensus.is_sound and answer.distance(given) > 2**0.5 * answer.error):
            break
        solution = wider
    return solution
