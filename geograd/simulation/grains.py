"""Samples of many small grains, of which nothing is left in a coarse image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from geograd.geometry import Views

_SIGMA = 1.2  # of a grain's image, in pixels
_MARGIN = 4  # pixels, beyond which a grain leaves nothing on the detector
_ROOM = 400  # cubic pixels per grain


@dataclass(frozen=True, eq=False)
class Grains:
    centres: np.ndarray  # (n, 3)

    @classmethod
    def random(cls, rng: np.random.Generator, half_sides: ArrayLike) -> Grains:
        """Filling a box, whose sides are in pixels. One of no height is a slice."""
        half = np.asarray(half_sides, float)
        return cls(rng.uniform(-half, half, (round(np.prod(np.maximum(2 * half, 4)) / _ROOM), 3)))

    def scan(self, views: Views) -> np.ndarray:
        """Projections [view, row, column], in no unit. Each grain is spread onto half pixels, and then blurred."""
        shape = np.array([views.rows, views.cols]) + 2 * _MARGIN
        stack = np.empty(views.shape, np.float32)
        for view, image in enumerate(stack):
            places = 2 * (views[view : view + 1].locate(self.centres)[0, :, ::-1].T + (shape[:, None] - 1) / 2)
            places = places[:, ((places >= 0) & (places < 2 * shape[:, None] - 1)).all(axis=0)]
            corner = places.astype(int)
            near = np.stack([1 + corner - places, places - corner])
            fine = np.zeros(4 * shape.prod())
            for down, across in np.ndindex(2, 2):
                cells = (corner[0] + down) * 2 * shape[1] + corner[1] + across
                fine += np.bincount(cells, near[down, 0] * near[across, 1], len(fine))
            blurred = fine.reshape(2 * shape)
            for _ in range(2):
                blurred = gaussian_filter1d(blurred, 2 * _SIGMA, truncate=3)[:, ::2].T
            image[...] = blurred[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        return stack
