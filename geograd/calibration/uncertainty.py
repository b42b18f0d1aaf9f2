"""Standard errors, with the volume free to follow the geometry.

They have three parts: the residual's own scatter carried through the solution, what the prior
leaves open, and the grid's coarseness, which is judged from the change between the last two levels.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geograd.arrays import Array, like, to_host
from geograd.calibration.joint import Jacobian, JointProblem, Prior, geometry_solver

_ITERATIONS = 16
_MOST_EXACT = 10  # shared unknowns that get a solve each; beyond that, all are resampled
# The residual's variance is short of the noise's by what the volume, and per-view parameters, have fitted.
_ABSORBED, _ABSORBED_PER_VIEW = 1.5, 1.8
_PATCH = 4  # pixels, over which the blur makes errors alike
_LIKENESS = 0.95  # the share of a change in the image that counts as undoing it
# The shares of the last change between levels that are taken as still to come.
_SHARED_SHARE, _PER_VIEW_SHARE = 0.1, 0.3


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
        variance[shared] = [_variance_of(index, problem, here, spread) for index in shared.tolist()]
    else:
        forces = here.prior.stiffness * spread * rng.normal(size=(12, len(spread)))
        variance[shared] = np.mean([_resample(problem, here, force, rng)[shared] ** 2 for force in forces], axis=0)
    variance[shared] += (_SHARED_SHARE * level_change[shared]) ** 2

    if sets:
        variance[per_view] = _per_view_variance(problem, here, sets, spread, level_change)[per_view]
    return np.sqrt(variance)


def _per_view_variance(
    problem: JointProblem, here: Linearization, sets: Sequence[np.ndarray], spread: np.ndarray, level_change: np.ndarray
) -> np.ndarray:
    rng, own = np.random.default_rng(1), np.concatenate(sets)
    stiffness, block = here.prior.stiffness[own], sparse.csc_array(here.curvature[own][:, own])
    alone = geometry_solver(Prior(here.prior.point[own], here.prior.width[own], here.prior.noise), block)
    conventional = _mimicked(here.curvature, own, alone)

    def relative(change: np.ndarray) -> np.ndarray:
        """What the pose or a shared parameter can mimic is a matter of convention, and no error of one view."""
        result = np.zeros(len(change))
        result[own] = change[own] - conventional @ (conventional.T @ change[own])
        return result

    draws = []
    for _ in range(2):
        force = relative(here.prior.stiffness * spread * rng.normal(size=len(spread)))
        change = _resample(problem, here, force, rng)
        change[own] -= alone(force[own])  # this part is cheap, so it is averaged better below
        draws.append(relative(change))
    variance, slack = np.zeros(len(spread)), 1 / (here.curvature.diagonal() + here.prior.stiffness + 1e-300)
    variance[own] = np.mean(
        [alone(force) ** 2 for force in stiffness * spread[own] * rng.normal(size=(32, len(own)))], axis=0
    )
    for members in sets:
        # Two draws say little about one view, so the set shares their variance, by each view's curvature.
        shape = np.minimum(0.5 + 0.5 * slack[members] / np.median(slack[members]), 10)
        pooled = np.mean([draw[members] ** 2 / shape for draw in draws])
        variance[members] += shape * pooled + (_PER_VIEW_SHARE * _rms(relative(level_change)[members])) ** 2
    return variance


def _mimicked(curvature: sparse.csc_array, own: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """An orthonormal basis of the per-view changes that the other unknowns can nearly undo."""
    others = np.setdiff1d(np.flatnonzero(curvature.diagonal() > 0), own)
    if not others.size:
        return np.zeros((len(own), 0))
    sizes, axes = np.linalg.eigh(curvature[others][:, others].toarray())
    whitening = (axes / np.sqrt(np.maximum(sizes, 1e-300)))[:, sizes > 1e-4 * sizes.max()]
    coupling = curvature[own][:, others].toarray() @ whitening
    imitations = solve(coupling)
    likeness, mixes = np.linalg.eigh(coupling.T @ imitations)
    return np.linalg.qr(imitations @ mixes[:, likeness > _LIKENESS])[0]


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
    by_patch, fixed = (
        float(np.sum(np.bincount(_patches(part.shape).ravel(), part.ravel()) ** 2))
        for part in (scores, scores.sum(axis=0, keepdims=True))
    )
    # Noise scatters alike by patch and by view, while the grid's own error largely cancels within a view.
    # A fault of the detector is the same in every view, so its scores add up before they are squared.
    scatter = min(by_patch, float(np.sum(scores.reshape(len(scores), -1).sum(axis=1) ** 2)))
    return max(_ABSORBED * scatter, fixed / 4) + float(np.sum((here.prior.stiffness * spread * change) ** 2))


def _resample(problem: JointProblem, here: Linearization, force: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The solution's change under the residual with each patch's sign drawn anew, and a `force` from the prior."""
    patches = _patches(here.residual.shape)
    signs = (np.sqrt(_ABSORBED_PER_VIEW) * rng.choice([-1, 1], patches.max() + 1)).astype(np.float32)[patches]
    weighted = problem.measurement.weigh(here.residual) * like(signs, here.residual)
    responses = problem.respond(here.jacobian, here.prior, here.curvature, weighted, force)
    changes = [change for change, _ in itertools.islice(responses, _ITERATIONS)]
    return changes[-1] if changes else force * 0


def _patches(shape: tuple[int, ...]) -> np.ndarray:
    """Numbers the groups of data whose errors count as independent: squares of a view, or single lines."""
    indices = [np.arange(count) // (_PATCH if axis else 1) for axis, count in enumerate(shape)]
    return np.ravel_multi_index(np.ix_(*indices), [index[-1] + 1 for index in indices])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
