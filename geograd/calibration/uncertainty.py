"""Standard errors, with the volume free to follow the geometry.

They have three parts: the residual's own scatter carried through the solution, what the prior
leaves open, and the grid's coarseness, which is judged from the change between the last two levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geograd.arrays import Array, like, to_host
from geograd.calibration.joint import Jacobian, JointProblem, Prior, geometry_solver

_ITERATIONS = 20
_MOST_EXACT = 10  # shared unknowns that get a solve each; beyond that, all are resampled
_ABSORBED = 1.5  # the residual's variance is short of the noise's by what the volume has fitted
_LEVEL_SHARE = 0.3  # of the last change between levels, taken as still to come


@dataclass(frozen=True, eq=False)
class Linearization:
    residual: Array
    jacobian: Jacobian
    curvature: sparse.csc_array
    prior: Prior


def standard_errors(
    problem: JointProblem, here: Linearization, sets: Sequence[np.ndarray], level_change: np.ndarray
) -> np.ndarray:
    """One per unknown. `sets` lists the per-view unknowns; the volume's pose gets zero."""
    rng = np.random.default_rng(0)
    is_pose, per_view = np.isinf(here.prior.width), np.zeros(len(level_change), bool)
    spread = np.where(is_pose, 0, here.prior.width)
    for members in sets:
        per_view[members] = True
        spread[members] = max(_rms(here.prior.point[members]), 0.5 * spread[members[0]])
    shared = np.flatnonzero(~is_pose & ~per_view)
    variance = np.zeros(len(spread))

    if len(shared) <= _MOST_EXACT:
        variance[shared] = [_variance_of(index, problem, here, spread) for index in shared]
    else:
        variance[shared] = np.mean([_resample(problem, here, spread, rng)[0] ** 2 for _ in range(12)], axis=0)[shared]
    variance[shared] += (_LEVEL_SHARE * level_change[shared]) ** 2

    if sets:
        # What the pose or a shared parameter can mimic is a matter of convention, and no error of one view.
        solve = geometry_solver(here.prior, here.curvature)
        draws = [change - solve(force) for change, force in (_resample(problem, here, spread, rng) for _ in range(2))]
        stiffness = np.where(per_view, here.prior.stiffness, 1e6 * here.curvature.diagonal().max())
        alone = geometry_solver(replace(here.prior, width=np.sqrt(here.prior.noise / stiffness)), here.curvature)
        forces = per_view * stiffness * spread * rng.normal(size=(32, len(spread)))
        left_open = np.mean([alone(force) ** 2 for force in forces], axis=0)
        slack = 1 / (here.curvature.diagonal() + stiffness)
        for members in sets:
            # Two draws say little about one view, so the set shares their variance, by each view's curvature.
            shape = np.minimum(0.5 + 0.5 * slack[members] / np.median(slack[members]), 10)
            pooled = np.mean([draw[members] ** 2 / shape for draw in draws])
            unsettled = (_LEVEL_SHARE * np.std(level_change[members])) ** 2
            variance[members] = shape * pooled + unsettled + left_open[members]
    return np.sqrt(variance)


def _variance_of(index: int, problem: JointProblem, here: Linearization, spread: np.ndarray) -> float:
    """The sandwich estimate for one unknown, from its sensitivity to each datum."""
    force, history = np.zeros(len(spread)), [0.0]
    force[index] = 1
    change, modelled = force * 0, here.residual * 0
    for change, modelled in problem.respond(here.jacobian, here.prior, here.curvature, None, force):  # noqa: B007
        history.append(change[index])
        if len(history) > _ITERATIONS or (len(history) > 4 and history[-4] > 0.9 * history[-1]):
            break
    scores = to_host(problem.measurement.weigh(modelled) * here.residual).astype(float)
    # Errors may be common to a view, a row or a column. The grouping with the most scatter counts.
    groups = [np.moveaxis(scores, axis, 0).reshape(count, -1).sum(axis=1) for axis, count in enumerate(scores.shape)]
    scatter = max(float(np.sum((sums - sums.mean()) ** 2)) for sums in groups)
    return _ABSORBED * scatter + float(np.sum((here.prior.stiffness * spread * change) ** 2))


def _resample(
    problem: JointProblem, here: Linearization, spread: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The solution's change under the residual with each view's sign drawn anew, and a draw from the prior."""
    shape = (len(here.residual),) + (1,) * (here.residual.ndim - 1)
    signs = (rng.choice([-1, 1], shape) * np.sqrt(_ABSORBED)).astype(np.float32)
    force = here.prior.stiffness * spread * rng.normal(size=len(spread))
    responses = problem.respond(
        here.jacobian, here.prior, here.curvature, here.residual * like(signs, here.residual), force
    )
    change = force * 0
    for _, (change, _) in zip(range(_ITERATIONS), responses, strict=False):  # noqa: B007
        pass
    return change, force


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
