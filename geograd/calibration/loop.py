"""The one loop: estimators from cheap to costly on a subset that grows, until two agree and the error is small."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable

import numpy as np

from geograd.calibration.consensus import Consensus, combine
from geograd.calibration.estimate import NEGLIGIBLE, PER_VIEW_MARGIN, TOLERANCE, target_error
from geograd.calibration.estimators import estimators_for
from geograd.calibration.protocol import Estimator, Fit
from geograd.calibration.request import Request
from geograd.calibration.solution import Solution
from geograd.calibration.start import find_start
from geograd.calibration.subset import Subset, SubsetReader, subset_sizes
from geograd.progress import within
from geograd.results.estimates import Stop

_LOG = logging.getLogger(__name__)
_FALLING = 0.75  # of the error on the subset before; noise alone would leave half
_TOO_VAGUE = TOLERANCE / 3  # pixels: a standard error at which the image may well be off by the tolerance
_USUAL_PER_VIEW_SHARE = 0.25  # of the effort. With a value for each view, the largest subset takes minutes
_LEFT_BY_SUBSET, _LEFT_BY_STEP = 0.35, 0.7  # of the progress bar


def solve(
    request: Request,
    reader: SubsetReader,
    given: np.ndarray | None,
    report: Callable[[float], None],
    first: Iterable[Fit] = (),
) -> Solution:
    """`given` is a geometry to go on from, if not the user's. `first` has any fits of the first subset."""
    unknowns = request.unknowns()
    start = unknowns.zeros() if given is None else given
    target = target_error(request.effort)
    sizes = _sizes(request.effort, is_per_view=bool(unknowns.per_view_sets()))
    consensus = _with(None, first)
    stop = None
    for done, size in enumerate(sizes):
        # How many subsets and fits it will take is not known, so each is given a share of what is left.
        report_subset = within(report, 1 - _LEFT_BY_SUBSET**done, 1 - _LEFT_BY_SUBSET ** (done + 1))
        subset = reader.take(unknowns, size)
        report_subset(1 - (left := _LEFT_BY_STEP))
        earlier = consensus if done else None
        if _needs_search(consensus, subset, is_first=not done):
            start, fits = find_start(subset, start)
            consensus = _with(consensus, fits)
            left *= _LEFT_BY_STEP
        for estimator in estimators_for(subset):
            report_subset(1 - left)
            if consensus is None or could_gain_from(estimator, consensus, subset):
                fit = estimator.fit(subset, start, None if consensus is None else consensus.fit_by(estimator))
                consensus = _with(consensus, [fit] if fit else [])
                left *= _LEFT_BY_STEP if fit else 1
            if consensus and consensus.assumption_holds:
                start = consensus.answer.parameters
                if consensus.confirmed_by and consensus.answer.error < target:
                    break
        assert consensus is not None, "the joint fit applies to every scan"
        stop = _reason_to_stop(consensus, earlier, subset, target, request.effort)
        if stop is not None:
            break
        start = consensus.answer.parameters
    assert consensus is not None
    return Solution(request, unknowns, subset, consensus, stop or Stop.EFFORT_SPENT)


def could_gain_from(estimator: Estimator, consensus: Consensus, subset: Subset) -> bool:
    """Whether running it could lower the error, or confirm the answer."""
    previous = consensus.fit_by(estimator)
    if previous is not None and previous.subset.size == subset.size:
        return False
    if not consensus.assumption_holds:
        return True
    least = 0 if consensus.confirmed_by else NEGLIGIBLE
    if previous is None:
        return estimator.expected_error(subset, consensus.answer.parameters) < max(consensus.answer.error, least)
    # The answer's error may have been widened by this very estimator, so it has to beat the best fit's own.
    needed = max(consensus.best.estimate.error, least)
    return previous.estimate.error * math.sqrt(previous.subset.size / subset.size) < needed


def _sizes(effort: float, is_per_view: bool) -> list[float]:
    if not is_per_view:
        return subset_sizes(effort)
    return sorted({*subset_sizes(_USUAL_PER_VIEW_SHARE * effort), subset_sizes(effort)[-1]})


def _with(consensus: Consensus | None, new: Iterable[Fit]) -> Consensus | None:
    """An estimator's new fit takes the place of its last."""
    for fit in new:
        _LOG.debug("size %g: %s ± %.3f pixel", fit.subset.size, fit.estimator.name, fit.estimate.error)
        others = [other for other in consensus.fits if other.estimator is not fit.estimator] if consensus else []
        consensus = combine([*others, fit])
    return consensus


def _needs_search(consensus: Consensus | None, subset: Subset, is_first: bool) -> bool:
    """Unless some fit holds: at first, and again if more views may bring into focus what was missed."""
    if consensus is None:
        return True
    return not consensus.assumption_holds and (is_first or len(subset.chosen) > len(consensus.answer.subset.chosen))


def _reason_to_stop(
    consensus: Consensus, earlier: Consensus | None, subset: Subset, target: float, effort: float
) -> Stop | None:
    """None if a larger subset is worth its cost."""
    answer = consensus.answer
    if not consensus.assumption_holds and earlier is not None:
        return Stop.NO_ASSUMPTION_HOLDS
    if consensus.assumption_holds and answer.error <= target:
        return Stop.TARGET_REACHED
    is_falling = earlier is None or answer.error < _FALLING * earlier.answer.error
    is_coarse = not consensus.best.estimator.reads_full_resolution
    binning = subset.radiographs.images.binning
    if subset.unknowns.per_view_sets():
        # The largest subset takes minutes. A coarse fit gets it only if it would otherwise be called unreliable.
        # At full resolution it gains more, provided that the scan is small and the error is falling.
        if is_coarse:
            is_worth_it = PER_VIEW_MARGIN * answer.error >= TOLERANCE
        else:
            is_worth_it = answer.error > _TOO_VAGUE and is_falling and binning == 1
        if consensus.assumption_holds and is_worth_it:
            return None
        if subset.size >= subset_sizes(_USUAL_PER_VIEW_SHARE * effort)[-1]:
            return Stop.EFFORT_SPENT if is_falling else Stop.NO_GAIN
    if not consensus.assumption_holds:
        return None
    # Each subset costs more than the last, and so do the views of a scan that is binned on reading.
    if answer.error <= target * math.sqrt(subset.size) * (binning if is_coarse else 1):
        return Stop.NEAR_TARGET
    return None if is_falling else Stop.NO_GAIN
