"""Calibrating a scan from start to finish: solve, gather the evidence on that solution, and assess it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from geograd.backends import Backend, CpuBackend, require_memory, warn_of_fallback
from geograd.calibration.assessment.summary import assess
from geograd.calibration.automatic import free_more
from geograd.calibration.checks.gathering import gather_evidence
from geograd.calibration.each_circle import solve_all
from geograd.calibration.joint.full.room import least_stages, require_room
from geograd.calibration.joint.layout import solver_bytes
from geograd.calibration.on_demand import OnDemand
from geograd.calibration.refinement import refine
from geograd.calibration.request import Request
from geograd.calibration.resources import Resources
from geograd.calibration.smoothing import smooth_drifts
from geograd.calibration.subset import SubsetReader, choose_views, kept_binning, subset_sizes
from geograd.distributed import Pool, Ranks
from geograd.progress import Progress
from geograd.results.record import ScanRecord
from geograd.results.slice_sharpness import with_verdict


def calibrate_scan(prepare: Callable[[], Request], *, progress: bool, device: str, comm: Any) -> ScanRecord:
    """`prepare` checks the user's arguments. It is called here, so that its errors reach every rank."""
    ranks = Ranks(comm)
    request = ranks.run(prepare)
    backend = ranks.backend(device, request.stack)
    try:
        return _calibrate_on(backend, request, ranks, progress)
    except MemoryError as error:  # which every rank has
        if not any(ranks.allgather(device == "auto" and backend.name != "cpu")):
            raise
        warn_of_fallback(error)
    return _calibrate_on(ranks.backend("cpu"), request, ranks, progress)


def _calibrate_on(backend: Backend, request: Request, ranks: Ranks, progress: bool) -> ScanRecord:
    # The matrices here are small, and idle BLAS threads would spin against the kernels' own.
    with (
        threadpool_limits(1, "blas"),
        ExitStack() as stack,
        Progress("Calibrating", progress and ranks.rank == 0) as bar,
    ):
        ranks.run(lambda: stack.enter_context(backend.activate()))
        ranks.run(lambda: _require_room(request, backend, ranks.size))

        def calibrate(pool: Pool[Resources]) -> ScanRecord:
            reader = SubsetReader(pool, request)
            solution = solve_all(request, reader, None, bar.part(0, 0.25 if request.is_automatic else 0.6))
            if request.is_automatic:
                solution = free_more(solution, reader, bar.part(0.25, 0.6))
            solution = smooth_drifts(refine(solution, reader, progress))
            evidence = gather_evidence(solution, reader, bar.part(0.6, 0.95))
            on_demand = OnDemand(solution, reader)
            record = assess(solution, evidence, on_demand.residuals, on_demand.imaging)
            return record if evidence.contrast is None else with_verdict(record, on_demand.imaging, evidence.contrast)

        resources = Resources.share(request, backend, ranks)
        stack.callback(resources.clear_caches)  # which refer back to it, and would hold the device's memory
        record = ranks.run_on_root(calibrate, resources)

    without_images = ranks.allgather(record and replace(record, imaging=None))[0]
    assert without_images is not None
    return record or without_images


def _require_room(request: Request, backend: Backend, ranks: int) -> None:
    """For the largest subset that the effort allows, before any is read."""
    unknowns = request.unknowns()
    size = subset_sizes(request.effort)[-1]
    rows, cols = kept_binning(request.views.shape, request.effort)
    shape = len(choose_views(unknowns, size)), request.views.rows // rows, request.views.cols // cols
    solver = solver_bytes(shape, bool(unknowns.per_view_sets()), unknowns.planar, size, request.most_tangents)
    purpose = f"calibrating at effort={request.effort:g}"
    require_memory(backend, solver, purpose)
    # Values and weights, with the bands of detail and the copies that they are made from.
    require_memory(CpuBackend(), 20 * math.prod(shape) + (solver if backend.name == "cpu" else 0), purpose)
    if request.method == "joint":
        require_room(least_stages(request), request, backend, ranks)
