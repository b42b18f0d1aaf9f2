"""`free="auto"`: freeing one parameter after another, each from the last result, while the data call for more."""

from __future__ import annotations

from collections.abc import Callable

from geograd.calibration.checks.score_tests import find_unfreed
from geograd.calibration.each_circle import solve_all
from geograd.calibration.solution import Solution
from geograd.calibration.subset import SubsetReader
from geograd.geometry.misalignments import KINDS
from geograd.progress import within

_MOST_FREED = 3
_IN_ANY_BEAM = ("cor", "detector_shift", "angle", "object_shift")  # which every toolbox can express


def free_more(solution: Solution, reader: SubsetReader, report: Callable[[float], None]) -> Solution:
    for done in range(_MOST_FREED):
        request = solution.request
        fault = find_unfreed(solution, reader, KINDS if request.views.cone else _IN_ANY_BEAM)
        if fault is None and not solution.consensus.assumption_holds and "detector_shift" not in request.names:
            request = request.freeing("detector_shift")  # too blurred to show the cause
        elif fault is not None and (fault.would_help or fault.is_harmful):
            request = fault.suspect.request
        else:
            break
        given = request.unknowns().embedding(solution.unknowns) @ solution.consensus.answer.parameters
        wider = solve_all(request, reader, given, within(report, done / _MOST_FREED, (done + 1) / _MOST_FREED))
        # Freeing is kept if it moves the image by more than the noise that it adds.
        answer = wider.consensus.answer
        if not (wider.consensus.assumption_holds and answer.distance(given) > 2**0.5 * answer.error):
            break
        solution = wider
    return solution
