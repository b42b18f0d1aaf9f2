"""The slices that a report shows, before and after the calibration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from geograd.geometry import Grid, Orbit
from geograd.results.imaging import Imaging
from geograd.results.record import ScanRecord

_MOST_PIXELS = 768  # across a slice
_CLOSE_UP = (24, 64)  # the least and most pixels across it: few enough to tell one from the next
AXIS_STEPS = (-2, -1, 0, 1, 2)  # pixels from the result, at which the close-up is shown


@dataclass(frozen=True, eq=False)
class Comparison:
    grid: Grid
    axes: tuple[int, int]  # of space, across and up the picture
    before: np.ndarray
    after: np.ndarray

    @property
    def runs_down(self) -> bool:
        """A viewer shows a file's first row at the top, and in a 3D volume y rises with the row."""
        return self.grid.ndim == 3 and self.axes[1] == 1

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top."""
        low, high = (np.take(self.grid.centre + side * self.grid.extent / 2, self.axes) for side in (-1, 1))
        return low[0], high[0], low[1], high[1]


@dataclass(frozen=True, eq=False)
class Slices:
    across: Comparison
    along: Comparison | None  # the axis, if there are enough rows
    close_up: Comparison
    stepped: list[np.ndarray]  # the close-up at each of `AXIS_STEPS`
    is_binned: bool  # whether the close-up had to do without the full resolution
    number: int | None  # of the slice `across`, in a 3D volume

    @classmethod
    def of(cls, record: ScanRecord, imaging: Imaging) -> Slices:
        def compare(grid: Grid, axes: tuple[int, int]) -> Comparison:
            before, after = (imaging.fdk(views, grid)[0] for views in (record.nominal, record.views))
            return Comparison(grid, axes, _plane(before, axes), _plane(after, axes))

        whole = record.grid
        orbit = Orbit.of(record.views)
        sharpest = across = compare(_slice_grid(whole, (0, 1), _busiest_centre(record, imaging)), (0, 1))
        along = None
        if _has_height(whole):
            along = compare(_slice_grid(whole, (0, 2), np.array(whole.centre)), (0, 2))
            sharpest = along if orbit.is_limited else across
        grid = _close_up_grid(sharpest, float(orbit.pixel_size(record.views).min()))
        before = imaging.unbinned_fdk(record.nominal, grid, among=record.used)
        series = before and imaging.unbinned_fdk(record.views, grid, AXIS_STEPS, among=record.used)
        is_binned = not series
        if not (before and series):
            before, series = imaging.fdk(record.nominal, grid), imaging.fdk(record.views, grid, AXIS_STEPS)
        start, *stepped = (_plane(volume, sharpest.axes) for volume in before + series)
        close_up = Comparison(grid, sharpest.axes, start, stepped[AXIS_STEPS.index(0)])
        number = None if whole.ndim == 2 else round((across.grid.centre[2] - whole.origin[2]) / whole.spacing[2])
        return cls(across, along, close_up, stepped, is_binned, number)


def telling_slice(record: ScanRecord, imaging: Imaging, pixel: float) -> Grid:
    """The middle of the slice that the close-up is taken from, in pixels of this size."""
    whole = record.grid
    is_vertical = _has_height(whole) and Orbit.of(record.views).is_limited
    centre = np.array(whole.centre) if is_vertical else _busiest_centre(record, imaging)
    is_shown = np.isin(np.arange(whole.ndim), (0, 2) if is_vertical else (0, 1))
    counts = np.where(is_shown, np.clip(np.round(whole.extent / pixel), 2, _MOST_PIXELS), 1).astype(int)
    return Grid(counts[::-1], pixel, centre)


def _has_height(whole: Grid) -> bool:
    return whole.ndim == 3 and whole.shape[0] >= _CLOSE_UP[0] // 2


def _plane(volume: np.ndarray, axes: tuple[int, int]) -> np.ndarray:
    return volume[:, 0] if axes[1] == 2 else volume.reshape(volume.shape[-2:])


def _slice_grid(whole: Grid, axes: tuple[int, int], centre: np.ndarray) -> Grid:
    is_shown = np.isin(np.arange(whole.ndim), axes)
    counts = np.where(is_shown, np.minimum(whole.shape[::-1], _MOST_PIXELS), 1)
    return Grid(counts[::-1], np.where(is_shown, whole.extent / counts, whole.spacing), centre)


def _close_up_grid(wide: Comparison, pixel: float) -> Grid:
    """Where the calibrated slice has the most detail."""
    grid = wide.grid
    axes = list(wide.axes)
    side = np.clip(grid.extent[axes].max() / 4, *np.multiply(_CLOSE_UP, pixel))
    lengths = np.minimum(side, grid.extent[axes])
    detail = _corners(wide.after)
    # The rim of the field of view has streaks, which are no detail.
    detail *= np.outer(*(np.hanning(count + 2)[1:-1] ** 0.5 for count in detail.shape))
    size = np.maximum(lengths / np.take(grid.spacing, axes), 1).astype(int)
    peak = np.unravel_index(np.argmax(uniform_filter(detail, size[::-1], mode="constant")), detail.shape)[::-1]
    centre = np.array(grid.centre)
    room = (grid.extent[axes] - lengths) / 2
    places = [grid.coordinates(axis)[index] for axis, index in zip(axes, peak, strict=True)]
    centre[axes] = np.clip(places, centre[axes] - room, centre[axes] + room)
    counts = np.ones(grid.ndim, int)
    counts[axes] = np.maximum(lengths // pixel, 1)
    return Grid(counts[::-1], pixel, centre)


def _corners(image: np.ndarray) -> np.ndarray:
    """The slope in each place's weakest direction, from the structure tensor.

    Grains and pores vary in every direction. Rings, streaks and a container's wall vary in only one.
    """
    down, across = (gaussian_filter(image.astype(float), 1, order) for order in ((1, 0), (0, 1)))
    a, b, c = (gaussian_filter(product, 2) for product in (across**2, across * down, down**2))
    return np.sqrt(np.maximum((a + c) / 2 - np.hypot((a - c) / 2, b), 0))


def _busiest_centre(record: ScanRecord, imaging: Imaging) -> np.ndarray:
    """That of the user's slice in which the views differ most from one another."""
    if record.grid.ndim == 2:
        return np.array(record.grid.centre)
    orbit = Orbit.of(record.views)
    images = imaging.subset.radiographs.images
    height = record.grid.centre[2]
    if orbit.axis[2] == 1 and not orbit.across_rows and len(images.rows) > 2:
        sample = images.values[:: 1 + len(images.values) // 24]
        change = np.diff(gaussian_filter(sample, (0, 1, 1)), axis=2).std(axis=0).mean(axis=1)
        row = images.rows[np.argmax(change * np.hanning(len(change)))]  # FDK is best near the middle
        rise = np.sign(record.views.v[0, 2]) * orbit.pixel_size(record.views)[1]
        height = np.median(orbit.pivots(record.views)[:, 2]) + row * rise
    levels = record.grid.coordinates(2)
    return np.array([*record.grid.centre[:2], levels[np.argmin(np.abs(levels - height))]])
