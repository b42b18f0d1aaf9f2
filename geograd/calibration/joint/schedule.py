"""How fine the levels go, and with how many views, for a given amount of work."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from geograd.calibration.sample import Sample
from geograd.geometry import Grid

GROWTH = 1.6  # from one level's width to the next
_COARSEST = 12  # pixels across the first level
_LEAST_WIDTH = 20  # of the last, however large the volume is
_VIEWS_PER_PIXEL = 1.5  # more add little to shared parameters
_FEWEST_VIEWS = 32

# Voxels times views per iteration on the first sample, without and with per-view parameters.
_WORK = {False: 0.25e6, True: 0.6e6}
_FILTERING_COST = 1.5  # of a pixel, in voxels
_FIRST_OVERLAP = 3  # pixels of the first level that an offset detector's overlap should span
_WIDEST_FIRST = 1.3  # times `_COARSEST`, however narrow that overlap is
# Where all hinges on a narrow overlap, the last level has more columns and fewer rows, at the same cost.
_OVERLAP_WIDENING = 1.5
_OVERLAP_ASPECT = 2.4


def solver_bytes(shape: tuple[int, int, int], is_per_view: bool, planar: bool, size: float, tangents: int) -> float:
    """A bound for the finest level of a scan that is kept at this `shape`: its images, derivatives and past volumes."""
    views, rows, cols = shape
    used = views if is_per_view else min(views, 2 * _FEWEST_VIEWS)
    voxels = min(size * _WORK[is_per_view] / used, rows * cols * max(rows, cols) * 2)
    pixels = min(views * rows * cols, 4 * used * voxels ** (1 / 2 if planar else 2 / 3))
    return 4 * ((2 * tangents + 16) * pixels + 80 * voxels)


@dataclass(frozen=True, eq=False)
class Schedule:
    usable: np.ndarray  # the views that may be used
    width: int  # of the detector, across the axis
    every_view: bool
    work: float
    overlap: float = math.inf  # of opposite views, in pixels: all that shows an offset detector's axis

    @classmethod
    def of(cls, sample: Sample) -> Schedule:
        is_per_view = bool(sample.unknowns.per_view_sets())
        return cls(sample.usable, sample.unknowns.shape[0], is_per_view, sample.size * _WORK[is_per_view])

    def views(self, factor: float, every_view: bool) -> np.ndarray:
        swept = 2 * self.width - min(self.overlap, self.width)
        count = len(self.usable) if every_view else max(_FEWEST_VIEWS, round(_VIEWS_PER_PIXEL * swept / factor))
        return self.usable[np.unique(np.linspace(0, len(self.usable) - 1, count).round().astype(int))]

    def cost(self, factor: float, grid: Grid, pixels: int) -> float:
        """The voxels that each view's rays cross, which in a helical scan are not all, and its filtering."""
        return len(self.views(factor, self.every_view)) * (
            min(math.prod(grid.shape), pixels * max(grid.shape[-2:])) + _FILTERING_COST * pixels
        )

    @property
    def first_factor(self) -> float:
        factor = min(self.width / _COARSEST, self.overlap / _FIRST_OVERLAP)
        return max(factor, self.width / (_WIDEST_FIRST * _COARSEST), 1.0)

    @property
    def coarsest_final_factor(self) -> float:
        pixels = _LEAST_WIDTH * (_OVERLAP_WIDENING if self._hinges_on_overlap else 1)
        return max(self.width / pixels, 1.0)

    @property
    def aspect(self) -> float:
        """Resolution along the axis is traded for resolution across a narrow overlap."""
        return _OVERLAP_ASPECT if self._hinges_on_overlap and not self.every_view else 1.0

    @property
    def _hinges_on_overlap(self) -> bool:
        return self.overlap < self.width / 2
