"""Boxes with faces along x, y and z."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geograd.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class Box:
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def everything(cls) -> Box:
        return cls(np.full(3, -np.inf), np.full(3, np.inf))

    @classmethod
    def of(cls, grid: Grid) -> Box:
        low, high = (np.append(grid.centre + side * grid.extent / 2, 0)[:3] for side in (-1, 1))
        return cls(low, high)

    def __and__(self, other: Box) -> Box:
        low = np.maximum(self.low, other.low)
        return Box(low, np.maximum(np.minimum(self.high, other.high), low))

    def __or__(self, other: Box) -> Box:
        return Box(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def widened(self, margin: np.ndarray) -> Box:
        return Box(self.low - margin, self.high + margin)

    def grid(self, spacing: np.ndarray, ndim: int) -> Grid:
        counts = np.maximum(np.ceil((self.high - self.low) / spacing - 1e-6), 1).astype(int)
        return Grid(counts[:ndim][::-1], spacing[:ndim], (self.low + self.high)[:ndim] / 2)
