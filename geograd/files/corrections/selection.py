"""Some of a scan's views, binned, with the geometry that goes with them."""

from __future__ import annotations

import numpy as np

from geograd.arrays import Array
from geograd.geometry import Views
from geograd.lazy import three_slices


class Selection:
    """It is sliced as a `Scan` is."""

    dtype = np.dtype(np.float32)

    def __init__(
        self, scan: Array, views: Views, is_kept: np.ndarray, binning: int = 1, pattern: np.ndarray | None = None
    ) -> None:
        """`pattern` is an image to subtract from each view."""
        self._pattern = pattern
        self._scan = scan
        self.numbers = np.flatnonzero(is_kept)
        self._binning = binning if views.rows > 1 else 1, binning
        self.views = views[self.numbers].cropped(range(views.rows), range(views.cols), binning)
        self.shape = self.views.shape

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        views, rows, cols = three_slices(index)
        down, across = self._binning
        lines = range(self.shape[1])[rows]
        numbers = self.numbers[views].tolist()
        block = np.empty((len(numbers), len(lines), self.shape[2]), np.float32)
        for image, view in zip(block, numbers if lines else (), strict=False):
            band = slice(lines[0] * down, (lines[-1] + 1) * down)
            fine = self._scan[view : view + 1, band, : self.shape[2] * across][0]
            if self._pattern is not None:
                fine -= self._pattern[band, : fine.shape[1]]
            if across > 1:
                fine = fine.reshape(-1, down, self.shape[2], across).mean(axis=(1, 3))
            image[:] = fine[:: lines.step]
        return block[:, :, cols]
