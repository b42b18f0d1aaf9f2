"""Score tests (Rao, 1948): how far do the data pull at a parameter that is not free?

Each region's gradient gives its share of the Newton step that freeing the parameter would take. Noise pulls every way,
so the products of different regions' shares add up to the square of the motion that they agree on.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geograd.calibration.assessment.suspects import Suspect
from geograd.calibration.consensus import TOLERANCE
from geograd.calibration.estimate import Gradients
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.trend import second_differences
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry.misalignments import KINDS
from geograd.numerics.effect import REGIONS, SIGNIFICANT, Effect, regions

# What an object can follow of "any" values is left to the tests of their drift and their jitter.
_SHORTFALLS = {"shared": 3, "bending": 3, "drift": 2, "jitter": 2, "any": 1}
HINT = SIGNIFICANT / 2**0.5  # standard errors: two such findings together are significant
_Solver = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ScoreTest:
    """Of one suspect, by one estimator."""

    squared_motion: Effect
    noise: float  # pixels that freeing it would add
    gain: float  # in the estimator's objective
    bias: float  # the motion that it must pass to count by itself
    floor: float  # the motion that it may see where there is none
    can_refute: bool
    shortfall: float  # the factor by which the motion may fall short, since the object has followed part of the way
    lever: float  # by which the step grew once the object followed
    is_seconded: bool = False  # whether another estimator has a hint of it too

    @property
    def motion(self) -> float:
        """Zero unless it is beyond chance."""
        is_seen = self.squared_motion.z_score > (HINT if self.is_seconded else SIGNIFICANT)
        return float(np.sqrt(self.squared_motion.size)) if is_seen else 0.0

    def __str__(self) -> str:
        size = np.sqrt(max(self.squared_motion.size, 0))
        return f"{size:.2f} pixel, z {self.squared_motion.z_score:.1f}, bias {self.bias:.2f}"


class Witness:
    """An estimator's objective, expanded once in `widest`: the unknowns of the `scan` with every suspect freed."""

    def __init__(self, gradients: Gradients, scan: Unknowns, widest: Unknowns) -> None:
        self._gradients = gradients
        self._scan = scan
        self._widest = widest
        unknowns = widest.of_views(gradients.sample.chosen)
        parameters = widest.embedding(scan) @ gradients.parameters
        self._expansion = gradients.expand(unknowns, parameters)
        self._motion = Motion(unknowns.of_views(gradients.views), unknowns.tangents(parameters).subset(gradients.views))
        views = gradients.sample.chosen[gradients.views]
        self._views = views[np.argsort(scan.orbit.azimuth[views], kind="stable")]
        runs = np.zeros(len(scan.nominal))
        runs[self._views] = regions(len(views))
        self._runs = widest.from_views(runs).round().astype(int)  # of neighbouring views, for each unknown
        self._own_steps = self._expansion.solver_within(widest.embedding(scan), scan.prior_width())

    def test(self, suspect: Suspect, is_claimed: bool = False) -> ScoreTest:
        """`is_claimed` says that another estimator sees it, which this one may have to rule out."""
        source, size = self._gradients, self._widest.size
        steps = self._solver(suspect.unknowns, suspect.unknowns.prior_width())
        shares = steps(self._expansion.gradients)
        forces = self._expansion.hessian @ shares.T
        gain = Effect.shared_square(shares @ forces).size
        shares = shares[:, :size]
        is_jitter = suspect.pattern == "jitter"
        squared = self._jitter(suspect, steps) if is_jitter else Effect.shared_square(self._motion.products(shares))
        lever = 1.0
        if suspect.pattern == "shared" and (is_claimed or squared.z_score > HINT):
            lever = self._lever(suspect, shares.sum(axis=0), forces[:size].sum(axis=1))
        return ScoreTest(
            Effect(squared.size * lever**2, squared.error * lever**2),
            lever * self._motion.rms(shares - shares.mean(axis=0)),
            lever * gain,
            self._bias(suspect),
            source.bias.most,
            source.can_refute,
            _SHORTFALLS[suspect.pattern],
            lever,
        )

    def _bias(self, suspect: Suspect) -> float:
        bias, kind = self._gradients.bias, KINDS[suspect.name]
        # What the object's shifts leave of the detector's is a change of scale.
        is_scale = suspect.name == "detector_shift" and any(group.name == "object_shift" for group in self._scan.groups)
        if suspect.pattern == "bending" or is_scale:
            return np.inf
        if suspect.pattern == "jitter":
            return bias.jitter
        return bias.angles if kind.per_view and kind.is_angle else bias.most

    def _lever(self, suspect: Suspect, step: np.ndarray, force: np.ndarray) -> float:
        """How many times further than this `step` its `force` takes the geometry, once the object follows."""
        source = self._gradients
        if source.follow is None:
            return 1.0
        basis = self._widest.embedding(suspect.unknowns)
        parameters = suspect.unknowns.embedding(self._scan) @ source.parameters
        followed = source.follow(suspect.unknowns.of_views(source.sample.chosen), parameters, basis.T @ force)
        lever = self._motion.rms(basis @ followed) / max(self._motion.rms(step), 1e-30)
        # A fault that the object follows almost wholly only deforms it, and the least bias would pass for much of it.
        return lever if 1 < lever < 20 else 1.0

    def _solver(self, unknowns: Unknowns, width: np.ndarray) -> _Solver:
        """From rows of gradients to the steps that they cause, beyond what the free unknowns would do by themselves."""
        steps = self._expansion.solver_within(self._widest.embedding(unknowns), width)
        return lambda gradients: steps(gradients) - self._own_steps(gradients)

    def _jitter(self, suspect: Suspect, free_steps: _Solver) -> Effect:
        """A variance component (Rao, 1971), from how far each view's step strays from its neighbours'.

        A bias changes slowly with the angle, and so drops out. A narrow prior lets the views and components that the
        data hold best count most, and a jitter of known size shows by how much all this shrinks the steps.
        """
        unknowns, size = suspect.unknowns, self._widest.size
        is_own = unknowns.mask(*(np.r_[group.span] for group in unknowns.groups if group.name == suspect.name))
        signs = is_own * np.random.default_rng(0).choice([-1, 1], (4, unknowns.size))
        known = self._widest.embedding(unknowns) @ signs.T
        pulls = (self._expansion.hessian[:, :size] @ known).T
        held_steps = self._solver(unknowns, np.where(is_own, TOLERANCE, unknowns.prior_width()))
        shrunk, shares = (
            second_differences(self._widest, held_steps(gradients)[:, :size], self._views)
            for gradients in (pulls, self._expansion.gradients)
        )
        shares *= self._motion.rms(free_steps(pulls)[:, :size]) / max(self._motion.rms(shrunk), 1e-30)
        by_region = Effect.shared_square(self._motion.products(shares))
        # Either error takes an uneven spread of the fault for noise, the one over regions and the other over views.
        forces = (self._motion.metric @ shares.T).T / len(self._views)
        agreed = shares.sum(axis=0) * forces.sum(axis=0) - np.sum(shares * forces, axis=0)
        by_run = Effect.mean(REGIONS * np.bincount(self._runs, agreed, REGIONS))
        return Effect(by_region.size, min(by_region.error, by_run.error))
