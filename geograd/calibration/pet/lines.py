"""Lines between the elements of rigid modules, as a `Measurement`."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from geograd.arrays import Array, like, namespace, to_host
from geograd.backends import Backend
from geograd.calibration.joint.measurement import Measurement
from geograd.geometry import Grid
from geograd.numerics.linear_algebra import inner, sums_by_place
from geograd.projector.rays import backproject, project, ray_gradients

_OUTLYING = 1.5  # times the RMS residual


@dataclass(frozen=True, eq=False)
class LineData:
    values: np.ndarray
    weights: np.ndarray
    pairs: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> LineData:
        return LineData(self.values[chosen], self.weights[chosen], self.pairs[chosen])


class Lines(Measurement):
    """Linearized about `tangents`, as `Poses` gives them. Coefficients are per voxel, as in a `Level`."""

    def __init__(
        self, data: LineData, tangents: tuple[np.ndarray, sparse.csr_array], grid: Grid, basis: str, backend: Backend
    ) -> None:
        self.data = backend.asarray(data.values)
        self.grid = grid
        self.elements, self.tangents = tangents
        self._given = self._weights = backend.asarray(data.weights)
        self._ends = [backend.asarray(end, "i8") for end in data.pairs.T]
        # The coordinates of each line's two elements, among those of all.
        self._places = backend.asarray((grid.ndim * data.pairs[:, :, None] + np.arange(grid.ndim)).ravel(), "i8")
        self._backend = backend
        self._per_length = 1 / min(grid.spacing)
        self._options: dict[str, Any] = {"grid": grid, "basis": basis, "device": backend.name}

    def about(self, tangents: tuple[np.ndarray, sparse.csr_array]) -> Lines:
        """The same data and weights, near other poses."""
        lines = copy(self)
        lines.elements, lines.tangents = tangents
        return lines

    def adapt(self, residual: Array) -> None:
        """Distrust the lines that fit worst. They mostly graze edges that the grid cannot hold."""
        squared = self._given * residual * residual
        self._weights = self._given / (1 + squared / max(_OUTLYING**2 * float(squared.mean()), 1e-30))

    def relative(self, loss: float) -> float:
        return float(np.sqrt(max(2 * loss, 0) / inner(self.data, self.weigh(self.data))))

    def weigh(self, residual: Array) -> Array:
        return self._weights * residual

    def project(self, volume: Array, step: np.ndarray) -> Array:
        return project(volume, *self._rays(step), **self._options) * self._per_length

    def backproject(self, data: Array, step: np.ndarray) -> Array:
        return backproject(data, *self._rays(step), **self._options) * self._per_length

    def linearize(self, volume: Array, step: np.ndarray) -> tuple[Array, LineJacobian]:
        values, d_intercept, d_direction = ray_gradients(volume, *self._rays(step), **self._options)
        slopes = namespace(values).concatenate([d_intercept - d_direction, d_direction], axis=1) * self._per_length
        return values * self._per_length, LineJacobian(slopes, self._places, self.tangents, self._weights)

    def _rays(self, step: np.ndarray) -> tuple[Array, Array]:
        elements = self._backend.asarray(self.elements + (self.tangents @ step).reshape(self.elements.shape), "f8")
        first, second = (elements.take(end, axis=0) for end in self._ends)
        return first, second - first


class LineJacobian:
    """The lines' derivatives in their elements' places, on the device, times those places' in the unknowns."""

    def __init__(self, slopes: Array, places: Array, tangents: sparse.csr_array, weights: Array) -> None:
        self._slopes = slopes
        self._places = places
        self._tangents = tangents
        self._weights = weights

    def times(self, step: np.ndarray) -> Array:
        moves = like((self._tangents @ step).astype(np.float32), self._slopes)
        return (moves.take(self._places).reshape(self._slopes.shape) * self._slopes).sum(axis=1)

    def transpose_times(self, data: Array) -> np.ndarray:
        gradients = (self._slopes * data[:, None]).ravel()
        return self._tangents.T @ to_host(sums_by_place(self._places, gradients, self._tangents.shape[0]))

    def hessian(self) -> sparse.csc_array:
        """On the host, since it is sparse, and wanted only once in many iterations."""
        count, width = self._slopes.shape
        rows = to_host(self._slopes).ravel(), to_host(self._places), width * np.arange(count + 1)
        whole = sparse.csr_array(rows, (count, self._tangents.shape[0])) @ self._tangents
        return sparse.csc_array(whole.T @ (sparse.diags_array(to_host(self._weights).astype(float)) @ whole))
