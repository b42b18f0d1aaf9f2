"""Weighing the estimators' score tests, to name a fault that no free parameter covers."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from geograd.calibration.assessment.score_tests import HINT, ScoreTest, Witness
from geograd.calibration.assessment.suspects import Suspect, suspects_of, with_all_freed
from geograd.calibration.autofocus.objective import Objective
from geograd.calibration.consensus import NEGLIGIBLE, TOLERANCE, agree
from geograd.calibration.consistency.conjugate_rays import SYMMETRY
from geograd.calibration.estimate import Gradients
from geograd.calibration.loop import Solution
from geograd.calibration.tracking.bundle import TRACKING
from geograd.geometry.misalignments import KINDS
from geograd.numerics.effect import SIGNIFICANT

_LOG = logging.getLogger(__name__)
_AS_WELL = 0.7  # of the best explanation's gain
SHORTFALL = 2.0  # the factor by which a first step may fall short, since the object has followed part of the way
WORTH_NAMING = 2 * NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class Fault:
    suspect: Suspect
    motion: float  # pixels by which freeing it would move the image
    would_help: bool  # whether that is more than the noise which freeing it would add

    @property
    def is_harmful(self) -> bool:
        return SHORTFALL * self.motion > TOLERANCE


def find_unfreed(solution: Solution, objective: Objective, names: Collection[str] = KINDS) -> Fault | None:
    """The explanation with the fewest numbers that does as well as any. `objective` is about the answer."""
    suspects = suspects_of(solution.request, solution.unknowns.planar, names)
    widest = with_all_freed(solution.request, suspects)
    table: list[list[ScoreTest]] = []  # by estimator, then by suspect

    def tests_by(gradients: Gradients) -> list[ScoreTest]:
        return list(map(Witness(gradients, solution.unknowns, widest).test, suspects))

    answer = solution.consensus.answer
    methods = [TRACKING] if "detector_roll" in solution.request.names else [TRACKING, SYMMETRY.method]
    witnesses = [
        each.gradients for each in solution.consensus.estimates if each.method in methods and agree(answer, each)
    ]
    witnesses += [objective.gradients] if np.isfinite(objective.view_error) else []
    table += [tests_by(witness) for witness in witnesses if witness]
    # A volume is fitted only if autofocus has found something, or could have missed it.
    claimed = max([TOLERANCE * (not objective.is_in_focus), *(test.motion for row in table for test in row)])
    if claimed > max(NEGLIGIBLE, solution.joint.outlook(replace(solution.sample, size=1))):
        # A fresh volume, since a joint fit's has taken up the fault; and a finer one, if its grid may be what pulls.
        volumes = (
            solution.joint.gradients_at(replace(solution.sample, size=size), answer.parameters) for size in (0.5, 2)
        )
        tests = tests_by(next(volumes))
        if any(test.can_refute and test.motion > WORTH_NAMING for test in tests):
            tests = list(map(_on_both_grids, tests, tests_by(next(volumes))))
        table.append(tests)

    by_suspect = [_seconded(tests) for tests in zip(*table, strict=True)]
    for suspect, findings in zip(suspects, by_suspect, strict=False):
        _LOG.debug("%s: %s", suspect, "; ".join(map(str, findings)))
    return _simplest(suspects, by_suspect)


def _on_both_grids(coarse: ScoreTest, fine: ScoreTest) -> ScoreTest:
    """A fine volume has less bias, but takes up more of a true fault. So the coarse one tells the size of that."""
    return coarse if coarse.motion > coarse.bias and fine.squared_motion.z_score > HINT else fine


def _seconded(tests: tuple[ScoreTest, ...]) -> tuple[ScoreTest, ...]:
    is_seconded = sum(test.squared_motion.z_score > HINT for test in tests) > 1
    return tuple(replace(test, is_seconded=is_seconded) for test in tests)


def _simplest(suspects: list[Suspect], by_suspect: list[tuple[ScoreTest, ...]]) -> Fault | None:
    """The first that gains nearly the most, as judged by the estimators that see the largest fault."""
    pairs = zip(suspects, by_suspect, strict=False)
    found = [(suspect, tests) for suspect, tests in pairs if _credible_motion(tests) > NEGLIGIBLE]
    largest = max((tests for _, tests in found), key=_credible_motion, default=())
    seeing = [number for number, test in enumerate(largest) if test.motion]
    judges = [number for number in seeing if largest[number].motion > largest[number].bias] or seeing
    gains = [sum(max(tests[judge].gain, 0) for judge in judges) for _, tests in found]
    for (suspect, tests), gain in zip(found, gains, strict=True):
        if gain >= _AS_WELL * max(gains):
            return Fault(suspect, _credible_motion(tests), any(test.motion > test.noise for test in tests))
    return None


def _credible_motion(tests: tuple[ScoreTest, ...]) -> float:
    """Hardening, scatter and outlines pull at the geometry too, but each at one estimator.

    So a motion counts if two see it, or if it is beyond the one's bias and no other rules it out.
    """
    seen = [test for test in tests if test.motion]
    alone = [test.motion for test in seen if test.motion > test.bias and test.squared_motion.exceeds()]
    claims = [(motion, tests) for motion in alone]
    claims += [(min(test.motion for test in pair), pair) for pair in combinations(seen, 2)]
    return max((min(_allowed(motion, test) for test in judges) for motion, judges in claims), default=0.0)


def _allowed(motion: float, test: ScoreTest) -> float:
    """What is left of a motion that another estimator finds: no more than this test could have missed."""
    if not test.can_refute:
        return motion
    if test.motion:
        return min(motion, test.shortfall * np.sqrt(max(test.motion**2 - test.floor**2, 0)))
    upper_bound = max(test.squared_motion.size, 0) + SIGNIFICANT * test.squared_motion.error
    return motion * (motion <= test.shortfall * np.sqrt(upper_bound))
