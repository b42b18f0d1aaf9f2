"""Score tests (Rao, 1948): which parameter that is not free do the data pull at?

Each region's gradient gives its share of the Newton step that freeing a parameter would take. Noise pulls every way,
so the products of different regions' shares add up to the square of the motion that they agree on.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.autofocus.objective import Objective
from geograd.calibration.consensus import NEGLIGIBLE, TOLERANCE, agree
from geograd.calibration.estimate import Gradients
from geograd.calibration.loop import Solution
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.calibration.tracking.bundle import TRACKING
from geograd.geometry.misalignments import KINDS
from geograd.numerics.effect import SIGNIFICANT, Effect

_LOG = logging.getLogger(__name__)
# From few numbers to many, and whether as a smooth drift. Those left out are near twins of these.
_SUSPECTS = (
    ("cor", False),
    ("detector_roll", False),
    ("axis_tilt", False),
    ("detector_yaw", False),
    ("source_detector_distance", False),
    ("angle", True),
    ("detector_shift", True),
    ("detector_shift", False),
    ("angle", False),
    ("object_rotation", False),
)
_COVERED_BY = {"cor": "detector_shift", "angle": "object_rotation"}
# These hardly do more than bend the object, so the least bias of one estimator would pass for much of them.
_BENDING = ("detector_yaw", "source_detector_distance")
_HIDING = ("cor", "detector_roll")  # of which a volume and per-view shifts can take up nearly all
_DRIFT_PIECES = 6  # of a drift's spline
_HINT = SIGNIFICANT / 2**0.5  # standard errors: two such findings together are significant
_AS_WELL = 0.7  # of the best explanation's gain
SHORTFALL = 2.0  # the factor by which a first step may fall short, since the object has followed part of the way


@dataclass(frozen=True, eq=False)
class Suspect:
    name: str
    request: Request  # with it freed
    motion: float  # pixels by which freeing it would move the image
    would_help: bool = True  # whether that is more than the noise which freeing it would add

    @property
    def is_harmful(self) -> bool:
        return SHORTFALL * self.motion > TOLERANCE


@dataclass(frozen=True)
class _Test:
    """Of one suspect, by one estimator."""

    squared_motion: Effect
    noise: float  # pixels that freeing it would add
    gain: float  # in the estimator's objective
    bias: float  # the motion that it must pass to count by itself
    floor: float  # the motion that it may see where there is none
    can_refute: bool
    is_shared: bool  # an object can follow most of such a parameter, but not of one value for each view
    lever: float  # by which the step grew once the object followed
    is_seconded: bool = False  # whether another estimator has a hint of it too

    @property
    def motion(self) -> float:
        """Zero unless it is beyond chance."""
        is_seen = self.squared_motion.z_score > (_HINT if self.is_seconded else SIGNIFICANT)
        return float(np.sqrt(self.squared_motion.size)) if is_seen else 0.0

    @property
    def is_open(self) -> bool:
        """Whether it sees a motion that would be named, from a pull that its own bias could make."""
        return self.can_refute and 2 * NEGLIGIBLE < self.motion <= self.bias * self.lever < np.inf

    def allows(self, motion: float) -> float:
        """What is left of a motion that another estimator finds: no more than this one could have missed."""
        if not self.can_refute:
            return motion
        if self.motion:
            own = np.sqrt(max(self.motion**2 - self.floor**2, 0))
            return min(motion, own * (3 if self.is_shared else 1))
        upper_bound = max(self.squared_motion.size, 0) + SIGNIFICANT * self.squared_motion.error
        return motion * (motion <= SHORTFALL * np.sqrt(upper_bound))


def find_unfreed(solution: Solution, objective: Objective, names: Collection[str] = KINDS) -> Suspect | None:
    """The explanation with the fewest numbers that does as well as any. `objective` is about the answer."""
    suspects = [(name, request) for name, request in _suspects(solution) if name in names]
    wider = [(name, request.unknowns()) for name, request in suspects]
    answer = solution.consensus.answer
    witnesses = [
        each.gradients for each in solution.consensus.estimates if each.method == TRACKING and agree(answer, each)
    ]
    witnesses += [objective.gradients] if np.isfinite(objective.view_error) else []
    table = [_tests(witness, solution.unknowns, wider) for witness in witnesses if witness]
    # A volume is fitted only if autofocus has found something, or could have missed it.
    claimed = max((test.motion for row in table for test in row), default=0) if objective.is_in_focus else TOLERANCE
    if claimed > max(NEGLIGIBLE, solution.joint.outlook(replace(solution.sample, size=1))):
        table.append(_tests_on_a_volume(solution, wider))

    by_suspect = [
        tuple(
            replace(test, is_seconded=sum(each.squared_motion.z_score > _HINT for each in tests) > 1) for test in tests
        )
        for tests in zip(*table, strict=True)
    ]
    for (name, _), tests in zip(suspects, by_suspect, strict=False):
        _LOG.debug("%s: %s", name, [f"{test.motion:.2f} ± {test.noise:.2f}, bias {test.bias:.2f}" for test in tests])
    return _simplest(suspects, by_suspect)


def _simplest(suspects: list[tuple[str, Request]], by_suspect: list[tuple[_Test, ...]]) -> Suspect | None:
    """The first that gains nearly the most, as judged by an estimator that sees the largest fault."""
    pairs = zip(suspects, by_suspect, strict=False)
    found = [(*suspect, tests) for suspect, tests in pairs if _credible_motion(tests) > NEGLIGIBLE]
    largest = max((tests for *_, tests in found), key=_credible_motion, default=())
    judges = [number for number, test in enumerate(largest) if test.motion]
    best_gains = {judge: max(tests[judge].gain for *_, tests in found) for judge in judges}
    for name, request, tests in found:
        if any(tests[judge].motion and tests[judge].gain >= _AS_WELL * best_gains[judge] for judge in judges):
            return Suspect(name, request, _credible_motion(tests), any(test.motion > test.noise for test in tests))
    return None


def _tests_on_a_volume(solution: Solution, suspects: list[tuple[str, Unknowns]]) -> list[_Test]:
    """A fresh one, since a joint fit's has taken up the fault.

    On few views it takes up much again, and its grid pulls at them. So a test that is left open gets all views.
    """
    for size, every_view in ((1, False), (2, True)):
        sample = replace(solution.sample, size=size)
        witness = solution.joint.gradients_at(sample, solution.consensus.answer.parameters, every_view)
        tests = _tests(witness, solution.unknowns, suspects)
        if not any(test.is_open for test in tests):
            return tests
    # The grid's pull at a view then differs from tile to tile, so the noise bounds it.
    return [
        replace(test, bias=min(test.bias, 2 * test.noise)) if test.is_open and not test.is_shared else test
        for test in tests
    ]


def _credible_motion(tests: tuple[_Test, ...]) -> float:
    """Hardening, scatter and outlines pull at the geometry too, but each at one estimator.

    So a motion counts only if no estimator rules it out, and either two see it or it is beyond the one's bias.
    """
    seen = [test for test in tests if test.motion]
    claims = [test.motion for test in seen if test.motion > test.bias and test.squared_motion.exceeds()]
    claims += [min(test.motion for test in seen)] if len(seen) > 1 else []
    return max((min(test.allows(motion) for test in tests) for motion in claims), default=0.0)


def _suspects(solution: Solution) -> Iterator[tuple[str, Request]]:
    request = solution.request
    for name, is_drift in _SUSPECTS:
        kind = KINDS[name]
        is_free = name in request.names and (is_drift or name not in request.smooth)
        is_possible = (request.views.cone or not kind.needs_source) and (kind.in_plane or not solution.unknowns.planar)
        if is_possible and not is_free and _COVERED_BY.get(name) not in request.names:
            yield name, request.freeing(name, len(request.views) / _DRIFT_PIECES if is_drift else None)


def _tests(witness: Gradients, scan: Unknowns, suspects: list[tuple[str, Unknowns]]) -> list[_Test]:
    """`scan` has the free unknowns of all views, and each suspect has those with one more parameter."""
    free = witness.sample.unknowns
    own_steps = witness.expand(free, witness.parameters).steps(free.prior_width())
    free_names = [group.name for group in free.groups]
    tests = []
    for name, whole in suspects:
        wider = whole.of_views(witness.sample.chosen)
        parameters = whole.adopt(scan, witness.parameters)
        expansion = witness.expand(wider, parameters)
        shares = expansion.steps(wider.prior_width())
        # What the free unknowns would do by themselves is no effect of the suspect.
        shares -= [np.append(whole.adopt(scan, step[: free.size]), step[free.size :]) for step in own_steps]
        gain = Effect.shared_square(shares @ (expansion.hessian @ shares.T)).size
        force = expansion.hessian @ shares.sum(axis=0)
        shares = shares[:, : wider.size]
        motion = Motion(wider.of_views(witness.views), wider.tangents(parameters).subset(witness.views))
        lever = 1.0
        if witness.follow and name in _HIDING and Effect.shared_square(motion.products(shares)).z_score > _HINT:
            lever = max(motion.rms(witness.follow(wider, parameters, force)) / motion.rms(shares.sum(axis=0)), 1)
        shares *= lever
        # What the object's shifts leave of the detector's is a change of scale.
        only_bends = name in _BENDING or (name == "detector_shift" and "object_shift" in free_names)
        bias = np.inf if only_bends else witness.bias[KINDS[name].per_view and KINDS[name].is_angle]
        noise = motion.rms(shares - shares.mean(axis=0))
        squared = Effect.shared_square(motion.products(shares))
        is_shared = not KINDS[name].per_view
        tests.append(_Test(squared, noise, gain, bias, witness.bias[0], witness.can_refute, is_shared, lever))
    return tests
