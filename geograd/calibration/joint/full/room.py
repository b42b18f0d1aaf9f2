"""Refusing a full joint fit that cannot fit in memory, and saying how long one will take."""

from __future__ import annotations

import math

import numpy as np

from geograd.backends import Backend, CpuBackend, require_memory
from geograd.calibration.joint.full.batches import batch_count
from geograd.calibration.joint.full.extent import Scene
from geograd.calibration.joint.full.schedule import Stage, expected_seconds, stages_for
from geograd.calibration.request import Request
from geograd.calibration.resources import Resources
from geograd.distributed import Pool
from geograd.geometry import Box, Views
from geograd.progress import in_words, say

_LONG = 30  # seconds
_BRIEF = 1e8  # cells in all, which take no processor that long
_HOST_VOLUMES = 5  # that a GPU's host holds at most, while it makes the first volume


def least_stages(request: Request) -> list[Stage]:
    """Before the views are read: for an object that lies within the user's grid."""
    unknowns, grid = request.unknowns(), request.grid
    every = np.arange(len(request.views))
    scene = Scene(unknowns.nominal, unknowns.orbit, every, unknowns.planar, Box.of(grid), is_truncated=False)
    return stages_for(grid, scene, request.effort)


def require_room(stages: list[Stage], request: Request, backend: Backend, ranks: int) -> None:
    extent = stages[-1].extent
    working = max(stage.working_bytes(request.most_tangents) for stage in stages)
    views = stages[-1].view_bytes / ranks
    on_host = working if backend.name == "cpu" else 4 * _HOST_VOLUMES * math.prod(extent.grid.shape)
    purpose = f"the joint fit of {_size(stages)} voxels"
    try:
        require_memory(backend, working, purpose)
        require_memory(CpuBackend(), on_host + views, purpose)
    except MemoryError as error:
        raise MemoryError(f"{error}. {request.remedies['fewer voxels']}") from None


def has_room(stages: list[Stage], request: Request, backend: Backend) -> bool:
    try:
        require_room(stages, request, backend, 1)
    except MemoryError:
        return False
    return True


def announce(stages: list[Stage], views: Views, request: Request, pool: Pool[Resources]) -> None:
    if sum(stage.work for stage in stages) < _BRIEF:
        return
    backend = pool.local.backend
    count = len(stages[-1].extent.sampling.chosen)
    busy = min(pool.ranks.size, batch_count(count))
    if (seconds := expected_seconds(stages, views, request.degree, backend) / busy) > _LONG:
        device = "CPU" if backend.name == "cpu" else "GPU"
        text = f"Fitting {_size(stages)} voxels to {count} views should take about {in_words(seconds)} on the {device}."
        say(f"{text} {request.remedies['fewer voxels']}" if request.method == "joint" else text)


def _size(stages: list[Stage]) -> str:
    return " x ".join(map(str, stages[-1].extent.grid.shape))
