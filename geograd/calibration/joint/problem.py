"""The least-squares problem in volume and geometry together, for any kind of measurement."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from geograd.arrays import Array, namespace
from geograd.calibration.joint.measurement import DataTerm, Jacobian, Measurement
from geograd.calibration.joint.volume_terms import VolumeTerms
from geograd.numerics.lbfgs import USUAL_MEMORY, descend
from geograd.numerics.linear_algebra import Parts, add_scaled, factorize, inner, inner_of_parts

M = TypeVar("M", bound=DataTerm)
InOneArray = TypeVar("InOneArray", bound=Measurement)

REFIT_ITERATIONS = 10  # for a volume to adapt to a geometry that is held
_CORRELATED_NOISE = 4.0  # the residual's pixels are not independent, so each says less than its variance suggests
_DAMPING = 1e-6  # of the curvature: keeps parameters that mimic one another solvable
_POSE_DAMPING = 0.01  # of that, so that the pose takes whatever it can do as well as a parameter


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal distributions of the unknowns about the starting geometry."""

    parameters: np.ndarray  # where the unknowns are now
    width: np.ndarray  # standard deviations; infinite for the volume's pose
    noise: float  # the variance of the weighted data, which sets the prior's weight

    @classmethod
    def beside(cls, mean_square: float, parameters: np.ndarray, width: np.ndarray) -> Prior:
        """For views whose weighted residual has this mean square."""
        return cls(parameters, width, max(_CORRELATED_NOISE * mean_square, 1e-14))

    @property
    def precision(self) -> np.ndarray:
        return self.noise / self.width**2


@dataclass(frozen=True, eq=False)
class Linearization:
    residual: Array
    jacobian: Jacobian
    hessian: sparse.csc_array
    prior: Prior


