"""Choosing each level's views, detector and grid, from the geometry found so far and the work that is allowed."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from geograd.backends import CpuBackend
from geograd.calibration.joint.sampling import Sampling
from geograd.calibration.joint.support import support_box
from geograd.calibration.subset import Subset, evenly
from geograd.geometry import Box, Grid, Views
from geograd.geometry.field_of_view import seen_box

_FIRST_WIDTH = 12  # pixels across the first level,
LEAST_WIDTH = 20  # and at least across the last, however large the volume is
_GROWTH = 1.9  # at most, from one level's width to the next
_VIEWS_PER_PIXEL = 1.5  # of a level's width; more add little to shared parameters
_WORK = {False: 0.25e6, True: 0.6e6}  # voxels times views on the first subset, without and with per-view unknowns
_SHADOW_WIDTH = 48  # pixels of the images in which empty space is found
_FAINTEST = 0.015  # of the data's range: what is fainter counts as air there
OFF_CENTRE = 0.1  # of the width: with the axis further out, opposite views make up for the detector's near side


def solver_bytes(shape: tuple[int, int, int], is_per_view: bool, planar: bool, size: float, tangents: int) -> float:
    """A bound for the finest level of a scan that is kept at this `shape`: its images, derivatives and past volumes."""
    views, rows, cols = shape
    used = views if is_per_view else min(views, 3 * LEAST_WIDTH)
    voxels = min(size * _WORK[is_per_view] / used, rows * cols * max(rows, cols) * 2)
    pixels = min(views * rows * cols, 4 * used * voxels ** (1 / 2 if planar else 2 / 3))
    return 4 * ((2 * tangents + 16) * pixels + 80 * voxels)


@dataclass(frozen=True, eq=False)
class Layout:
    """A level's `factor` is the detector's own pixels per pixel of the level."""

    subset: Subset
    known: Grid | None  # of a known volume
    parameters: np.ndarray
    every_view: bool
    support: Box = field(default_factory=Box.everything)

    @property
    def width(self) -> int:
        return self.subset.unknowns.shape[0]

    @property
    def first_factor(self) -> float:
        return max(self.width / _FIRST_WIDTH, 1)

    def some_views(self, factor: float) -> np.ndarray:
        swept = self.width * (1 + 2 * abs(self._offset))
        return evenly(self.subset.usable, round(_VIEWS_PER_PIXEL * max(swept / factor, LEAST_WIDTH + 1)))

    def level(self, factor: float, chosen: np.ndarray | None = None) -> tuple[Sampling, Grid]:
        unknowns = self.subset.unknowns
        orbit = unknowns.orbit
        across = int(orbit.across_rows)
        if chosen is None:
            chosen = self.subset.usable if self.every_view else self.some_views(factor)
        cut = self.subset.radiographs.truncated[::-1].max(axis=1)
        sampling = Sampling.of(unknowns.nominal, orbit, factor, unknowns.planar, chosen, cut)
        sizes = orbit.pixel_size(unknowns.nominal) * sampling.factors
        spacing = np.where(np.abs(orbit.axis) > 0.99, sizes[1 - across], sizes[across])
        if self.known is not None:
            box = Box.of(self.known).widened(2 * spacing + max(self.known.spacing))
        else:
            posed = replace(orbit, point=unknowns.to_volume_frame(self.parameters, orbit.point[None])[0][0])
            box = seen_box(self._views, posed, self.is_truncated, spacing.min() / 2) & self.support.widened(spacing)
        return sampling, box.grid(spacing, 2 if unknowns.planar else 3)

    def with_support(self, factor: float) -> Layout:
        """Find where the object can be, which saves time and leaves the volume less room to hide errors in."""
        if self.known is not None or not self.subset.radiographs.has_air:
            return self
        unknowns = self.subset.unknowns
        grid = self.level(factor)[1]
        chosen = self.some_views(np.inf)
        fine = max(self.width / _SHADOW_WIDTH, 1)
        sampling = Sampling.of(unknowns.nominal, unknowns.orbit, fine, unknowns.planar, chosen, np.zeros(2, bool))
        shadows, _, weights = sampling.resample(self.subset.radiographs.images, CpuBackend())
        # How far air falls below zero tells how far it rises too.
        threshold = max(_FAINTEST, -3 * float(np.percentile(shadows, 1)))
        shadows = shadows if weights is None else np.where(weights > 0, shadows, np.inf)
        return replace(self, support=support_box(shadows, self._views[chosen], Box.of(grid), grid.ndim, threshold))

    @cached_property
    def finest_factor(self) -> float:
        """That the subset's work allows, by bisection."""
        fine, coarse = 1.0, max(self.width / LEAST_WIDTH, 1)
        coarse = fine if self._is_affordable(fine) else coarse
        while coarse > 1.04 * fine:
            middle = math.sqrt(fine * coarse)
            fine, coarse = (fine, middle) if self._is_affordable(middle) else (middle, coarse)
        return max(coarse, self.subset.radiographs.images.binning)

    def factors_after(self, factor: float, fewest: int) -> list[float]:
        """Even steps down to the finest level."""
        finest = min(self.finest_factor, factor)
        return np.geomspace(factor, finest, 1 + max(math.ceil(math.log(factor / finest, _GROWTH)), fewest))[1:].tolist()

    def many_views(self, factor: float) -> np.ndarray:
        """As many as a few times the subset's work allows, and at least twice `some_views`."""
        affordable = int(3 * self.subset.size * _WORK[True] / self._cost_of_a_view(factor))
        return evenly(self.subset.usable, max(affordable, 2 * len(self.some_views(factor))))

    def _is_affordable(self, factor: float) -> bool:
        count = len(self.subset.usable if self.every_view else self.some_views(factor))
        return count * self._cost_of_a_view(factor) <= self.subset.size * _WORK[self.every_view]

    def _cost_of_a_view(self, factor: float) -> float:
        """Its rays and its filtering."""
        sampling, grid = self.level(factor)
        return sampling.cells_crossed(grid) + 1.5 * sampling.rows * sampling.cols

    @cached_property
    def _views(self) -> Views:
        """In the frame of the volume."""
        return self.subset.unknowns.nominal.with_vectors(self.subset.unknowns.posed(self.parameters))

    @cached_property
    def _offset(self) -> float:
        """How far the axis's image lies from an offset detector's middle, in widths; zero for any other."""
        orbit = self.subset.unknowns.orbit
        share = orbit.axis_pixel(self.subset.unknowns.views(self.parameters)) / self.width
        return share if min(orbit.arcs) > 1.8 * np.pi and abs(share) > OFF_CENTRE else 0.0

    @property
    def is_truncated(self) -> bool:
        """Whether the object reaches beyond what the scan sweeps."""
        sides = self.subset.radiographs.truncated[1 - self.subset.unknowns.orbit.across_rows]
        return bool(sides[int(self._offset < 0)] if self._offset else sides.any())
