"""The least-squares problem in volume and geometry together, for any kind of measurement."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from geograd.arrays import Array, like, namespace, to_host
from geograd.calibration.joint.measurement import Jacobian, Measurement
from geograd.calibration.joint.volume_terms import VolumeTerms
from geograd.numerics.lbfgs import descend
from geograd.numerics.linear_algebra import factorize, inner

M = TypeVar("M", bound=Measurement)

_DAMPING = 1e-6  # of the curvature: keeps parameters that mimic one another solvable
_POSE_DAMPING = 0.01  # of that, so that the pose takes whatever it can do as well as a parameter


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal distributions of the unknowns about the starting geometry."""

    point: np.ndarray  # where the unknowns are now
    width: np.ndarray  # standard deviations; infinite for the volume's pose
    noise: float  # the variance of the weighted data, which sets the prior's weight

    @property
    def stiffness(self) -> np.ndarray:
        return self.noise / self.width**2


@dataclass(frozen=True, eq=False)
class Linearization:
    residual: Array
    jacobian: Jacobian
    curvature: sparse.csc_array
    prior: Prior


class JointProblem(Generic[M]):
    """Half the weighted squared residual, the volume's penalty, and the geometry's prior.

    Without `terms` the volume is known, and stays as it is. The optimizer sees one float32
    vector: the volume in units that give it curvature one, then the step of the unknowns.
    """

    def __init__(self, measurement: M, volume: Array, terms: VolumeTerms | None) -> None:
        self.measurement = measurement
        self.volume = volume
        self.terms = terms
        self._unit = 1.0 if terms is None else terms.curvature**-0.5
        self._count = 0 if terms is None else int(volume.size)

    def on(self, measurement: M) -> JointProblem[M]:
        """A problem that starts from this one's volume, and leaves it alone."""
        return JointProblem(measurement, self.volume, self.terms)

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
            volume = self._volume_at(point)
            step = self._step_at(point)
            values, jacobian = self.measurement.linearize(volume, step)
            loss, gradient, weighted = self._loss(volume, step, values)
            pull = jacobian.pull(weighted) + prior.stiffness * (prior.point + step)
            return loss + penalty(step), self._join(gradient, pull)

        def penalty(step: np.ndarray) -> float:
            return 0.5 * float(prior.stiffness @ (prior.point + step) ** 2)

        start = self._join(self.volume / self._unit, np.zeros_like(prior.point))
        for point, loss in descend(evaluate, self._preconditioner(prior, curvature), start, iterations):
            self.volume = self._volume_at(point)
            step = self._step_at(point)
            yield step, loss - penalty(step)

    def respond(
        self, jacobian: Jacobian, prior: Prior, curvature: sparse.csc_array, weighted: Array | None, force: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Array]]:
        """How the solution moves under a `weighted` change of the data and a `force` on the unknowns.

        Conjugate gradients on the linearized problem, in which the volume follows. Each iteration
        yields the change of the unknowns and of the modelled data.
        """
        measurement = self.measurement
        xp = namespace(self.volume)
        no_step = np.zeros_like(force)
        precondition = self._preconditioner(prior, curvature)

        def pull(weighted: Array) -> Array:
            volume = measurement.backproject(weighted, no_step) * self._unit if self._count else self.volume
            return self._join(volume, jacobian.pull(weighted))

        remainder = self._join(xp.zeros_like(self.volume), force)
        if weighted is not None:
            remainder = remainder + pull(weighted)
        direction = precondition(remainder)
        size = inner(remainder, direction)
        change = no_step
        modelled = xp.zeros_like(measurement.data)
        while size > 0:
            step = self._step_at(direction)
            scaled = self._volume_at(direction) / self._unit
            image = jacobian.push(step)
            if self.terms is not None:
                image = image + measurement.project(scaled * self._unit, no_step)
                scaled = self.terms.penalty_times(scaled, self.volume)
            product = pull(measurement.weigh(image)) + self._join(scaled, prior.stiffness * step)
            bend = inner(direction, product)
            if not bend > 0:
                return
            change = change + size / bend * step
            modelled = modelled + size / bend * image
            yield change, modelled
            remainder = remainder - size / bend * product
            scaled_remainder = precondition(remainder)
            previous = size
            size = inner(remainder, scaled_remainder)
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
    damping = _DAMPING * np.where(np.isinf(prior.width), _POSE_DAMPING, 1) * (diagonal + 1e-6 * diagonal.max()) + 1e-30
    return factorize(curvature, prior.stiffness + damping)
