"""The pose of one scan against another, from coarse volumes to the finest that the work allows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geograd.backends import Backend
from geograd.calibration.overlaps.common_volume import Detail, Side, common_box
from geograd.calibration.overlaps.comparison import Comparison, best_shift, compare
from geograd.geometry import Box, Grid, Views
from geograd.numerics.expansion import Expansion

_FIRST_WIDTH = 48  # voxels across the coarsest volumes, at least
_VOXELS = 6e5  # of a volume, on the first subset
_FEWEST_SLICES = 12  # that binning, or a lack of work, leaves of an overlap
_WIDEST = 2  # voxels across for each view; finer volumes are mostly streaks
_SEARCH = 1 / 6  # of the detector's width, in each direction
_ITERATIONS = 8
_SETTLED = 0.02  # voxels; the step after such a one is far smaller
_MATCH = 0.5  # a correlation, which the detail of unrelated volumes stays below
_WIDE, _HELD = 100.0, 1e-6  # pixels, as the widths of a prior
_OPEN = 1.0  # pixels: the standard error of a part of the pose that the overlap does not show
# Voxels by which the volumes' artefacts move an edge: at least, and for each unit of their relative difference.
_LEAST_SLIP, _SLIP = 0.005, 0.05


@dataclass(frozen=True, eq=False)
class Frame:
    """A pose is six numbers: a shift in pixels, and a turn about the centre in pixels at the reach."""

    centre: np.ndarray
    pixel: float
    reach: float

    def moved(self, views: Views, pose: np.ndarray) -> Views:
        """With the object that they show under that pose."""
        return views.rotated(pose[3:] * self.pixel / self.reach, self.centre).translated(pose[:3] * self.pixel)


@dataclass(frozen=True, eq=False)
class Match:
    frame: Frame
    pose: np.ndarray  # that puts the second scan's object on the first's
    expansion: Expansion  # about that pose
    binning: int
    correlation: float

    @property
    def is_found(self) -> bool:
        return self.correlation > _MATCH

    def noise(self, is_free: np.ndarray) -> np.ndarray:
        """The square root of the pose's covariance, with its other parts held."""
        return self.expansion.covariance_root(np.where(is_free, _WIDE, _HELD))

    def pose_of(self, is_free: np.ndarray) -> np.ndarray:
        """The best one that has only these parts."""
        return (self.pose + self.expansion.step_from(self.pose * ~is_free, np.where(is_free, _WIDE, _HELD))) * is_free

    def placed_among(self, is_free: np.ndarray) -> np.ndarray:
        """The parts of the pose that the overlap shows. The vaguest is given up first, since others may follow it."""
        is_placed = is_free & self.is_found
        while (errors := np.linalg.norm(self.noise(is_placed), axis=0)).max() > _OPEN:
            is_placed[np.argmax(errors)] = False
        return is_placed


def match(fixed: Side, moving: Side, size: float, backend: Backend) -> Match | None:
    """None if the two have no part of space in common."""
    if (box := common_box(fixed, moving)) is None:
        return None
    width = fixed.lines[1]
    frame = Frame((box.low + box.high) / 2, fixed.pixel[1], fixed.pixel[1] * width / 2)
    binning = 2 ** max(int(math.log2(width / _FIRST_WIDTH)), 0)
    pose = np.append(_search(fixed, moving, box, binning, backend) / frame.pixel, np.zeros(3))
    found: list[Match] = []
    telling = frame.centre
    while binning and (not found or width / binning <= _WIDEST * min(len(fixed.views), len(moving.views))):
        box = common_box(fixed, replace(moving, views=frame.moved(moving.views, pose)))
        if box is None or (grid := _affordable_grid(fixed, box, binning, size, telling, is_needed=not found)) is None:
            break
        last, telling = _refine(fixed, moving, frame, pose, grid, backend)
        found.append(last)
        pose, binning = last.pose, binning // 2
    # A finer volume has more noise, and so may place the object less well.
    return min(found, key=lambda each: (not each.is_found, _error(each)), default=None)


def _error(found: Match) -> float:
    """A direction that is open counts as a pixel, so that the rest decide."""
    return float(np.minimum(np.linalg.svd(found.noise(np.ones(6, bool)), compute_uv=False), _OPEN).sum())


