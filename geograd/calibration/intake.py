"""Reading a request's projections, each rank its own views, once it is known that the work fits in memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from geograd.backends import Backend, CpuBackend, require_memory
from geograd.calibration.joint.schedule import Budget
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.calibration.resources import Resources
from geograd.distributed import Ranks
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.normalization import Radiographs, normalize
from geograd.preprocessing.reading import Images, ViewReader, read_binned


def plan_budget(request: Request, unknowns: Unknowns, backend: Backend) -> Budget:
    """Raises MemoryError if the work would not fit."""
    budget = Budget(
        request.views.shape, bool(unknowns.per_view_sets()), unknowns.planar, request.known is not None, request.effort
    )
    # At most: the pose, three components of each parameter, and a view's 12 numbers.
    tangents = 7 + 3 * len(request.names) + (0 if request.custom is None else 12)
    purpose = f"calibrating at effort={request.effort:g}"
    require_memory(backend, budget.solver_bytes(tangents), purpose)
    on_host = budget.solver_bytes(tangents) if backend.name == "cpu" else 0
    require_memory(CpuBackend(), budget.image_bytes + on_host, purpose)
    return budget


def read_scan(
    request: Request, binning: tuple[int, int], backend: Backend, ranks: Ranks, report: Callable[[float], None]
) -> tuple[Radiographs | None, Resources]:
    """All the views, on rank 0 alone; and this rank's own."""
    total = len(request.views)
    counts = ranks.allgather(request.stack.shape[0])
    if all(count == total for count in counts):
        views = range(total)[ranks.split(total)[ranks.rank]]
        first = views.start
    elif sum(counts) == total:
        views = range(counts[ranks.rank])
        first = sum(counts[: ranks.rank])
    else:
        raise ValueError(f"projections has {' + '.join(map(str, counts))} views, but the geometry has {total}")
    reader = ViewReader(request.stack, request.weights, views)
    samples = ranks.allgather(ranks.run(lambda: reader.sample(total, first)))
    faults = ranks.run(lambda: PixelFaults.find(np.array([view for sample in samples for view in sample])))
    images = ranks.run(lambda: read_binned(reader, faults, binning, report))
    parts = ranks.gather(images)
    radiographs = ranks.run(lambda: normalize(Images.join(parts)) if parts else None)
    return radiographs, Resources(backend, slice(first, first + len(views)), images, reader, faults)
