"""A level's detector, and the data blurred onto it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geograd.arrays import Array, like
from geograd.backends import Backend
from geograd.calibration.subset import FEWEST_LINES
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.views import centred
from geograd.numerics.separable import along_axes, gaussian_resampler
from geograd.preprocessing.reading import Images

BLUR = 0.55  # the data's Gaussian blur, in the level's pixels: what a quadratic spline of that spacing can match
_LEAST_BLUR = 0.4  # likewise, once the images' own bins are allowed for; less would alias
_LEAST_COVER = 0.9  # the blur of a pixel beside a gap is lopsided, so it takes a nearly full neighbourhood to count


@dataclass(frozen=True, eq=False)
class Sampling:
    """A coarser detector over the same area, and the views that are used."""

    rows: int
    cols: int
    factors: np.ndarray  # the detector's own columns, and rows, per coarse one
    chosen: np.ndarray
    keeps_pixels: bool = False  # if so, there is no blur along an axis whose factor is one

    @classmethod
    def of(
        cls, views: Views, orbit: Orbit, factor: float, planar: bool, chosen: np.ndarray, cut: np.ndarray
    ) -> Sampling:
        """Square pixels, `factor` times as wide as the detector's are across the axis.

        Where the object is `cut` off, by columns or by rows, the blur would need data from beyond
        the edge. The outermost pixels are then left out.
        """
        sizes = orbit.pixel_size(views)
        native = np.array([views.cols, views.rows])
        across = int(orbit.across_rows)
        counts = np.round(native * sizes / (factor * sizes[across]))
        counts = np.clip(counts, np.minimum(native, FEWEST_LINES), native).astype(int)
        counts[1] = 1 if planar else counts[1]
        cols, rows = (counts - 2 * (cut & (counts > 4))).tolist()
        return cls(rows, cols, native / counts, chosen)

    def cells_crossed(self, grid: Grid) -> int:
        """Roughly, the voxels that one view's rays cross. In a helical scan those are not all."""
        return min(math.prod(grid.shape), self.rows * self.cols * max(grid.shape[-2:]))

    def resample(self, images: Images, backend: Backend) -> tuple[Array, Array, Array | None]:
        """The blurred data, their blurred squares, and the square roots of their weights, on the back end."""
        xp = backend.xp
        sharp, plain = (list(map(backend.asarray, self._resamplers(images, slopes))) for slopes in (True, False))
        data, squares, roots = (xp.empty((len(self.chosen), self.rows, self.cols), np.float32) for _ in range(3))

        def work(batch: slice) -> None:
            values = backend.asarray(images.values[self.chosen[batch]])
            if images.weights is not None:
                weights = backend.asarray(images.weights[self.chosen[batch]])
                present = (weights > 0).astype(np.float32)
                cover = along_axes(plain, present)
                completeness = xp.clip((cover - _LEAST_COVER) / (1 - _LEAST_COVER), 0, 1)
                roots[batch] = xp.sqrt(along_axes(plain, weights)) * completeness**2
                guess = along_axes(plain, values * present) / xp.maximum(cover, 1e-6)
                values = xp.where(weights > 0, values, along_axes([(m / m.sum(axis=0)).T for m in plain], guess))
            data[batch] = along_axes(sharp, values)
            squares[batch] = along_axes(sharp, values * values)

        backend.in_pieces(work, len(self.chosen), len(images.rows) * len(images.cols))
        return data, squares, None if images.weights is None else roots

    def split(self, residual: Array, images: Images, tiles: np.ndarray, noise: float) -> Iterator[Array]:
        """A part for each of these numbered `tiles`. The parts add up to `residual`, and share none of its noise.

        `noise` is a share of its energy. The blur spreads that over a tile's edge, so it is undone for the cut.
        """
        blur, unblur = [], []
        for matrix in self._resamplers(images, True):
            covariance = matrix @ matrix.T
            variances, axes = np.linalg.eigh(noise * covariance / covariance.diagonal().mean())
            gains = np.sqrt(variances + 1.01 - noise)
            blur.append(like(axes * gains @ axes.T, residual))
            unblur.append(like(axes / gains @ axes.T, residual))
        white = along_axes(unblur, residual)
        return (along_axes(blur, white * like(tiles == tile, white)) for tile in np.unique(tiles))

    def _resamplers(self, images: Images, keep_slopes: bool) -> list[np.ndarray]:
        axes = (images.rows, self.rows, self.factors[1]), (images.cols, self.cols, self.factors[0])
        return [
            np.eye(count, dtype=np.float32)
            if self.keeps_pixels and factor == 1
            else _resampler(places, count, factor, keep_slopes)
            for places, count, factor in axes
        ]


def _resampler(places: np.ndarray, count: int, factor: float, keep_slopes: bool) -> np.ndarray:
    width = places[1] - places[0] if len(places) > 1 else 0
    sigma = np.sqrt(max((BLUR * factor) ** 2 - width**2 / 12, (_LEAST_BLUR * factor) ** 2))
    return gaussian_resampler(places, centred(count) * factor, sigma, keep_slopes)
