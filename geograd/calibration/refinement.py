"""Going on from the loop's answer, with the estimators that are too costly to run in it."""

from __future__ import annotations

from dataclasses import replace

from geograd.calibration.consensus import Consensus, combine
from geograd.calibration.estimate import target_error
from geograd.calibration.estimators import estimators_for
from geograd.calibration.protocol import Fit
from geograd.calibration.solution import Solution
from geograd.calibration.subset import SubsetReader
from geograd.calibration.unchanged import undetected
from geograd.results.estimates import Stop

_HIGH_EFFORT = 8


def refine(solution: Solution, reader: SubsetReader, progress: bool) -> Solution:
    """If the user has asked for that, or a high effort has missed its target."""
    request, consensus = solution.request, solution.consensus
    target = target_error(request.effort)
    could_gain = request.effort >= _HIGH_EFFORT and consensus.assumption_holds and consensus.answer.error > target
    if not (request.method == "joint" or (could_gain and request.known is None)):
        return solution
    subset = reader.take_all(solution.unknowns)
    for estimator in estimators_for(subset):
        if (fit := estimator.refine(subset, consensus.answer, request, progress)) is not None:
            fit = _resting_on(consensus, fit)
            consensus = combine([*consensus.fits, fit])
            stop = (
                Stop.TARGET_REACHED
                if consensus.assumption_holds and consensus.answer.error <= target
                else solution.stop
            )
            solution = replace(solution, consensus=consensus, stop=stop, refined=fit)
    return solution


def _resting_on(start: Consensus, fit: Fit) -> Fit:
    """A fit that only improves on its start has all the doubts of that, except for its precision."""
    diagnostics = replace(
        fit.diagnostics,
        left_out=start.best.diagnostics.left_out,
        unseen=tuple(undetected(start.fits, lambda each: each.unseen)),
        faint=tuple(undetected(start.fits, lambda each: each.faint)),
        movement=start.best.diagnostics.movement,
    )
    return replace(fit, assumption_holds=fit.assumption_holds and start.assumption_holds, diagnostics=diagnostics)
