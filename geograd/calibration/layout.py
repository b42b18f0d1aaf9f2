"""Choosing each level's detector and grid, from the geometry found so far."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geograd.calibration.exposure import Exposure
from geograd.calibration.level import Sampling
from geograd.calibration.region import Box, occupied_box, seen_box
from geograd.calibration.schedule import GROWTH, Schedule
from geograd.calibration.unknowns import Unknowns
from geograd.geometry import Grid

_SHADOW_WIDTH = 48  # pixels of the images in which empty space is found
_FAINTEST = 0.015  # of the data's range: what is fainter counts as air there


class Layout:
    """Call `follow` whenever the unknowns have moved. `known` is the grid of a known volume."""

    def __init__(self, exposure: Exposure, unknowns: Unknowns, schedule: Schedule, known: Grid | None) -> None:
        self.schedule, self._exposure, self._unknowns, self._known = schedule, exposure, unknowns, known
        self._occupied = Box.everything()
        self.follow(np.zeros(unknowns.size))

    def follow(self, point: np.ndarray) -> None:
        unknowns, orbit = self._unknowns, self._unknowns.orbit
        self._views = unknowns.nominal.with_vectors(unknowns.tangents(point).vectors)
        self._orbit = replace(orbit, point=unknowns.to_volume_frame(point, orbit.point[None])[0][0])
        self.axis_share = orbit.axis_pixel(unknowns.views(point)) / self.schedule.width  # from the detector's middle
        # On a full turn with the axis well off the middle, opposite views make up for the near side.
        offset = np.ptp(orbit.azimuth) > 1.8 * np.pi and abs(self.axis_share) > 0.1
        sides = self._exposure.edges[1 - orbit.across_rows]
        self._truncated = bool(sides[int(self.axis_share < 0)] if offset else sides.any())
        overlap = max(1 - 2 * abs(self.axis_share), 0) if offset else 1
        self.schedule = replace(self.schedule, overlap=overlap * self.schedule.width)

    def at(self, factor: float, chosen: np.ndarray | None = None, margin: float = 0) -> tuple[Sampling, Grid]:
        """By default with the schedule's views. `margin` widens the grid, in the detector's own pixels."""
        unknowns, orbit, turning = self._unknowns, self._unknowns.orbit, int(self._orbit.across_rows)
        chosen = self.schedule.views(factor, self.schedule.every_view) if chosen is None else chosen
        cut = self._exposure.edges[::-1].max(axis=1)
        sampling = Sampling.of(unknowns.nominal, orbit, factor, unknowns.planar, chosen, cut, self.schedule.aspect)
        sizes = orbit.pixel_size(unknowns.nominal) * sampling.factors
        spacing = np.where(np.abs(orbit.axis) > 0.99, sizes[1 - turning], sizes[turning])
        if self._known is not None:
            box = Box.of(self._known).widened(2 * spacing + max(self._known.spacing))
        else:
            box = seen_box(self._views, self._orbit, self._truncated, margin * unknowns.pixel + 0.5 * spacing.min())
            box = box & self._occupied.widened(spacing)
        return sampling, box.grid(spacing, 2 if unknowns.planar else 3)

    def carve(self, factor: float) -> None:
        """Find where the object can be, which saves time and leaves the volume less room to hide errors in."""
        if self._known is not None or not self._exposure.has_air:
            return
        unknowns, grid = self._unknowns, self.at(factor)[1]
        chosen, fine = self.schedule.views(np.inf, every_view=False), max(self.schedule.width / _SHADOW_WIDTH, 1)
        sampling = Sampling.of(unknowns.nominal, unknowns.orbit, fine, unknowns.planar, chosen, np.zeros(2, bool))
        shadows, _, weights = sampling.resample(self._exposure.images)
        # Air scatters about zero, so the negative values tell how far it rises too.
        threshold = max(_FAINTEST, -3 * float(np.percentile(shadows, 1)))
        shadows = shadows if weights is None else np.where(weights > 0, shadows, np.inf)
        self._occupied = occupied_box(shadows, self._views[chosen], Box.of(grid), grid.ndim, threshold)

    def load(self, factor: float) -> float:
        """The share of the schedule's work that a level would take."""
        sampling, grid = self.at(factor)
        return self.schedule.cost(factor, grid, sampling.rows * sampling.cols) / self.schedule.work

    def next_factor(self, factor: float, done: int) -> tuple[float, bool]:
        """The level after `done` of them, and whether it is the finest that the work allows."""
        finest = min(factor, self.schedule.coarsest_final_factor)
        for leap in (2, 1.4, 1.18, 1.08, 1.04):
            while finest > 1 and self.load(max(finest / leap, 1)) <= 1:
                finest = max(finest / leap, 1)
        finest = max(finest, self._exposure.images.binning)
        if done == 1:  # errors are judged against the level before the last, which should not be the first
            return max(factor / GROWTH, min(finest * 1.4, factor), 1), False
        if factor / finest < GROWTH * 1.3:
            return finest, True
        return factor / min(GROWTH * 1.15, np.sqrt(factor / finest)), False
