"""The levels of the full joint fit, and the memory and time that they take."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from geograd.arrays import to_host
from geograd.backends import Backend
from geograd.calibration.joint.full.batches import batch_count
from geograd.calibration.joint.full.extent import Extent, Scene
from geograd.calibration.subset import evenly
from geograd.geometry import Grid, Views
from geograd.numerics.lbfgs import USUAL_MEMORY
from geograd.projector.whole_views import view_projector

# At an effort of one. A change that is smooth in the angle needs many iterations, since the volume has to follow it.
# Those are taken at half the resolution, where they cost an eighth.
_HALF_ITERATIONS = 60
_FULL_ITERATIONS = 5
_FULL_MEMORY = 4  # steps of L-BFGS
_OTHER_VOLUMES = 18  # beside those steps: the points, the gradients, the preconditioner and their copies
_OTHER_STACKS = 12  # of a batch, beside its derivatives
_PROJECTIONS_PER_ITERATION = 2.9  # what the derivatives and the adjoint cost together
_OTHER_ITERATIONS = 2.5  # what a level costs before and after its own
_TIMED_CELLS = 5e6  # at least, for an estimate of the speed


@dataclass(frozen=True, eq=False)
class Stage:
    extent: Extent
    iterations: int
    memory: int  # the steps that L-BFGS keeps

    @property
    def work(self) -> float:
        """In cells that a projection crosses."""
        return self.extent.cells * _PROJECTIONS_PER_ITERATION * (self.iterations + _OTHER_ITERATIONS)

    @property
    def view_bytes(self) -> int:
        """Of all the views and their two sets of weights, which stay on the host if the device has no room."""
        sampling = self.extent.sampling
        return 4 * 3 * len(sampling.chosen) * sampling.rows * sampling.cols

    def working_bytes(self, tangents: int) -> int:
        """What the device must hold, if each view moves in so many ways."""
        sampling = self.extent.sampling
        count = len(sampling.chosen)
        batch = math.ceil(count / batch_count(count)) * sampling.rows * sampling.cols
        volumes = (2 * self.memory + _OTHER_VOLUMES) * math.prod(self.extent.grid.shape)
        return 4 * (volumes + (tangents + _OTHER_STACKS) * batch)


def stages_for(wanted: Grid, scene: Scene, effort: float, fitted_factor: float = math.inf) -> list[Stage]:
    """`fitted_factor` is the pixel of the finest level so far. A coarser level than that would only add noise."""
    more = math.sqrt(max(effort, 1))
    half = Stage(Extent.of(wanted, scene, coarseness=2), round(more * _HALF_ITERATIONS), USUAL_MEMORY)
    full = Stage(Extent.of(wanted, scene), round(more * _FULL_ITERATIONS), _FULL_MEMORY)
    return [half, full] if half.extent.factor < fitted_factor else [full]


def expected_seconds(stages: list[Stage], views: Views, degree: int, backend: Backend) -> float:
    """On one rank, from the time that a few of the views take to project."""
    extent = stages[-1].extent
    sampling = extent.sampling
    of_a_view = sampling.cells_crossed(extent.grid)
    timed = views[evenly(sampling.chosen, math.ceil(_TIMED_CELLS / of_a_view))].centred_on(*extent.middle)
    width, height = sampling.factors
    timed = replace(timed.with_detector(u=width * timed.u, v=height * timed.v), rows=sampling.rows, cols=sampling.cols)
    projector = view_projector(timed, extent.grid, degree, backend)
    volume = backend.xp.ones(extent.grid.shape, np.float32)
    seconds = []
    for _ in range(2):  # the first time may include compiling
        start = time.perf_counter()
        to_host(projector.project(volume))
        seconds.append(time.perf_counter() - start)
    return min(seconds) / (len(timed) * of_a_view) * sum(stage.work for stage in stages)
