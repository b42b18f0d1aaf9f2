"""The part of space that two scans both see, and the fine detail of each one's volume there."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from geograd.arrays import to_host
from geograd.backends import Backend
from geograd.geometry import Box, Grid, Orbit, Views
from geograd.geometry.field_of_view import seen_box
from geograd.geometry.orbit import dot
from geograd.preprocessing.detail import filled, fine_part
from geograd.preprocessing.reading import Images
from geograd.reconstruction.fdk import Fdk

_SAMPLED_VIEWS = 16
_STRETCHES = 5  # of the views, all of which must show what is fixed to the detector
_LATTICE = 24  # points along each side of a box, at which it is asked whether a scan sees them
_RIM = 0.95  # of the field of view's radius; further out, a cut-off object has a bright ring
_ROOM = 6  # binned lines beside those that a grid falls on, for the views to move in
# In voxels:
_SMOOTHING = 1.0
_BACKGROUND = 4.0  # across the axis alone, which also takes out the level faces that a cone beam gets wrong


@dataclass(frozen=True, eq=False)
class Side:
    """One scan, or some of its views."""

    views: Views
    read: Callable[[tuple[int, int], tuple[slice, slice]], Images]  # takes a binning and a window

    @cached_property
    def orbit(self) -> Orbit:
        return Orbit.of(self.views)

    @property
    def lines(self) -> tuple[int, int]:
        """The detector's pixels along the axis, and across it."""
        return self.orbit.as_rows_and_columns(self.views.rows, self.views.cols)

    @property
    def pixel(self) -> tuple[float, float]:
        """Their sizes at the axis, in the same order."""
        return self.orbit.as_rows_and_columns(*self.orbit.pixel_size(self.views)[::-1].tolist())

    @property
    def is_one_slice(self) -> bool:
        return self.lines[0] <= 2

    def margin(self, points: np.ndarray) -> np.ndarray:
        """Pixels by which (n, 3) points lie within what the scan reconstructs."""
        views, orbit = self.views, self.orbit
        offsets = points - orbit.point
        radii = np.linalg.norm(offsets - np.outer(dot(offsets, orbit.axis), orbit.axis), axis=1) / self.pixel[1]
        sideways = _RIM * (self.lines[1] / 2 + abs(orbit.axis_pixel(views))) - radii
        if self.is_one_slice:
            heights = np.abs(dot(points - orbit.pivots(views).mean(axis=0), orbit.axis)) / self.pixel[0]
            return np.minimum(sideways, self.lines[0] - heights)
        some = views[np.unique(np.linspace(0, len(views) - 1, _SAMPLED_VIEWS).astype(int))]
        along = np.abs(some.locate(points)[..., 1 - orbit.across_rows])
        return np.minimum(sideways, (self.lines[0] - 1) / 2 - along.max(axis=0))

    def seen(self, grid: Grid) -> np.ndarray:
        """A mask of the voxels. The margin changes slowly, so it is interpolated."""
        # A voxel's slope needs its neighbours.
        least = 0 if self.is_one_slice else grid.spacing[2 - self.orbit.array_axis] / self.pixel[0]
        counts = np.minimum(grid.shape, _LATTICE)
        margins = self.margin(_lattice(grid.origin, grid.origin + grid.extent - grid.spacing, counts))
        return ndimage.zoom(margins.reshape(counts), np.divide(grid.shape, counts), order=1, mode="nearest") > least

    def binnings(self, grid: Grid) -> tuple[int, int]:
        """Of the images along the axis and across it, that suit these voxels."""
        axis = 2 - self.orbit.array_axis
        along, across = (
            np.maximum(np.round(np.take(grid.spacing, [axis, axis - 1]) / self.pixel), 1).astype(int).tolist()
        )
        return along, across

    def images_for(self, grid: Grid) -> Images:
        """The lines that the grid falls on, binned, and without what is fixed to the detector."""
        along, across = self.binnings(grid)
        box, count = Box.of(grid), self.lines[0]
        corners = np.array(list(itertools.product(*zip(box.low, box.high, strict=True))))
        places = self.views.locate(corners)[..., 1 - self.orbit.across_rows] + count / 2
        first = int(np.clip(places.min() - _ROOM * along, 0, max(count - _ROOM * along, 0)))
        stop = int(np.clip(places.max() + _ROOM * along, first + _ROOM * along, None))
        in_order = self.orbit.as_rows_and_columns
        images = self.read(in_order(along, across), in_order(slice(first, min(stop, count)), slice(None)))
        values = images.values
        if images.weights is not None:
            values = filled(values, images.weights > 0, [axis for axis in (1, 2) if values.shape[axis] > 1])[0]
        # The object's own detail differs between stretches of the turn, and must stay.
        stretches = np.array_split(np.argsort(self.orbit.azimuth), min(_STRETCHES, len(values)))
        patterns = fine_part(np.array([values[each].mean(axis=0) for each in stretches]))
        return replace(images, values=values - np.clip(0, patterns.min(axis=0), patterns.max(axis=0)), weights=None)

    def volume(self, images: Images, grid: Grid, backend: Backend) -> np.ndarray:
        fdk = Fdk(images.values, images.detector(self.views), self.orbit.point, "ram-lak", True, backend)
        return to_host(fdk.volume(grid))


def common_box(one: Side, other: Side) -> Box | None:
    """None if no point is seen by both."""
    box = seen_box(one.views, one.orbit, False, 0) & seen_box(other.views, other.orbit, False, 0)
    if one.is_one_slice:
        height = one.orbit.pivots(one.views)[:, 2].mean()
        box = Box(np.append(box.low[:2], height), np.append(box.high[:2], height))
    # A cone beam's box is far taller than what all of its views see, so the search is narrowed once.
    for _ in range(2):
        points = _lattice(box.low, box.high, np.full(3, _LATTICE))
        points = points[(one.margin(points) > 0) & (other.margin(points) > 0)]
        if not len(points):
            return None
        box &= Box(points.min(axis=0), points.max(axis=0)).widened((box.high - box.low) / _LATTICE)
    return box


class Detail:
    """A filter that keeps a band of a volume's detail, from the voxels of a mask alone."""

    def __init__(self, mask: np.ndarray, axis: int) -> None:
        """`axis` is the array's, of rotation."""
        self.mask = mask
        self._widths = _BACKGROUND * (np.arange(3) != axis), np.full(3, _SMOOTHING)
        self._covers = [np.maximum(self._blurred(np.float32(1), each), 1e-6) for each in self._widths]

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        volume = volume - self._blurred(volume, self._widths[0]) / self._covers[0]
        return self._blurred(volume, self._widths[1]) / self._covers[1] * self.mask

    def with_slopes(self, volume: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """The detail, and its slopes along x, y and z. Those are filtered too, or the mask's edge would add its own."""
        slopes = [
            self(np.gradient(volume, step, axis=2 - axis)) if volume.shape[2 - axis] > 1 else 0 * volume
            for axis, step in enumerate(spacing.tolist())
        ]
        return np.array([self(volume), *slopes]) / max(np.abs(volume).max(), 1e-30)

    def _blurred(self, values: np.ndarray | np.float32, widths: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values * self.mask, widths, truncate=2.5)


def _lattice(low: np.ndarray, high: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(n, 3) points in the order of a volume's array, with these `counts` in that order too."""
    lines = map(np.linspace, low[::-1], high[::-1], counts)
    return np.stack(np.meshgrid(*lines, indexing="ij")[::-1], axis=-1).reshape(-1, 3)
