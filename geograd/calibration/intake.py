"""Reading a request's projections, each rank its own views, once it is known that the work fits in memory."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from geograd.arrays import Array, to_host
from geograd.backends import Backend, CpuBackend, require_memory
from geograd.calibration.joint.schedule import Budget
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.calibration.resources import Resources
from geograd.distributed import Ranks
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.normalization import Radiographs, normalize
from geograd.preprocessing.reading import Images, ViewReader, read_binned

_GPU_EFFORT = 4  # times the user's. It is a cautious guess: no GPU has been timed
_FINGERPRINT = 32  # pixels along each side
_ALIKE = 1e-5  # of the largest number, which leaves room for unlike machines' rounding


def plan_budget(request: Request, unknowns: Unknowns, backend: Backend) -> Budget:
    """A GPU gets a larger one, if that fits in memory. Raises MemoryError if the work would not fit at all."""
    budget = Budget(
        request.views.shape, bool(unknowns.per_view_sets()), unknowns.planar, request.known is not None, request.effort
    )
    if backend.name != "cpu":
        with suppress(MemoryError):
            return _within_memory(replace(budget, effort=_GPU_EFFORT * request.effort), request, backend)
    return _within_memory(budget, request, backend)


def _within_memory(budget: Budget, request: Request, backend: Backend) -> Budget:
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
    _require_alike("the geometries", ranks.allgather(request.views.vectors))
    counts = ranks.allgather(request.stack.shape[0])
    if all(count == total for count in counts):
        views = range(total)[ranks.split(total)[ranks.rank]]
        first = views.start
        if ranks.size > 1:
            _require_alike("the projections", ranks.allgather(ranks.run(lambda: _fingerprint(request.stack, ranks))))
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


def _fingerprint(stack: Array, ranks: Ranks) -> np.ndarray:
    """Some pixels of rank 0's views. A rank may leave the others' views blank, which then count as NaN."""
    share = range(stack.shape[0])[ranks.split(stack.shape[0])[0]]
    pixels = [slice(None, None, 1 + count // _FINGERPRINT) for count in stack.shape[1:]]
    views = [to_host(stack[slice(view, view + 1), *pixels]).astype(float) for view in share[:: 1 + len(share) // 3]]
    return np.array([view + (np.nan if (view == view.flat[0]).all() else 0) for view in views])


def _require_alike(what: str, copies: list[np.ndarray]) -> None:
    first = copies[0]
    tolerance = _ALIKE * np.abs(first[np.isfinite(first)]).max(initial=0)
    for rank, copy in enumerate(copies):
        with np.errstate(invalid="ignore"):
            if copy.shape != first.shape or (np.abs(copy - first) > tolerance).any():
                raise ValueError(
                    f"{what} on rank {rank} and on rank 0 are not the same. The ranks of one comm share one scan; "
                    "to calibrate a scan on each, pass no comm"
                )