def _search(fixed: Side, moving: Side, box: Box, binning: int, backend: Backend) -> np.ndarray:
    """The shift, as a length, at which coarse volumes correlate best."""
    axis, reach = fixed.orbit.axis, _SEARCH * fixed.lines[1] * fixed.pixel[1]
    grid = _grid_over(fixed, box, binning)
    steps = np.ceil(np.minimum(reach, grid.extent / 2) / grid.spacing).astype(int) * (np.array(grid.shape[::-1]) > 1)
    grid = Grid(grid.shape + 2 * (steps * (np.abs(axis) > 0.99))[::-1], grid.spacing, grid.centre)
    masks = [side.seen(grid) for side in (fixed, moving)]
    volumes = [
        Detail(mask, side.orbit.array_axis)(side.volume(side.images_for(grid), grid, backend))
        for side, mask in zip((fixed, moving), masks, strict=True)
    ]
    return best_shift(volumes, masks, steps[::-1])[::-1] * np.array(grid.spacing)


def _refine(
    fixed: Side, moving: Side, frame: Frame, pose: np.ndarray, grid: Grid, backend: Backend
) -> tuple[Match, np.ndarray]:
    """And the most telling place. Each step reconstructs anew, since interpolation would draw it to whole voxels."""
    binning = fixed.binnings(grid)[1]
    spacing = np.array(grid.spacing) / frame.pixel
    whole = fixed.volume(fixed.images_for(grid), grid, backend)
    images = replace(moving, views=frame.moved(moving.views, pose)).images_for(grid)
    masked_at = np.full(6, np.inf)
    for _ in range(_ITERATIONS):
        side = replace(moving, views=frame.moved(moving.views, pose))
        if np.abs(pose - masked_at).max() > spacing.min() / 2:
            masked_at, detail = pose, Detail(fixed.seen(grid) & side.seen(grid), fixed.orbit.array_axis)
            target = detail.with_slopes(whole, spacing)
        volume = detail.with_slopes(side.volume(images, grid, backend), spacing)
        last = compare(target, volume, grid, frame.centre, frame.reach)
        gradients = _with_bias(last, binning)
        step = _step(gradients, last.hessian, binning)
        pose = pose + step
        if np.abs(step).max() < _SETTLED * binning:
            break
    gradients += last.hessian @ step / len(gradients)
    expansion = Expansion(gradients, sparse.csc_array(last.hessian))
    return Match(frame, pose, expansion, binning, last.correlation), last.telling


def _with_bias(comparison: Comparison, binning: int) -> np.ndarray:
    """The regions' gradients, and pairs of opposite ones that add no step, but the error that all regions share.

    Artefacts move every edge a little. That moves the pose most where few edges hold it, as along a prism.
    """
    sizes, axes = np.linalg.eigh(comparison.hessian)
    slip = binning * (_LEAST_SLIP + _SLIP * math.sqrt(max(1 - comparison.correlation**2, 0)))
    root = slip * (axes * np.sqrt(np.abs(sizes) * np.trace(comparison.hessian[:3, :3]) / 6)).T
    return np.vstack([comparison.gradients, root, -root])


def _step(gradients: np.ndarray, hessian: np.ndarray, binning: int) -> np.ndarray:
    """Newton's, held back in the directions where its noise is as large as a voxel."""
    sizes, axes = np.linalg.eigh(hessian)
    along = gradients @ axes
    noise = np.sum((along - along.mean(axis=0)) ** 2, axis=0) / binning**2
    step = -axes @ (along.sum(axis=0) * sizes / (sizes**2 + noise + 1e-300))
    return step / max(np.abs(step).max() / (2 * binning), 1)


def _affordable_grid(
    side: Side, box: Box, binning: int, size: float, telling: np.ndarray, is_needed: bool
) -> Grid | None:
    """The whole box, or else a slab of it about the `telling` place."""
    grid = _grid_over(side, box, binning)
    axis = side.orbit.array_axis
    count = grid.shape[axis]
    slices = int(size * _VOXELS * count / math.prod(grid.shape))
    if slices < min(count, _FEWEST_SLICES) and not is_needed:
        return None
    shape, centre = np.array(grid.shape), np.array(grid.centre)
    shape[axis] = min(max(slices, _FEWEST_SLICES), count)
    room = (count - shape[axis]) * grid.spacing[2 - axis] / 2
    centre[2 - axis] += np.clip(telling[2 - axis] - centre[2 - axis], -room, room)
    return Grid(shape, grid.spacing, centre)


def _grid_over(side: Side, box: Box, binning: int) -> Grid:
    """A thin overlap keeps finer slices."""
    is_along = np.arange(3) == 2 - side.orbit.array_axis
    lines = (box.high - box.low)[is_along][0] / side.pixel[0]
    along = min(2 ** int(math.log2(max(lines / _FEWEST_SLICES, 1))), binning)
    return box.grid(np.where(is_along, along * side.pixel[0], binning * side.pixel[1]), 3)
