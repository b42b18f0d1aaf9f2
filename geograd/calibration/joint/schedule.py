"""How fine the levels go, and with how many views, for a given amount of work."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from geograd.geometry import Grid

GROWTH = 1.6  # from one level's width to the next
_COARSEST = 12  # pixels across the first level
_LEAST_WIDTH = 20  # of the last, however large the volume is; more for a wider detector
_VIEWS_PER_PIXEL = 1.5  # more add little to shared parameters
_FEWEST_VIEWS = 32

# Work is counted in voxels times views per iteration. It grows more slowly than the scan does,
# because a larger scan also has more data behind each parameter.
_WORK = {False: 0.5e6, True: 1.25e6}  # without and with per-view parameters, at the reference size
_REFERENCE_PIXELS = 120 * 80 * 96
_MOST_GROWTH = 25
_PLANAR_WORK = 12  # 2D cells are cheaper, and one slice needs a finer level for the same accuracy
_KNOWN_VOLUME_WORK = 4
_KEPT_PIXELS = 120e6  # with a filtered copy, 1 GB
_WORK_EXPONENT = 0.75
_SMALLEST_GROWTH = 0.1  # in 3D; a tiny scan still needs a few levels
_FEWEST_BINS = 32  # that binning leaves along a side
_FILTERING_COST = 1.5  # of a pixel, in voxels
_FIRST_OVERLAP = 3  # pixels of the first level that an offset detector's overlap should span
_WIDEST_FIRST = 1.3  # times `_COARSEST`, however narrow that overlap is
_REFERENCE_WIDTH = 96  # `_LEAST_WIDTH` is for a detector this wide,
_MOST_WIDENING = 1.4  # and grows by up to this factor for a wider one
# Where all hinges on a narrow overlap, the last level has more columns and fewer rows, at the same cost.
_OVERLAP_WIDENING = 1.5
_OVERLAP_ASPECT = 2.4


@dataclass(frozen=True)
class Budget:
    shape: tuple[int, int, int]
    per_view: bool
    planar: bool
    known: bool
    effort: float

    @property
    def work(self) -> float:
        size = max(math.prod(self.shape) / _REFERENCE_PIXELS, 1 if self.planar else _SMALLEST_GROWTH)
        growth = min(size**_WORK_EXPONENT, _MOST_GROWTH)
        kind = (_PLANAR_WORK if self.planar else 1) * (_KNOWN_VOLUME_WORK if self.known else 1)
        return _WORK[self.per_view] * growth * kind * self.effort

    @property
    def binning(self) -> tuple[int, int]:
        """The rows and columns that are averaged on reading, so that a large scan is never held whole."""
        for step in range(1, max(self.shape[1:]) + 1):
            rows, cols = (min(step, max(count // _FEWEST_BINS, 1)) for count in self.shape[1:])
            if math.prod(self.shape) <= _KEPT_PIXELS * max(self.effort, 1) ** (2 / 3) * rows * cols:
                break
        return rows, cols

    @property
    def image_bytes(self) -> float:
        """Values and weights, with the focus stage's bands and the copies that they are made from."""
        return 20 * math.prod(self.shape) / math.prod(self.binning)

    def solver_bytes(self, tangents: int) -> float:
        """A bound for the finest level: its images and their derivatives, and the optimizer's past volumes."""
        views = self.shape[0]
        rows, cols = (count // step for count, step in zip(self.shape[1:], self.binning, strict=True))
        used = views if self.per_view else min(views, 2 * _FEWEST_VIEWS)
        voxels = min(self.work / used, rows * cols * max(rows, cols) * 2)
        pixels = min(views * rows * cols, 4 * used * voxels ** (1 / 2 if self.planar else 2 / 3))
        return 4 * ((2 * tangents + 16) * pixels + 80 * voxels)


@dataclass(frozen=True, eq=False)
class Schedule:
    usable: np.ndarray  # the views that may be used
    width: int  # of the detector, across the axis
    every_view: bool
    work: float
    overlap: float = math.inf  # of opposite views, in pixels: all that shows an offset detector's axis

    @classmethod
    def of(cls, budget: Budget, across_rows: bool, usable: np.ndarray) -> Schedule:
        return cls(usable, budget.shape[1 if across_rows else 2], budget.per_view, budget.work)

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
        pixels = _LEAST_WIDTH * float(np.clip(self.width / _REFERENCE_WIDTH, 1, _MOST_WIDENING))
        pixels *= _OVERLAP_WIDENING if self._hinges_on_overlap else 1
        return max(self.width / pixels, 1.0)

    @property
    def aspect(self) -> float:
        """Resolution along the axis is traded for resolution across a narrow overlap."""
        return _OVERLAP_ASPECT if self._hinges_on_overlap and not self.every_view else 1.0

    @property
    def _hinges_on_overlap(self) -> bool:
        return self.overlap < self.width / 2
