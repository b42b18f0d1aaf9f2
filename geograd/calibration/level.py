"""The scan at one resolution: blurred data, and the projector that models them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from geograd.arrays import Array, like, namespace, to_host
from geograd.backends import Backend
from geograd.calibration.intake import Images
from geograd.calibration.separable import along_axes, gaussian_resampler
from geograd.calibration.unknowns import Tangents
from geograd.calibration.weighting import Weighting
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.views import centred

BLUR = 0.55  # the data's Gaussian blur, in the level's pixels
_FEWEST_PIXELS = 7  # along a side that has as many


class Projector(Protocol):
    def project(self, volume: Array) -> Array: ...
    def backproject(self, projections: Array) -> Array: ...
    def jacobian(self, volume: Array, tangents: np.ndarray) -> tuple[Array, Array]: ...


ProjectorFactory = Callable[[Views, Grid, int, Backend], Projector]


@dataclass(frozen=True, eq=False)
class Sampling:
    """A coarser detector over the same area, and the views that are used."""

    rows: int
    cols: int
    factors: np.ndarray  # the detector's own columns, and rows, per coarse one
    chosen: np.ndarray

    @classmethod
    def of(
        cls,
        views: Views,
        orbit: Orbit,
        factor: float,
        planar: bool,
        chosen: np.ndarray,
        cut: np.ndarray,
        aspect: float = 1,
    ) -> Sampling:
        """Pixels `factor` times as wide as the detector's across the axis, and `aspect` times as long as wide.

        Where the object is `cut` off, by columns or by rows, the blur would need data from beyond
        the edge. The outermost pixels are then left out.
        """
        sizes, own = orbit.pixel_size(views), np.array([views.cols, views.rows])
        counts = np.round(
            own * sizes / (factor * sizes[int(orbit.across_rows)]) / np.roll([1, aspect], int(orbit.across_rows))
        )
        counts = np.clip(counts, np.minimum(own, _FEWEST_PIXELS), own).astype(int)
        counts[1] = 1 if planar else counts[1]
        cols, rows = (counts - 2 * (cut & (counts > 4))).tolist()
        return cls(rows, cols, own / counts, chosen)

    def resample(self, images: Images) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The blurred data, their blurred squares, and the square roots of their weights."""
        axes = [(images.rows, self.rows, self.factors[1]), (images.cols, self.cols, self.factors[0])]
        sharp, plain = ([_resampler(*axis, keep_slopes) for axis in axes] for keep_slopes in (True, False))
        data, squares, roots = (np.empty((len(self.chosen), self.rows, self.cols), np.float32) for _ in range(3))
        for start in range(0, len(self.chosen), 32):
            batch = slice(start, start + 32)
            values = images.values[self.chosen[batch]]
            if images.weights is not None:
                weights = images.weights[self.chosen[batch]]
                present = (weights > 0).astype(np.float32)
                cover = along_axes(plain, present)
                # The blur of a pixel beside a gap is lopsided, so it takes a full neighbourhood to count.
                roots[batch] = np.sqrt(along_axes(plain, weights)) * np.clip((cover - 0.9) / 0.1, 0, 1) ** 2
                guess = along_axes(plain, values * present) / np.maximum(cover, 1e-6)
                values = np.where(present, values, along_axes([(m / m.sum(axis=0)).T for m in plain], guess))
            data[batch], squares[batch] = along_axes(sharp, values), along_axes(sharp, values * values)
        return data, squares, None if images.weights is None else roots


def _resampler(places: np.ndarray, count: int, factor: float, keep_slopes: bool) -> np.ndarray:
    width = places[1] - places[0] if len(places) > 1 else 0
    sigma = np.sqrt(max((BLUR * factor) ** 2 - width**2 / 12, (0.4 * factor) ** 2))
    return gaussian_resampler(places, centred(count) * factor, sigma, keep_slopes)


class Level:
    """A `Measurement` of views. Set `tangents` before use."""

    tangents: Tangents

    def __init__(
        self,
        images: Images,
        nominal: Views,
        orbit: Orbit,
        sampling: Sampling,
        grid: Grid,
        degree: int,
        backend: Backend,
        projectors: ProjectorFactory,
    ) -> None:
        self.sampling, self.grid, self.degree = sampling, grid, degree
        self._backend, self._projectors = backend, projectors
        self._views = replace(nominal[sampling.chosen], rows=sampling.rows, cols=sampling.cols)
        self._stretch = np.array([1, 1, *sampling.factors])[:, None]
        data, squares, weights = (None if part is None else backend.asarray(part) for part in sampling.resample(images))
        self.data: Array = data
        self.weighting = Weighting(data, squares, weights, orbit.across_rows)
        # Coefficients are attenuation per voxel, which keeps them in float32's range in any unit of length.
        self._per_length = 1 / min(grid.spacing)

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
        return self._projectors(views, self.grid, self.degree, self._backend)


class ViewJacobian:
    def __init__(self, derivatives: Array, tangents: Tangents, weighting: Weighting) -> None:
        self._images, self._tangents, self._weighting = derivatives, tangents, weighting
        self._flat, self._xp = derivatives.reshape(*derivatives.shape[:2], -1), namespace(derivatives)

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