class JointProblem(Generic[M]):
    """Half the weighted squared residual, the volume's penalty, and the geometry's prior.

    Without `terms` the volume is known, and stays as it is. A vector of the whole problem has the step
    of the unknowns, on the host, and then the volume, if that may move.
    """

    def __init__(self, measurement: M, volume: Array, terms: VolumeTerms | None, memory: int = USUAL_MEMORY) -> None:
        self.measurement = measurement
        self.volume = volume
        self.terms = terms
        self._memory = memory  # the steps that L-BFGS keeps, at two volumes each

    def on(self, measurement: M) -> JointProblem[M]:
        """A problem that starts from this one's volume, and leaves it alone."""
        return JointProblem(measurement, self.volume, self.terms, self._memory)

    def fit_volume(self, step: np.ndarray, iterations: int) -> float:
        """Improve the volume with the geometry held at `step`; return the loss."""
        return self.volume_losses(step, iterations)[-1]

    def volume_losses(self, step: np.ndarray, iterations: int) -> list[float]:
        """Likewise, with the loss at each iteration."""

        def evaluate(moving: Parts) -> tuple[float, Parts]:
            loss, _, in_volume = self._loss(self._volume_of(moving), step, in_geometry=False)
            return loss, in_volume

        losses = []
        for moving, loss in descend(
            evaluate, self._precondition_volume, self._moving(self.volume), iterations, self._memory
        ):
            self.volume = self._volume_of(moving)
            losses.append(loss)
        return losses

    def fit_both(self, prior: Prior, hessian: sparse.csc_array, iterations: int) -> Iterator[tuple[np.ndarray, float]]:
        """Improve volume and geometry; yield the step of the unknowns and the data's share of the loss."""

        def evaluate(parameters: Parts) -> tuple[float, Parts]:
            step, *moving = parameters
            loss, in_geometry, in_volume = self._loss(self._volume_of(moving), step, in_geometry=True)
            return loss + penalty(step), [in_geometry + prior.precision * (prior.parameters + step), *in_volume]

        def penalty(step: np.ndarray) -> float:
            return 0.5 * float(prior.precision @ (prior.parameters + step) ** 2)

        start = [np.zeros_like(prior.parameters), *self._moving(self.volume)]
        for (step, *moving), loss in descend(
            evaluate, self._preconditioner(prior, hessian), start, iterations, self._memory
        ):
            self.volume = self._volume_of(moving)
            yield step, loss - penalty(step)

    def respond(
        self: JointProblem[InOneArray],
        jacobian: Jacobian,
        prior: Prior,
        hessian: sparse.csc_array,
        weighted: Array | None,
        gradient: np.ndarray,
    ) -> Iterator[tuple[np.ndarray, Array]]:
        """How the solution moves under a `weighted` change of the data and a further `gradient` in the unknowns.

        Conjugate gradients on the linearized problem, in which the volume follows. Each iteration
        yields the change of the unknowns and of the modelled data.
        """
        measurement = self.measurement
        xp = namespace(self.volume)
        no_step = np.zeros_like(gradient)
        precondition = self._preconditioner(prior, hessian)

        def adjoint(weighted: Array) -> Parts:
            return [
                jacobian.transpose_times(weighted),
                *([measurement.backproject(weighted, no_step)] if self.terms else []),
            ]

        remainder = [gradient, *self._moving(xp.zeros_like(self.volume))]
        if weighted is not None:
            remainder = add_scaled(remainder, 1, adjoint(weighted))
        direction = precondition(remainder)
        size = inner_of_parts(remainder, direction)
        change = no_step
        modelled = xp.zeros_like(measurement.data)
        while size > 0:
            step, *moving = direction
            image = jacobian.times(step)
            held_back = [prior.precision * step]
            if self.terms is not None:
                image = image + measurement.project(moving[0], no_step)
                held_back.append(self.terms.penalty_times(moving[0], self.volume))
            product = add_scaled(adjoint(measurement.weigh(image)), 1, held_back)
            bend = inner_of_parts(direction, product)
            if not bend > 0:
                return
            change = change + size / bend * step
            modelled = modelled + size / bend * image
            yield change, modelled
            remainder = add_scaled(remainder, -size / bend, product)
            scaled_remainder = precondition(remainder)
            previous = size
            size = inner_of_parts(remainder, scaled_remainder)
            direction = add_scaled(scaled_remainder, size / previous, direction)

    def _loss(self, volume: Array, step: np.ndarray, in_geometry: bool) -> tuple[float, np.ndarray | float, Parts]:
        """Without the prior; then its gradients in the geometry, and in the volume if that may move."""
        misfit = self.measurement.misfit(volume, step, in_geometry, in_volume=self.terms is not None)
        if self.terms is None:
            return misfit.loss, misfit.in_geometry, []
        of_penalty = self.terms.penalty_gradient(volume)
        return misfit.loss + 0.5 * inner(volume, of_penalty), misfit.in_geometry, [misfit.in_volume + of_penalty]

    def _preconditioner(self, prior: Prior, hessian: sparse.csc_array) -> Callable[[Parts], Parts]:
        solve = geometry_solver(prior, hessian)
        return lambda gradient: [solve(gradient[0]), *self._precondition_volume(gradient[1:])]

    def _precondition_volume(self, gradient: Parts) -> Parts:
        return [] if self.terms is None else [self.terms.precondition(gradient[0])]

    def _moving(self, volume: Array) -> Parts:
        return [] if self.terms is None else [volume]

    def _volume_of(self, moving: Parts) -> Array:
        return moving[0] if moving else self.volume


def geometry_solver(prior: Prior, hessian: sparse.csc_array) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with the geometry's curvature at a fixed volume, prior included."""
    diagonal = hessian.diagonal()
    damping = _DAMPING * np.where(np.isinf(prior.width), _POSE_DAMPING, 1) * (diagonal + 1e-6 * diagonal.max()) + 1e-30
    return factorize(hessian, prior.precision + damping)
