"""The least-squares problem in volume and geometry together, for any kind of measurement."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geograd.arrays import Array, like, namespace, to_host
from geograd.calibration.lbfgs import descend
from geograd.calibration.volume_terms import VolumeTerms

_DAMPING = 1e-6


class Jacobian(Protocol):
    """The derivatives of the modelled data in the geometry's unknowns."""

    def push(self, step: np.ndarray) -> Array: ...
    def pull(self, data: Array) -> np.ndarray: ...
    def curvature(self) -> sparse.csc_array: ...


class Measurement(Protocol):
    """Data with their model, near some geometry. A `step` is a change of the unknowns from there."""

    data: Array

    def weigh(self, residual: Array) -> Array: ...
    def project(self, volume: Array, step: np.ndarray) -> Array: ...
    def linearize(self, volume: Array, step: np.ndarray) -> tuple[Array, Jacobian]: ...
    def backproject(self, data: Array, step: np.ndarray) -> Array: ...


def inner(a: Array, b: Array) -> float:
    return float((a * b).sum(dtype=np.float64))


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal distributions of the unknowns about the starting geometry."""

    point: np.ndarray  # where the unknowns are now
    width: np.ndarray  # standard deviations; infinite for the volume's pose
    noise: float  # the variance of the weighted data, which sets the prior's weight

    @property
    def stiffness(self) -> np.ndarray:
        return self.noise / self.width**2


class JointProblem:
    """Half the weighted squared residual, the volume's penalty, and the geometry's prior.

    Without `terms` the volume is known, and stays as it is. The optimizer sees one float32
    vector: the volume in units that give it curvature one, then the step of the unknowns.
    """

    def __init__(self, measurement: Measurement, volume: Array, terms: VolumeTerms | None) -> None:
        self.measurement, self.volume, self.terms = measurement, volume, terms
        self._unit = 1.0 if terms is None else terms.curvature**-0.5
        self._count = 0 if terms is None else int(volume.size)

    def fit_volume(self, step: np.ndarray, iterations: int) -> float:
        """Improve the volume with the geometry held at `step`; return the loss."""

        def evaluate(point: Array) -> tuple[float, Array]:
            volume = self._volume_at(point)
            return self._loss(volume, step, self.measurement.project(volume, step))[:2]

        start = self._join(self.volume / self._unit, np.zeros(0))
        *_, (point, loss) = descend(evaluate, self._scale_volume, start, iterations if self._count else 0)
        self.volume = self._volume_at(point)
        return loss

    def fit_both(
        self, prior: Prior, curvature: sparse.csc_array, iterations: int
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Improve volume and geometry; yield the step of the unknowns and the data's share of the loss."""

        def evaluate(point: Array) -> tuple[float, Array]:
            volume, step = self._volume_at(point), self._step_at(point)
            values, jacobian = self.measurement.linearize(volume, step)
            loss, gradient, weighted = self._loss(volume, step, values)
            pull = jacobian.pull(weighted) + prior.stiffness * (prior.point + step)
            return loss + penalty(step), self._join(gradient, pull)

        def penalty(step: np.ndarray) -> float:
            return 0.5 * float(prior.stiffness @ (prior.point + step) ** 2)

        start = self._join(self.volume / self._unit, np.zeros_like(prior.point))
        for point, loss in descend(evaluate, self._preconditioner(prior, curvature), start, iterations):
            self.volume, step = self._volume_at(point), self._step_at(point)
            yield step, loss - penalty(step)

    def respond(
        self, jacobian: Jacobian, prior: Prior, curvature: sparse.csc_array, weighted: Array | None, force: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Array]]:
        """How the solution moves under a `weighted` change of the data and a `force` on the unknowns.

        Conjugate gradients on the linearized problem, in which the volume follows. Each iteration
        yields the change of the unknowns and of the modelled data.
        """
        measurement, xp, still = self.measurement, namespace(self.volume), np.zeros_like(force)
        precondition = self._preconditioner(prior, curvature)

        def pull(weighted: Array) -> Array:
            volume = measurement.backproject(weighted, still) * self._unit if self._count else self.volume
            return self._join(volume, jacobian.pull(weighted))

        remainder = self._join(xp.zeros_like(self.volume), force)
        if weighted is not None:
            remainder = remainder + pull(weighted)
        direction = precondition(remainder)
        size, change, modelled = inner(remainder, direction), still, xp.zeros_like(measurement.data)
        while size > 0:
            step, scaled = self._step_at(direction), self._volume_at(direction) / self._unit
            image = jacobian.push(step)
            if self.terms is not None:
                image = image + measurement.project(scaled * self._unit, still)
                scaled = self.terms.penalty_times(scaled, self.volume)
            product = pull(measurement.weigh(image)) + self._join(scaled, prior.stiffness * step)
            bend = inner(direction, product)
            if not bend > 0:
                return
            change, modelled = change + size / bend * step, modelled + size / bend * image
            yield change, modelled
            remainder = remainder - size / bend * product
            scaled_remainder = precondition(remainder)
            size, previous = inner(remainder, scaled_remainder), size
            direction = scaled_remainder + size / previous * direction

    def _loss(self, volume: Array, step: np.ndarray, values: Array) -> tuple[float, Array, Array]:
        """The loss without the prior, its gradient in the scaled volume, and the weighted residual."""
        residual = values - self.measurement.data
        weighted = self.measurement.weigh(residual)
        loss = 0.5 * inner(residual, weighted)
        if self.terms is None:
            return loss, volume.reshape(-1)[:0], weighted
        scaled = volume / self._unit
        pull = self.terms.penalty_times(scaled, volume)
        gradient = self.measurement.backproject(weighted, step) * self._unit + pull
        return loss + 0.5 * inner(scaled, pull), gradient.reshape(-1), weighted

    def _preconditioner(self, prior: Prior, curvature: sparse.csc_array) -> Callable[[Array], Array]:
        solve = geometry_solver(prior, curvature)
        return lambda gradient: self._join(self._scale_volume(gradient), solve(self._step_at(gradient)))

    def _scale_volume(self, gradient: Array) -> Array:
        part = gradient[: self._count]
        return part if self.terms is None else self.terms.precondition(part.reshape(self.volume.shape)).reshape(-1)

    def _join(self, volume: Array, step: np.ndarray) -> Array:
        parts = [volume.reshape(-1)[: self._count], like(step.astype(np.float32), volume)]
        return namespace(volume).concatenate(parts)

    def _volume_at(self, point: Array) -> Array:
        return point[: self._count].reshape(self.volume.shape) * self._unit if self._count else self.volume

    def _step_at(self, point: Array) -> np.ndarray:
        return to_host(point[self._count :]).astype(np.float64)


def geometry_solver(prior: Prior, curvature: sparse.csc_array) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with the geometry's curvature at a fixed volume, prior included."""
    diagonal = curvature.diagonal()
    # The pose is damped least, so that it takes whatever it can do as well as a parameter.
    damping = _DAMPING * np.where(np.isinf(prior.width), 0.01, 1) * (diagonal + 1e-6 * diagonal.max()) + 1e-30
    return factorize(curvature, prior.stiffness + damping)


def factorize(matrix: sparse.csc_array, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with their sum, which is positive definite. Without pivoting, the shared unknowns cause no fill."""
    total = sparse.csc_array(matrix + sparse.diags_array(diagonal))
    return splu(total, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
