"""The scan at one resolution: blurred data, and the projector that models them."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from geograd.arrays import Array, like, namespace, to_host
from geograd.calibration.joint.projectors import Projector, projector_on
from geograd.calibration.joint.sampling import Sampling
from geograd.calibration.joint.weighting import Weighting
from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.resources import Resources
from geograd.distributed import Pool
from geograd.geometry import Grid
from geograd.preprocessing.reading import Images


class Level:
    """A `Measurement` of views, linearized about `point`."""

    def __init__(
        self,
        images: Images,
        unknowns: Unknowns,
        point: np.ndarray,
        sampling: Sampling,
        grid: Grid,
        degree: int,
        pool: Pool[Resources],
    ) -> None:
        self.sampling = sampling
        self.grid = grid
        self.degree = degree
        self.tangents = unknowns.tangents(point).subset(sampling.chosen)
        self._pool = pool
        self._views = replace(unknowns.nominal[sampling.chosen], rows=sampling.rows, cols=sampling.cols)
        self._stretch = np.array([1, 1, *sampling.factors])[:, None]
        backend = pool.local.backend
        data, squares, weights = (None if part is None else backend.asarray(part) for part in sampling.resample(images))
        self.data: Array = data
        self.weighting = Weighting(data, squares, weights, unknowns.orbit.across_rows)
        # Coefficients are attenuation per voxel, which keeps them in float32's range in any unit of length.
        self._per_length = 1 / min(grid.spacing)

    def about(self, tangents: Tangents) -> Level:
        """The same data and weighting, near another geometry. `tangents` are those of all the scan's views."""
        level = copy(self)
        level.tangents = tangents.subset(self.sampling.chosen)
        return level

    def relative(self, loss: float) -> float:
        """A loss as the residual's size against the data's."""
        return float(np.sqrt(max(2 * loss, 0) / self.weighting.signal))

    def weigh(self, residual: Array) -> Array:
        return self.weighting(residual)

    def project(self, volume: Array, step: np.ndarray) -> Array:
        return self._projector(step).project(volume) * self._per_length

    def backproject(self, data: Array, step: np.ndarray) -> Array:
        return self._projector(step).backproject(data) * self._per_length

    def linearize(self, volume: Array, step: np.ndarray) -> tuple[Array, ViewJacobian]:
        directions = self.tangents.directions * (self._stretch * self._per_length)
        values, derivatives = self._projector(step).jacobian(volume, directions.reshape(len(directions), -1, 12))
        return values * self._per_length, ViewJacobian(derivatives, self.tangents, self.weighting)

    def _projector(self, step: np.ndarray) -> Projector:
        views = self._views.with_vectors(self.tangents.moved(step) * self._stretch)
        return projector_on(self._pool, views, self.grid, self.degree)


class ViewJacobian:
    def __init__(self, derivatives: Array, tangents: Tangents, weighting: Weighting) -> None:
        self._images = derivatives
        self._flat = derivatives.reshape(*derivatives.shape[:2], -1)
        self._tangents = tangents
        self._weighting = weighting
        self._xp = namespace(derivatives)

    def push(self, step: np.ndarray) -> Array:
        amounts = (self._tangents.amounts @ step).astype(np.float32).reshape(len(self._flat), 1, -1)
        return self._xp.matmul(like(amounts, self._flat), self._flat).reshape(self._images[:, 0].shape)

    def pull(self, data: Array) -> np.ndarray:
        return self._tangents.amounts.T @ to_host(self._xp.matmul(self._flat, data.reshape(len(data), -1, 1))).ravel()

    def curvature(self) -> sparse.csc_array:
        count, tangents = self._flat.shape[:2]
        blocks = np.empty((count, tangents, tangents))
        for k in range(tangents):
            weighted = self._weighting.within_views(self._images[:, k]).reshape(count, -1, 1)
            blocks[:, k] = to_host(self._xp.matmul(self._flat, weighted))[..., 0]
        # Rounding can leave a redundant combination of tangents with a slightly negative curvature.
        sizes = np.sqrt(np.abs(np.einsum("vkk->vk", blocks))) + 1e-30
        outer = sizes[:, :, None] * sizes[:, None]
        values, vectors = np.linalg.eigh((blocks + blocks.transpose(0, 2, 1)) / (2 * outer))
        kept = vectors * np.where(values > 1e-6, values, 0)[:, None]
        return self._tangents.normal_matrix(kept @ vectors.transpose(0, 2, 1) * outer)
