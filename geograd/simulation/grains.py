"""Samples of many small grains, of which nothing is left in a coarse image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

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
        images = np.zeros((len(views), *2 * shape))
        for view, image in enumerate(images):
            places = 2 * (views[view : view + 1].locate(self.centres)[0, :, ::-1] + (shape - 1) / 2)
            places = places[((places >= 0) & (places < 2 * shape - 1)).all(axis=1)]
            corner = places.astype(int)
            for step in ((0, 0), (0, 1), (1, 0), (1, 1)):
                np.add.at(image, tuple((corner + step).T), np.prod(1 - np.abs(places - corner - step), axis=1))
        blurred = gaussian_filter(images, 2 * _SIGMA, axes=(1, 2), truncate=3)[:, ::2, ::2]
        return blurred[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].astype(np.float32)
