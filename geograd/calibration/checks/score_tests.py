"""Score tests (Rao, 1948): how far would the image move if one more parameter were free?

Each region's gradient gives its share of the Newton step that freeing the parameter would take. Noise points every way,
so the products of different regions' shares add up to the square of the motion that they agree on.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np

from geograd.calibration.assessment.suspects import Suspect, suspects_of, with_all_freed
from geograd.calibration.assessment.unfreed import Fault, PendingTests, ScoreTest, find_fault, needed_tests
from geograd.calibration.estimators import estimators_for
from geograd.calibration.parameters.motion import Motion, width_from_spread
from geograd.calibration.parameters.trend import second_differences
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.protocol import Estimator, LazyScore, Score, Step
from geograd.calibration.solution import Solution
from geograd.calibration.subset import Subset, SubsetReader
from geograd.geometry.misalignments import KINDS, Pattern
from geograd.numerics.effect import REGIONS, Effect, regions

_LOG = logging.getLogger(__name__)
# Widths of priors, in pixels:
_LEAST_FREE_WIDTH = 1.0  # of the unknowns that are free already
_JITTER_WIDTH = 0.5
_Solver = Callable[[np.ndarray], np.ndarray]


def find_unfreed(solution: Solution, reader: SubsetReader, names: Collection[str] = KINDS) -> Fault | None:
    """The largest fault among these parameters that the free ones do not cover.

    Several circles are tested one by one, since a fault of one is lost among all, and most estimators need one circle.
    """
    suspects = suspects_of(solution.request, solution.unknowns.planar, names)
    circles = (pending_tests(solution, suspects, subset) for subset in reader.each_circle(solution.unknowns))
    faults = []
    for pending in itertools.chain([pending_tests(solution, suspects)], circles):
        tests = needed_tests(pending)
        _LOG.debug("%s", "\n".join(map(str, tests)))
        faults.append(find_fault(tests))
    return max(filter(None, faults), key=lambda fault: fault.motion, default=None)


def pending_tests(solution: Solution, suspects: list[Suspect], circle: Subset | None = None) -> Iterator[PendingTests]:
    """All that the estimators offer on the solution's own subset or on one `circle`, from cheap to costly."""

    def run(estimator: Estimator, score: LazyScore, tested: list[Suspect]) -> list[ScoreTest]:
        widest = with_all_freed(solution.request, tested)
        expanded = ExpandedScore(estimator, score.compute(), solution.unknowns, widest)
        return [expanded.test(suspect) for suspect in tested]

    consensus = solution.consensus
    subset = circle or solution.subset
    for estimator in estimators_for(subset):
        fit = None if circle else consensus.fit_by(estimator)
        for score in estimator.scores(subset, consensus.answer, fit):
            if tested := [each for each in suspects if each.name in score.detects and each.pattern in score.patterns]:
                yield PendingTests(partial(run, estimator, score, tested), score.least_motion)


