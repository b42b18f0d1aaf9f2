"""The scan at one resolution: blurred data, and the projector that models them."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from geograd.arrays import Array, like, namespace, to_host
from geograd.calibration.joint.measurement import Measurement
from geograd.calibration.joint.projectors import Projector, projector_on
from geograd.calibration.joint.sampling import Sampling
from geograd.calibration.joint.weighting import Weighting
from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.resources import Resources
from geograd.distributed import Pool
from geograd.geometry import Grid, Views
from geograd.reconstruction.fdk import Fdk


class Level(Measurement):
    """The chosen ones of the `views`, linearized about their `tangents`. The `weighting` holds their data."""

    def __init__(
        self,
        views: Views,
        tangents: Tangents,
        sampling: Sampling,
        weighting: Weighting,
        grid: Grid,
        degree: int,
        pool: Pool[Resources],
    ) -> None:
        self.data = weighting.data
        self.weighting = weighting
        self.sampling = sampling
        self.grid = grid
        self.degree = degree
        self._pool = pool
        # Lengths are in voxels, which keeps the coefficients in float32's range in any unit.
        self._voxel = voxel = min(grid.spacing)
        self._lattice = self._in_voxels(grid)
        self._stretch = np.array([1, 1, *sampling.factors])[:, None] / voxel
        views = views[sampling.chosen]
        radius = None if views.radius is None else views.radius / voxel
        self._views = replace(views, rows=sampling.rows, cols=sampling.cols, radius=radius)
        self._latest: tuple[np.ndarray, Projector] | None = None
        self._linearize_about(tangents)

    def about(self, tangents: Tangents) -> Level:
        """The same data and weighting, near another geometry. `tangents` are those of all the scan's views."""
        level = copy(self)
        Level._linearize_about(level, tangents)
        return level

    def relative(self, loss: float) -> float:
        """A loss as the residual's size against the data's."""
        return float(np.sqrt(max(2 * loss, 0) / self.weighting.signal))

    def weigh(self, residual: Array) -> Array:
        return self.weighting(residual)

    def project(self, volume: Array, step: np.ndarray) -> Array:
        return self._projector(step).project(volume)

    def backproject(self, data: Array, step: np.ndarray) -> Array:
        return self._projector(step).backproject(data)

    def path_lengths(self, step: np.ndarray) -> Array:
        """Of all the rays, through each voxel."""
        return self.backproject(namespace(self.data).ones_like(self.data), step)

    def linearize(self, volume: Array, step: np.ndarray) -> tuple[Array, ViewJacobian]:
        values, derivatives = self._projector(step).jacobian(volume, self._directions)
        return values, ViewJacobian(derivatives, self.tangents, self.weighting)

    def fdk(self, images: Array, grid: Grid) -> Array:
        """Values on any grid, in the unit of this level's coefficients."""
        lattice = self._in_voxels(grid)
        views = self._views.with_vectors(self.tangents.vectors * self._stretch)
        return Fdk(images, views, lattice.centre_in_space, "ram-lak", False, self._pool.local.backend).volume(lattice)

    def _in_voxels(self, grid: Grid) -> Grid:
        return Grid(grid.shape, np.divide(grid.spacing, self._voxel), np.divide(grid.centre, self._voxel))

    def _linearize_about(self, tangents: Tangents) -> None:
        self.tangents = tangents.subset(self.sampling.chosen)
        directions = self.tangents.directions * self._stretch
        self._directions = self._pool.local.backend.asarray(directions.reshape(len(directions), -1, 12))

    def _projector(self, step: np.ndarray) -> Projector:
        vectors = self.tangents.moved(step) * self._stretch
        if self._latest is None or not np.array_equal(self._latest[0], vectors):
            views = self._views.with_vectors(vectors)
            self._latest = vectors, projector_on(self._pool, views, self._lattice, self.degree)
        return self._latest[1]


class ViewJacobian:
    def __init__(self, derivatives: Array, tangents: Tangents, weighting: Weighting) -> None:
        self._images = derivatives
        self._flat = derivatives.reshape(*derivatives.shape[:2], -1)
        self._tangents = tangents
        self._weighting = weighting
        self._xp = namespace(derivatives)

    def times(self, step: np.ndarray) -> Array:
        amounts = (self._tangents.amounts @ step).astype(np.float32).reshape(len(self._flat), 1, -1)
        return self._xp.matmul(like(amounts, self._flat), self._flat).reshape(self._images[:, 0].shape)

    def transpose_times(self, data: Array) -> np.ndarray:
        return self._tangents.amounts.T @ to_host(self._xp.matmul(self._flat, data.reshape(len(data), -1, 1))).ravel()

    def hessian(self) -> sparse.csc_array:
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
