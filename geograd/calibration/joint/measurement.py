"""What the joint problem needs from a kind of data. A `step` is a change of the unknowns from the model's geometry."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from geograd.arrays import Array
from geograd.geometry import Grid
from geograd.numerics.linear_algebra import inner


class Misfit(NamedTuple):
    """Half the weighted squared residual, and its gradients. One that was not asked for is zero."""

    loss: float
    in_geometry: np.ndarray | float
    in_volume: Array | float


class DataTerm(ABC):
    """It gives only sums over the data, which therefore need not be in one place."""

    grid: Grid

    @abstractmethod
    def misfit(self, volume: Array, step: np.ndarray, in_geometry: bool, in_volume: bool) -> Misfit: ...

    @abstractmethod
    def curvature_times(self, volume: Array, step: np.ndarray) -> Array:
        """The loss's Hessian in the volume, times this one."""

    @abstractmethod
    def evidence(self, step: np.ndarray) -> Array:
        """A volume that is largest where the rays meet most of the object."""


class Jacobian(Protocol):
    """The derivatives of the modelled data in the geometry's unknowns."""

    def times(self, step: np.ndarray) -> Array: ...
    def transpose_times(self, data: Array) -> np.ndarray: ...
    def hessian(self) -> sparse.csc_array: ...


class Measurement(DataTerm):
    """Data in one array, with their model."""

    data: Array

    @abstractmethod
    def weigh(self, residual: Array) -> Array: ...

    @abstractmethod
    def project(self, volume: Array, step: np.ndarray) -> Array: ...

    @abstractmethod
    def linearize(self, volume: Array, step: np.ndarray) -> tuple[Array, Jacobian]: ...

    @abstractmethod
    def backproject(self, data: Array, step: np.ndarray) -> Array: ...

    def misfit(self, volume: Array, step: np.ndarray, in_geometry: bool, in_volume: bool) -> Misfit:
        values, jacobian = self.linearize(volume, step) if in_geometry else (self.project(volume, step), None)
        residual = values - self.data
        weighted = self.weigh(residual)
        return Misfit(
            0.5 * inner(residual, weighted),
            0.0 if jacobian is None else jacobian.transpose_times(weighted),
            self.backproject(weighted, step) if in_volume else 0.0,
        )

    def curvature_times(self, volume: Array, step: np.ndarray) -> Array:
        return self.backproject(self.weigh(self.project(volume, step)), step)

    def evidence(self, step: np.ndarray) -> Array:
        weighted = self.weigh(self.data)
        return self.backproject(weighted * weighted, step)
