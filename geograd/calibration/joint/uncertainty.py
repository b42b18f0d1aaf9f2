"""How far the residual and the prior could move a joint fit, with the volume free to follow the geometry."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geograd.arrays import Array, like, to_host
from geograd.calibration.joint.problem import JointProblem, Linearization, Prior, geometry_solver
from geograd.numerics.effect import REGIONS
from geograd.numerics.linear_algebra import rms

_ITERATIONS = 16
_SETTLED = 0.9  # of a response, reached three iterations earlier
_MOST_EXACT = 10  # shared unknowns that get a solve each; beyond that, all are resampled
_ABSORBED = 1.7  # the residual's variance is short of the noise's by what the fit has taken up
_PATCH = 4  # pixels, over which the blur makes errors alike
_DRAWS = 2  # each costs a solve, and the views of a set pool them
_STILL_TO_COME = 0.3  # of the last change between levels


def covariance_root(
    problem: JointProblem,
    here: Linearization,
    sets: Sequence[np.ndarray],
    level_change: np.ndarray,
    widening: float = 1,
) -> np.ndarray:
    """Rows whose outer products add up to the covariance. `sets` lists the per-view unknowns.

    `widening` multiplies the errors of the shared ones.
    """
    rng = np.random.default_rng(0)
    prior = here.prior
    is_local = np.isin(np.arange(len(level_change)), np.concatenate([[], *sets]))
    gradients = prior_gradients(prior, sets, rng)
    shared = np.flatnonzero(np.isfinite(prior.width) & ~is_local)
    exact = shared if len(shared) <= _MOST_EXACT else np.zeros(0, int)
    rows = [_STILL_TO_COME * level_change[None]]

    # The rest of the variance is that with the exact unknowns held.
    held = replace(prior, width=np.where(np.isin(np.arange(len(level_change)), exact), 1e-9, prior.width))
    alone = geometry_solver(held, here.hessian)
    if exact.size:
        influences = [_influences(index, problem, here, gradients) for index in exact.tolist()]
        # A row for each view would make the cost quadratic. The triangular factor has the same covariance.
        triangle = np.linalg.qr(np.transpose(influences)).R
        moves = np.zeros((len(triangle), len(level_change)))
        moves[:, exact] = widening * triangle
        rows.append(moves - alone(here.hessian @ moves.T).T)
    if len(exact) < len(shared) or sets:
        count = _DRAWS if len(exact) == len(shared) else REGIONS
        gradients[:, exact] = 0
        # The prior's direct effect costs no solve, so it is averaged over more draws.
        draws = [
            _resample(problem, replace(here, prior=held), gradient, rng) - alone(gradient)
            for gradient in gradients[:count]
        ]
        rows += [np.array(draws) / np.sqrt(count), alone(gradients.T).T / np.sqrt(len(gradients))]
    return np.vstack(rows)


def prior_gradients(prior: Prior, sets: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Random ones, as rows, with which the prior could draw the unknowns away from the truth."""
    spread = np.where(np.isinf(prior.width), 0, prior.width)
    for members in sets:  # what the prior has shrunk does not show in the values' spread
        spread[members] = max(rms(prior.parameters[members]), spread[members[0]] / 2)
    return prior.precision * spread * rng.choice([-1, 1], (REGIONS, len(spread)))


def with_random_signs(weighted: Array, rng: np.random.Generator) -> Array:
    """Another residual that the same scan might have left: each patch's sign is drawn anew."""
    patches = _patches(weighted.shape)
    signs = (np.sqrt(_ABSORBED) * rng.choice([-1, 1], patches.max() + 1)).astype(np.float32)[patches]
    return weighted * like(signs, weighted)


def _influences(index: int, problem: JointProblem, here: Linearization, gradients: np.ndarray) -> np.ndarray:
    """How far one unknown is moved by each view's residual, by each tile's, and by each of the prior's `gradients`."""
    change, modelled = settled_response(problem, here, index)
    scores = to_host(problem.measurement.weigh(modelled) * here.residual).astype(float)
    by_view = scores.reshape(len(scores), -1).sum(axis=1)
    # A fault of the detector is the same in every view. Most of it has been discounted as rings.
    fixed = scores.sum(axis=0, keepdims=True)
    by_tile = np.bincount(_patches(fixed.shape).ravel(), fixed.ravel())
    return np.concatenate([np.sqrt(_ABSORBED) * by_view, by_tile / 3, gradients @ change / np.sqrt(len(gradients))])


def _resample(problem: JointProblem, here: Linearization, gradient: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The solution's change under the residual with random signs, and a `gradient` of the prior's."""
    weighted = with_random_signs(problem.measurement.weigh(here.residual), rng)
    responses = problem.respond(here.jacobian, here.prior, here.hessian, weighted, gradient)
    changes = [change for change, _ in itertools.islice(responses, _ITERATIONS)]
    return changes[-1] if changes else gradient * 0


def settled_response(problem: JointProblem, here: Linearization, index: int) -> tuple[np.ndarray, Array]:
    """The change of the unknowns and of the modelled data, under a unit gradient in one unknown."""
    history = [0.0]
    unit = np.eye(1, len(here.prior.width), index)[0]
    change = unit * 0
    modelled = here.residual * 0
    for change, modelled in problem.respond(here.jacobian, here.prior, here.hessian, None, unit):  # noqa: B007
        history.append(change[index])
        if len(history) > _ITERATIONS or (len(history) > 4 and history[-4] > _SETTLED * history[-1]):
            break
    return change, modelled


def _patches(shape: tuple[int, ...]) -> np.ndarray:
    """Numbers the groups of data whose errors count as independent: squares of a view, or single lines."""
    indices = [np.arange(count) // (_PATCH if axis else 1) for axis, count in enumerate(shape)]
    return np.ravel_multi_index(np.ix_(*indices), [index[-1] + 1 for index in indices])