class ExpandedScore:
    """An estimator's objective, expanded once in `widest`: the unknowns of the `scan` with every suspect freed."""

    def __init__(self, estimator: Estimator, score: Score, scan: Unknowns, widest: Unknowns) -> None:
        self._estimator = estimator
        self._score = score
        self._scan = scan
        self._widest = widest
        unknowns = widest.of_views(score.subset.chosen)
        parameters = widest.embedding(scan) @ score.parameters
        self._expansion = score.expand(unknowns, parameters)
        self._motion = Motion(unknowns.of_views(score.views), unknowns.tangents(parameters).subset(score.views))
        views = score.subset.chosen[score.views]
        self._views = scan.orbit.in_turn(views)
        runs = np.zeros(len(scan.nominal))
        runs[self._views] = regions(len(views))
        self._runs = widest.from_views(runs).round().astype(int)  # of neighbouring views, for each unknown
        # The estimators hold the free unknowns to their own spread, and so may have left a gradient in their mean.
        self._own_width = width_from_spread(scan, score.parameters, _LEAST_FREE_WIDTH)
        self._own_steps = self._expansion.solver_within(widest.embedding(scan), self._own_width)
        self._solvers: dict[Unknowns, _Solver] = {}

    def test(self, suspect: Suspect) -> ScoreTest:
        shares, gain, leverage = self._step(suspect)
        if suspect.pattern is Pattern.SHARED:  # no data fix what only deforms the object
            shares = shares * self._motion.blurring(shares.sum(axis=0))
        trials, gradients = self._trial_faults(suspect)
        found = self._wide_steps(suspect)(gradients)[:, : self._widest.size]
        # The share of a trial fault that a step finds. The prior holds back what the data cannot detect.
        response = self._motion.rms(found) / max(self._motion.rms(trials), 1e-30)
        is_jitter = suspect.pattern is Pattern.JITTER
        return ScoreTest(
            suspect,
            self._estimator,
            self._score.causes if self._score.causes_after is None else self._score.causes_after(gain),
            self._score.assumption_holds,
            self._jitter(suspect, gradients) if is_jitter else Effect.shared_square(self._motion.products(shares)),
            self._motion.rms(shares - shares.mean(axis=0)),
            gain,
            leverage,
            response,
        )

    def _trial_faults(self, suspect: Suspect) -> tuple[np.ndarray, np.ndarray]:
        """A few random ones, as rows, and the gradients that they would cause."""
        signs = suspect.is_own * np.random.default_rng(0).choice([-1, 1], (4, suspect.unknowns.size))
        trials = self._widest.embedding(suspect.unknowns) @ signs.T
        return trials.T, (self._expansion.hessian[:, : self._widest.size] @ trials).T

    def _step(self, suspect: Suspect) -> Step:
        source, unknowns = self._score, suspect.unknowns
        if suspect.pattern is Pattern.SHARED and source.follow is not None:
            parameters = unknowns.embedding(self._scan) @ source.parameters
            width = self._width(suspect, unknowns.prior_width())
            index = int(np.argmax(suspect.is_own))
            step = source.follow(unknowns.of_views(source.subset.chosen), parameters, width, index)
            return step._replace(shares=step.shares @ self._widest.embedding(unknowns).T)
        shares = self._further(self._wide_steps(suspect), self._expansion.gradients)
        gain = Effect.shared_square(shares @ (self._expansion.hessian @ shares.T)).size
        return Step(shares[:, : self._widest.size], gain)

    def _wide_steps(self, suspect: Suspect) -> _Solver:
        """From rows of gradients to their Newton steps, with the suspect freed under its usual prior."""
        if suspect.unknowns not in self._solvers:
            self._solvers[suspect.unknowns] = self._solver(suspect, suspect.unknowns.prior_width())
        return self._solvers[suspect.unknowns]

    def _solver(self, suspect: Suspect, width: np.ndarray | float) -> _Solver:
        return self._expansion.solver_within(self._widest.embedding(suspect.unknowns), self._width(suspect, width))

    def _width(self, suspect: Suspect, own: np.ndarray | float) -> np.ndarray:
        return np.where(suspect.is_own, own, suspect.unknowns.embedding(self._scan) @ self._own_width)

    def _further(self, steps: _Solver, gradients: np.ndarray) -> np.ndarray:
        """The part of those steps that the free unknowns would not take by themselves."""
        return steps(gradients) - self._own_steps(gradients)

    def _jitter(self, suspect: Suspect, of_trials: np.ndarray) -> Effect:
        """A variance component (Rao, 1971), from how far each view's step strays from its neighbours'.

        A bias changes slowly with the angle, and so drops out. A narrow prior lets the views and components that the
        data hold best count most, and a jitter of known size shows by how much all this shrinks the steps.
        """
        size = self._widest.size
        held_steps = self._solver(suspect, _JITTER_WIDTH)
        shrunk, shares = (
            second_differences(self._widest, self._further(held_steps, gradients)[:, :size], self._views)
            for gradients in (of_trials, self._expansion.gradients)
        )
        whole = self._further(self._wide_steps(suspect), of_trials)[:, :size]
        shares *= self._motion.rms(whole) / max(self._motion.rms(shrunk), 1e-30)
        by_region = Effect.shared_square(self._motion.products(shares))
        # Either error takes an uneven spread of the fault for noise, the one over regions and the other over views.
        weighted = (self._motion.metric @ shares.T).T / len(self._views)
        agreed = shares.sum(axis=0) * weighted.sum(axis=0) - np.sum(shares * weighted, axis=0)
        by_run = Effect.mean(REGIONS * np.bincount(self._runs, agreed, REGIONS))
        return Effect(by_region.size, min(by_region.error, by_run.error))
