"""Preconditioned L-BFGS on either array library. SciPy's takes neither a preconditioner nor CuPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from geograd.arrays import Array, like, namespace, to_host
from geograd.numerics.linear_algebra import Parts

USUAL_MEMORY = 30  # steps; about as many as one call takes, so little is forgotten
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_BACKTRACKS = 6
_SHORTEST, _LONGEST = 0.1, 0.5  # of the failed step: the usual safeguards on a parabolic backtrack
_FIRST_SCALE = 0.5  # of the preconditioned gradient, since preconditioners tend to underrate the curvature


def descend(
    evaluate: Callable[[Parts], tuple[float, Parts]],
    precondition: Callable[[Parts], Parts],
    point: Parts,
    iterations: int,
    memory: int = USUAL_MEMORY,
) -> Iterator[tuple[Parts, float]]:
    """Yield each accepted point with its loss, starting with `point`, until no step lowers the loss.

    `precondition` must be linear.
    """
    history = _History(point, min(memory, iterations))
    loss, gradient = evaluate(point)
    yield point, loss
    step = None
    for _ in range(iterations):
        history.add(step, gradient, precondition(gradient))
        amounts, slope = history.direction()
        length = 1.0
        if not slope < 0:
            return
        for _ in range(_BACKTRACKS):
            step = history.combine(length * amounts)
            trial = [here + move for here, move in zip(point, step, strict=True)]
            trial_loss, gradient = evaluate(trial)
            if trial_loss <= loss + _SUFFICIENT_DECREASE * length * slope:
                break
            parabola = -slope * length / (2 * (trial_loss - loss - slope * length))
            length *= min(parabola, _LONGEST) if parabola > _SHORTEST else _SHORTEST
        else:
            return
        point, loss = trial, trial_loss
        yield point, loss


class _History:
    """The vectors that a direction is made of, and on the host their inner products, for the two-loop recursion.

    An iteration thus passes over the vectors twice, and waits for a GPU once. Row 0 of a basis is the
    preconditioned gradient. After it, each step is followed by its change of that.
    """

    def __init__(self, point: Parts, size: int) -> None:
        slots = size + 1  # one to spare, for a step that may not be kept
        self._shapes = [part.shape for part in point]
        self._bases = [namespace(part).zeros((1 + 2 * slots, part.size), part.dtype) for part in point]
        self._latest = [namespace(part).zeros((2, part.size), part.dtype) for part in point]  # gradient and change
        self._used = 1
        self._kept: list[int] = []  # the rows of the steps, oldest first
        self._spare = list(range(1, 2 * slots, 2))
        self._with_gradient = np.zeros(1)
        self._with_change = np.zeros((1 + 2 * slots, 1 + 2 * slots))  # [row, the step that made the change]
        self._scale = _FIRST_SCALE

    def add(self, step: Parts | None, gradient: Parts, preconditioned: Parts) -> None:
        row = self._spare[0]
        self._used = max(self._used, 0 if step is None else row + 2)
        products = np.zeros((self._used, 2))
        for index, (basis, latest) in enumerate(zip(self._bases, self._latest, strict=True)):
            if step is not None:
                basis[row] = step[index].ravel()
                _subtract(preconditioned[index], basis[0], basis[row + 1])
                _subtract(gradient[index], latest[0], latest[1])
            basis[0], latest[0] = preconditioned[index].ravel(), gradient[index].ravel()
            products += to_host(basis[: self._used] @ latest.T)
        self._with_gradient, with_change = products.T
        if step is not None and with_change[row] > 0 and with_change[row + 1] > 0:
            self._with_change[: self._used, row] = with_change
            self._with_change[row + 1, 1 : self._used : 2] = with_change[2::2]  # the preconditioner is symmetric
            self._scale = with_change[row] / with_change[row + 1]
            self._kept.append(self._spare.pop(0))
            if not self._spare:
                self._spare.append(self._kept.pop(0))

    def direction(self) -> tuple[np.ndarray, float]:
        """As amounts of the basis's rows; and the slope along it."""
        amounts = np.zeros(self._used)
        amounts[0] = -self._scale
        if self._kept:
            steps = np.array(self._kept)
            changes = steps + 1
            upper = np.triu(self._with_change[np.ix_(steps, steps)])
            first = solve_triangular(upper, self._with_gradient[steps])
            guess = self._scale * (self._with_gradient[changes] - self._with_change[np.ix_(changes, steps)] @ first)
            amounts[changes] = self._scale * first
            amounts[steps] = -solve_triangular(upper, np.diag(upper) * first - guess, trans="T")
        return amounts, float(amounts @ self._with_gradient)

    def combine(self, amounts: np.ndarray) -> Parts:
        return [
            (like(amounts.astype(basis.dtype), basis) @ basis[: self._used]).reshape(shape)
            for basis, shape in zip(self._bases, self._shapes, strict=True)
        ]


def _subtract(new: Array, old: Array, out: Array) -> None:
    namespace(out).subtract(new.ravel(), old, out=out)
