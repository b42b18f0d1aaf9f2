"""Preconditioned L-BFGS on either array library. SciPy's takes neither a preconditioner nor CuPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from geograd.arrays import Array, like, namespace, to_host

_MEMORY = 30  # steps; about as many as one call takes, so little is forgotten
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_BACKTRACKS = 6
_SHORTEST, _LONGEST = 0.1, 0.5  # of the failed step: the usual safeguards on a parabolic backtrack
_FIRST_SCALE = 0.5  # of the preconditioned gradient, since preconditioners tend to underrate the curvature


def descend(
    evaluate: Callable[[Array], tuple[float, Array]],
    precondition: Callable[[Array], Array],
    point: Array,
    iterations: int,
) -> Iterator[tuple[Array, float]]:
    """Yield each accepted point with its loss, starting with `point`, until no step lowers the loss."""
    history = _History(point, min(_MEMORY, iterations))
    loss, gradient = evaluate(point)
    yield point, loss
    for _ in range(iterations):
        direction = history.direction(gradient, precondition)
        slope = float(gradient @ direction)
        length = 1.0
        if not slope < 0:
            return
        for _ in range(_BACKTRACKS):
            trial = point + length * direction
            trial_loss, trial_gradient = evaluate(trial)
            if trial_loss <= loss + _SUFFICIENT_DECREASE * length * slope:
                break
            parabola = -slope * length / (2 * (trial_loss - loss - slope * length))
            length *= min(parabola, _LONGEST) if parabola > _SHORTEST else _SHORTEST
        else:
            return
        history.add(trial - point, trial_gradient - gradient, precondition)
        point, loss, gradient = trial, trial_loss, trial_gradient
        yield point, loss


class _History:
    """Recent steps and gradient changes as matrix rows, so that the two-loop recursion is four products."""

    def __init__(self, point: Array, size: int) -> None:
        xp = namespace(point)
        self.steps, self.changes = (xp.zeros((size, point.size), np.float32) for _ in range(2))
        self.products = np.zeros((size, size))
        self.rows: list[int] = []  # oldest first
        self.scale = _FIRST_SCALE

    def add(self, step: Array, change: Array, precondition: Callable[[Array], Array]) -> None:
        curvature = float(step @ change)
        if not curvature > 0:
            return
        row = self.rows.pop(0) if len(self.rows) == len(self.products) else len(self.rows)
        self.rows.append(row)
        self.steps[row], self.changes[row] = step, change
        self.products[:, row] = to_host(self.steps @ change)
        self.scale = curvature / float(change @ precondition(change))

    def direction(self, gradient: Array, precondition: Callable[[Array], Array]) -> Array:
        if not self.rows:
            return -self.scale * precondition(gradient)
        upper = np.triu(self.products[np.ix_(self.rows, self.rows)])
        first = solve_triangular(upper, to_host(self.steps @ gradient)[self.rows])
        guess = self.scale * precondition(gradient - self._combine(first, self.changes))
        second = solve_triangular(upper, np.diag(upper) * first - to_host(self.changes @ guess)[self.rows], trans="T")
        return -(guess + self._combine(second, self.steps))

    def _combine(self, amounts: np.ndarray, matrix: Array) -> Array:
        weights = np.zeros(len(self.products), np.float32)
        weights[self.rows] = amounts
        return like(weights, matrix) @ matrix
