"""Standard errors, with the volume free to follow the geometry.

They have three parts: the residual's own scatter carried through the solution, what the prior
leaves open, and the grid's coarseness, which is judged from the change between the last two levels.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from geograd.arrays import like, to_host
from geograd.calibration.joint.problem import JointProblem, Linearization, Prior, geometry_solver
from geograd.numerics.linear_algebra import rms

_ITERATIONS = 16
_MOST_EXACT = 10  # shared unknowns that get a solve each; beyond that, all are resampled
# The residual's variance is short of the noise's by what the volume, and per-view parameters, have fitted.
_ABSORBED = 1.5
_ABSORBED_PER_VIEW = 1.8
_PATCH = 4  # pixels, over which the blur makes errors alike
_LIKENESS = 0.95  # the share of a change in the image that counts as undoing it
# The shares of the last change between levels that are taken as still to come.
_SHARED_SHARE = 0.1
_PER_VIEW_SHARE = 0.3
_LEAST_SPREAD = 0.5  # of the prior's width: what the prior pulled in does not show in the values' spread
_SHARED_DRAWS = 12
_PER_VIEW_DRAWS = 2  # each costs a solve, and the views of a set pool them
_PRIOR_DRAWS = 32  # these cost next to nothing
_MOST_SHAPE = 10  # times the set's variance, for a view that the data hardly hold
_SETTLED = 0.9  # of a response, reached three iterations earlier
_FIXED_SHARE = 0.25  # of a fixed pattern's score, most of which the ring discount has already removed


def standard_errors(
    problem: JointProblem, here: Linearization, sets: Sequence[np.ndarray], level_change: np.ndarray
) -> np.ndarray:
    """One per unknown. `sets` lists the per-view unknowns; the volume's pose gets zero."""
    rng = np.random.default_rng(0)
    is_pose = np.isinf(here.prior.width)
    per_view = np.zeros(len(level_change), bool)
    spread = np.where(is_pose, 0, here.prior.width)
    for members in sets:
        per_view[members] = True
        spread[members] = max(rms(here.prior.point[members]), _LEAST_SPREAD * spread[members[0]])
    shared = np.flatnonzero(~is_pose & ~per_view)
    variance = np.zeros(len(spread))

    if len(shared) <= _MOST_EXACT:
        variance[shared] = [_variance_of(index, problem, here, spread) for index in shared.tolist()]
    else:
        forces = here.prior.stiffness * spread * rng.normal(size=(_SHARED_DRAWS, len(spread)))
        variance[shared] = np.mean([_resample(problem, here, force, rng)[shared] ** 2 for force in forces], axis=0)
    variance[shared] += (_SHARED_SHARE * level_change[shared]) ** 2

    if sets:
        variance[per_view] = _per_view_variance(problem, here, sets, spread, level_change)[per_view]
    return np.sqrt(variance)


def _per_view_variance(
    problem: JointProblem, here: Linearization, sets: Sequence[np.ndarray], spread: np.ndarray, level_change: np.ndarray
) -> np.ndarray:
    rng = np.random.default_rng(1)
    local = np.concatenate(sets)
    stiffness = here.prior.stiffness[local]
    block = sparse.csc_array(here.curvature[local][:, local])
    alone = geometry_solver(Prior(here.prior.point[local], here.prior.width[local], here.prior.noise), block)
    conventional = _mimicked(here.curvature, local, alone)

    def relative(change: np.ndarray) -> np.ndarray:
        """What the pose or a shared parameter can mimic is a matter of convention, and no error of one view."""
        result = np.zeros(len(change))
        result[local] = change[local] - conventional @ (conventional.T @ change[local])
        return result

    draws = []
    for _ in range(_PER_VIEW_DRAWS):
        force = relative(here.prior.stiffness * spread * rng.normal(size=len(spread)))
        change = _resample(problem, here, force, rng)
        change[local] -= alone(force[local])  # this part is cheap, so it is averaged better below
        draws.append(relative(change))
    variance = np.zeros(len(spread))
    slack = 1 / (here.curvature.diagonal() + here.prior.stiffness + 1e-300)
    variance[local] = np.mean(
        [alone(force) ** 2 for force in stiffness * spread[local] * rng.normal(size=(_PRIOR_DRAWS, len(local)))], axis=0
    )
    for members in sets:
        # Two draws say little about one view, so the set shares their variance, by each view's curvature.
        shape = np.minimum(0.5 + 0.5 * slack[members] / np.median(slack[members]), _MOST_SHAPE)
        pooled = np.mean([draw[members] ** 2 / shape for draw in draws])
        variance[members] += shape * pooled + (_PER_VIEW_SHARE * rms(relative(level_change)[members])) ** 2
    return variance


def _mimicked(curvature: sparse.csc_array, local: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """An orthonormal basis of the per-view changes that the other unknowns can nearly undo."""
    others = np.setdiff1d(np.flatnonzero(curvature.diagonal() > 0), local)
    if not others.size:
        return np.zeros((len(local), 0))
    sizes, axes = np.linalg.eigh(curvature[others][:, others].toarray())
    whitening = (axes / np.sqrt(np.maximum(sizes, 1e-300)))[:, sizes > 1e-4 * sizes.max()]
    coupling = curvature[local][:, others].toarray() @ whitening
    imitations = solve(coupling)
    likeness, mixes = np.linalg.eigh(coupling.T @ imitations)
    return np.linalg.qr(imitations @ mixes[:, likeness > _LIKENESS])[0]


def _variance_of(index: int, problem: JointProblem, here: Linearization, spread: np.ndarray) -> float:
    """The sandwich estimate for one unknown, from its sensitivity to each datum."""
    history = [0.0]
    force = np.zeros(len(spread))
    force[index] = 1
    change = force * 0
    modelled = here.residual * 0
    for change, modelled in problem.respond(here.jacobian, here.prior, here.curvature, None, force):  # noqa: B007
        history.append(change[index])
        if len(history) > _ITERATIONS or (len(history) > 4 and history[-4] > _SETTLED * history[-1]):
            break
    scores = to_host(problem.measurement.weigh(modelled) * here.residual).astype(float)
    by_patch, fixed = (
        float(np.sum(np.bincount(_patches(part.shape).ravel(), part.ravel()) ** 2))
        for part in (scores, scores.sum(axis=0, keepdims=True))
    )
    # Noise scatters alike by patch and by view, while the grid's own error largely cancels within a view.
    # A fault of the detector is the same in every view, so its scores add up before they are squared.
    scatter = min(by_patch, float(np.sum(scores.reshape(len(scores), -1).sum(axis=1) ** 2)))
    return max(_ABSORBED * scatter, _FIXED_SHARE * fixed) + float(np.sum((here.prior.stiffness * spread * change) ** 2))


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
