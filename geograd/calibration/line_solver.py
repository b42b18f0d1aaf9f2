"""The coarse-to-fine scheme for listed lines.

Lines have no neighbours to be blurred with. Each level fits a random sample of them as they are,
and the detail that its grid cannot hold acts as noise, which a module's many lines average out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from geograd.arrays import to_host
from geograd.backends import Backend
from geograd.calibration.joint import JointProblem, Prior, inner
from geograd.calibration.lines import Lines, Poses
from geograd.calibration.region import Box, affine_map, regrid, resample
from geograd.calibration.uncertainty import Linearization, standard_errors
from geograd.calibration.volume_terms import VolumeTerms
from geograd.geometry import Grid
from geograd.projector.rays import project
from geograd.projector.splines import BASES, to_values

_COARSEST = 10  # voxels across the first level
_GROWTH = 1.5
_LINES_PER_VOXEL = 5
_FEWEST_LINES = 10_000
_WORK = 5e6  # cells crossed per iteration at the last level
_LOST_SIGNAL = 2e-3  # the share of the data on lines that may miss the solver's grid


@dataclass(frozen=True, eq=False)
class LineData:
    values: np.ndarray
    weights: np.ndarray
    pairs: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> LineData:
        return LineData(self.values[chosen], self.weights[chosen], self.pairs[chosen])


class LineSolver:
    def __init__(self, data: LineData, poses: Poses, grid: Grid, degree: int, effort: float, backend: Backend) -> None:
        self._poses, self._user_grid, self._degree, self._effort, self._backend = poses, grid, degree, effort, backend
        self._rng, self._box = np.random.default_rng(0), Box.of(grid)
        self._data = self._sample(data, round(2e6 * effort))
        self.point = self._earlier = self._still = np.zeros(poses.size)
        self._width = np.where(poses.is_whole, np.inf, 0.1 * max(grid.shape))
        self.history: list[float] = []

    def run(self, report: Callable[[float], None]) -> None:
        finest = min(self._user_grid.spacing)
        spacing = max(self._user_grid.extent.max() / _COARSEST, _GROWTH * finest)
        self._grid = self._grid_at(spacing)
        volume, count = np.zeros(self._grid.shape, np.float32), 0
        while True:
            grid, self._earlier = self._grid_at(spacing), self.point
            self._refine(grid, regrid(volume, self._grid, grid, self._degree, BASES[self._degree]), first=not count)
            volume, count = to_host(self._problem.volume), count + 1
            report(min(self._load(grid), 1))
            self._crop(volume)
            candidates = np.geomspace(spacing / _GROWTH, spacing / 1.15, 6)
            affordable = [step for step in candidates if step >= 0.99 * finest and self._load(self._grid_at(step)) <= 1]
            if count > 1 and not affordable:
                return
            spacing = affordable[0] if affordable else candidates[0]

    def errors(self) -> np.ndarray:
        return standard_errors(self._problem, self._linearize(), self._poses.sets(), self.point - self._earlier)

    def values(self) -> np.ndarray:
        """The volume on the user's grid."""
        coarse = to_values(to_host(self._problem.volume), BASES[self._degree]) / np.float32(min(self._grid.spacing))
        pose = affine_map(self._poses.to_volume_frame(self.point, np.eye(4, 3)))
        return resample(coarse, self._grid, self._user_grid, pose)

    def starting_residual(self) -> float:
        self._lines.aim(self._poses, np.where(self._poses.is_whole, self.point, 0))
        return self._lines.relative(copy(self._problem).fit_volume(self._still, 10))

    def _refine(self, grid: Grid, volume: np.ndarray, first: bool) -> None:
        # Lines that miss the grid say nothing, but those that just miss it may come to meet it.
        near = self._data[self._meeting(Box.of(grid).widened(np.full(3, grid.spacing[0])))]
        if not near.values.any():
            raise ValueError("grid is not met by any line that has a value; it must hold the activity")
        data = self._sample(near, max(_LINES_PER_VOXEL * math.prod(grid.shape), round(_FEWEST_LINES * self._effort)))
        self._grid, self._lines = (
            grid,
            Lines(data.values, data.weights, data.pairs, grid, BASES[self._degree], self._backend),
        )
        self._lines.aim(self._poses, self.point)
        start = self._backend.asarray(volume)
        self._problem = JointProblem(self._lines, start, VolumeTerms(self._lines, start, self._still, positive=False))
        self._problem.fit_volume(self._still, 6)
        for iterations in (10, 15, 20) if first else (10, 20):
            here = self._linearize(adapt=not first)
            steps, losses = zip(*self._problem.fit_both(here.prior, here.curvature, iterations), strict=True)
            self.history += [self._lines.relative(loss) for loss in losses]
            self.point = self.point + steps[-1]
            self._lines.aim(self._poses, self.point)

    def _linearize(self, adapt: bool = False) -> Linearization:
        modelled, jacobian = self._lines.linearize(self._problem.volume, self._still)
        residual = modelled - self._lines.data
        if adapt:
            self._lines.adapt(residual)
        noise = max(inner(residual, self._lines.weigh(residual)) / residual.size, 1e-14)
        return Linearization(residual, jacobian, jacobian.curvature(), Prior(self.point, self._width, noise))

    def _crop(self, volume: np.ndarray) -> None:
        """Shrink to the bright voxels, if the lines that then miss hold next to nothing."""
        grid, values = self._grid, to_values(volume, BASES[self._degree])
        for share in (0.2, 0.1, 0.03):
            filled = np.argwhere(values >= share * max(values.max(), 0))[:, ::-1] * grid.spacing + grid.origin
            if len(filled):
                box = Box(*(np.append(end, 0)[:3] for end in (filled.min(axis=0), filled.max(axis=0))))
                box = box.widened(np.full(3, 0.8 * grid.spacing[0]))
                if self._data.values[~self._meeting(box)].sum() < _LOST_SIGNAL * self._data.values.sum():
                    self._box = box
                    return

    def _meeting(self, box: Box) -> np.ndarray:
        ndim = self._user_grid.ndim
        whole = Grid((1,) * ndim, (box.high - box.low)[:ndim], (box.low + box.high)[:ndim] / 2)
        first, second = self._poses.tangents(self.point)[0][self._data.pairs.T]
        return project(np.ones(whole.shape), first, second - first, grid=whole, device="cpu") > 0

    def _grid_at(self, spacing: float) -> Grid:
        return self._box.grid(np.full(3, spacing), self._user_grid.ndim)

    def _load(self, grid: Grid) -> float:
        """The share of the work, or of the lines at hand, that a level would take."""
        wanted = _LINES_PER_VOXEL * math.prod(grid.shape)
        return max(wanted * max(grid.shape) / (_WORK * self._effort), wanted / (2 * len(self._data.values)))

    def _sample(self, data: LineData, count: int) -> LineData:
        """In their own order, since neighbouring lines are alike, which vector instructions and warps gain from."""
        return data[np.sort(self._rng.choice(len(data.values), min(count, len(data.values)), replace=False))]
