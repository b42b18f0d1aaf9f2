"""Choosing each level's detector and grid, from the geometry found so far."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from geograd.calibration.joint.sampling import Sampling
from geograd.calibration.joint.schedule import GROWTH, Schedule
from geograd.calibration.joint.support import support_box
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry import Box, Grid, Views
from geograd.geometry.field_of_view import seen_box
from geograd.preprocessing.normalization import Radiographs

_SHADOW_WIDTH = 48  # pixels of the images in which empty space is found
_FAINTEST = 0.015  # of the data's range: what is fainter counts as air there
_AIR_SCATTER = 3  # times how far air falls below zero, which tells how far it rises too
_FULL_TURN = 1.8 * np.pi
_OFF_CENTRE = 0.1  # of the width: with the axis further out, opposite views make up for the detector's near side
_ALONG_AXIS = 0.99  # the cosine above which a side of the voxels follows the pixels' height, not their width
_LEAPS = (2, 1.4, 1.18, 1.08, 1.04)  # a bisection for the finest level that the work allows
_LAST_BUT_ONE = 1.4  # times the finest pixel, at least, so that the last two levels differ enough to judge errors by
# Steps between levels may pass `GROWTH` by these factors, where that saves a level.
_LAST_STRETCH = 1.3
_STRETCH = 1.15


@dataclass(frozen=True, eq=False)
class Layout:
    radiographs: Radiographs
    unknowns: Unknowns
    plan: Schedule
    known: Grid | None  # of a known volume
    parameters: np.ndarray
    support: Box = field(default_factory=Box.everything)

    def about(self, parameters: np.ndarray) -> Layout:
        return replace(self, parameters=parameters)

    @cached_property
    def axis_share(self) -> float:
        """How far the axis's image lies from the detector's middle, in widths."""
        return self.unknowns.orbit.axis_pixel(self.unknowns.views(self.parameters)) / self.plan.width

    @cached_property
    def schedule(self) -> Schedule:
        overlap = max(1 - 2 * abs(self.axis_share), 0) if self._is_offset else 1
        return replace(self.plan, overlap=overlap * self.plan.width)

    def level(self, factor: float, chosen: np.ndarray | None = None, margin: float = 0) -> tuple[Sampling, Grid]:
        """By default with the schedule's views. `margin` widens the grid, in the detector's own pixels."""
        unknowns = self.unknowns
        orbit = unknowns.orbit
        across = int(orbit.across_rows)
        chosen = self.schedule.views(factor, self.schedule.every_view) if chosen is None else chosen
        cut = self.radiographs.truncated[::-1].max(axis=1)
        sampling = Sampling.of(unknowns.nominal, orbit, factor, unknowns.planar, chosen, cut, self.schedule.aspect)
        sizes = orbit.pixel_size(unknowns.nominal) * sampling.factors
        spacing = np.where(np.abs(orbit.axis) > _ALONG_AXIS, sizes[1 - across], sizes[across])
        if self.known is not None:
            box = Box.of(self.known).widened(2 * spacing + max(self.known.spacing))
        else:
            posed = replace(orbit, point=unknowns.to_volume_frame(self.parameters, orbit.point[None])[0][0])
            box = seen_box(self._views, posed, self.is_truncated, margin * unknowns.pixel + 0.5 * spacing.min())
            box = box & self.support.widened(spacing)
        return sampling, box.grid(spacing, 2 if unknowns.planar else 3)

    def with_support(self, factor: float) -> Layout:
        """Find where the object can be, which saves time and leaves the volume less room to hide errors in."""
        if self.known is not None or not self.radiographs.has_air:
            return self
        unknowns = self.unknowns
        grid = self.level(factor)[1]
        chosen = self.schedule.views(np.inf, every_view=False)
        fine = max(self.schedule.width / _SHADOW_WIDTH, 1)
        sampling = Sampling.of(unknowns.nominal, unknowns.orbit, fine, unknowns.planar, chosen, np.zeros(2, bool))
        shadows, _, weights = sampling.resample(self.radiographs.images)
        threshold = max(_FAINTEST, -_AIR_SCATTER * float(np.percentile(shadows, 1)))
        shadows = shadows if weights is None else np.where(weights > 0, shadows, np.inf)
        return replace(self, support=support_box(shadows, self._views[chosen], Box.of(grid), grid.ndim, threshold))

    def load(self, factor: float) -> float:
        """The share of the schedule's work that a level would take."""
        sampling, grid = self.level(factor)
        return self.schedule.cost(factor, grid, sampling.rows * sampling.cols) / self.schedule.work

    def finest_factor(self, factor: float) -> float:
        """That the work allows, and at most `factor`."""
        finest = min(factor, self.schedule.coarsest_final_factor)
        for leap in _LEAPS:
            while finest > 1 and self.load(max(finest / leap, 1)) <= 1:
                finest = max(finest / leap, 1)
        return max(finest, self.radiographs.images.binning)

    def next_factor(self, factor: float, done: int) -> tuple[float, bool]:
        """The level after `done` of them, and whether it is the finest."""
        finest = self.finest_factor(factor)
        if done == 1:  # errors are judged against the level before the last, which should not be the first
            return max(factor / GROWTH, min(finest * _LAST_BUT_ONE, factor), 1), False
        if factor / finest < GROWTH * _LAST_STRETCH:
            return finest, True
        return factor / min(GROWTH * _STRETCH, np.sqrt(factor / finest)), False

    @cached_property
    def _views(self) -> Views:
        """In the frame of the volume."""
        return self.unknowns.nominal.with_vectors(self.unknowns.tangents(self.parameters).vectors)

    @property
    def _is_offset(self) -> bool:
        return bool(np.ptp(self.unknowns.orbit.azimuth) > _FULL_TURN and abs(self.axis_share) > _OFF_CENTRE)

    @property
    def is_truncated(self) -> bool:
        """Whether the object reaches beyond what the scan sweeps."""
        sides = self.radiographs.truncated[1 - self.unknowns.orbit.across_rows]
        return bool(sides[int(self.axis_share < 0)] if self._is_offset else sides.any())
