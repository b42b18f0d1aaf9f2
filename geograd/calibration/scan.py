"""Calibrating a scan from start to finish: check, read, solve, assess. `solution.py` has the middle."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from geograd.arrays import on_gpu
from geograd.backends import Backend, CpuBackend, choose_backend, warn_of_fallback
from geograd.calibration.assessment.record import assess
from geograd.calibration.automatic import free_more
from geograd.calibration.intake import plan_budget, read_scan
from geograd.calibration.joint.model import JointModel
from geograd.calibration.request import Request
from geograd.calibration.resources import Resources
from geograd.calibration.solution import solve
from geograd.distributed import Pool, Ranks
from geograd.progress import Progress
from geograd.results.record import ScanRecord


def calibrate_scan(prepare: Callable[[], Request], *, progress: bool, device: str, comm: Any) -> ScanRecord:
    """`prepare` checks the user's arguments. It is called here, so that its errors reach every rank."""
    ranks = Ranks(comm)
    request = ranks.run(prepare)
    backend = ranks.run(lambda: choose_backend(device, request.stack))
    backend = ranks.share_machine(backend, pinned=on_gpu(request.stack))
    try:
        return _calibrate_on(backend, request, ranks, progress)
    except MemoryError as error:  # which every rank has
        if not any(ranks.allgather(device == "auto" and backend.name != "cpu")):
            raise
        warn_of_fallback(error)
    return _calibrate_on(ranks.share_machine(CpuBackend(), pinned=False), request, ranks, progress)


def _calibrate_on(backend: Backend, request: Request, ranks: Ranks, progress: bool) -> ScanRecord:
    # The matrices here are small, and idle BLAS threads would spin against the kernels' own.
    with (
        threadpool_limits(1, "blas"),
        ExitStack() as stack,
        Progress("Calibrating", progress and ranks.rank == 0) as bar,
    ):
        ranks.run(lambda: stack.enter_context(backend.activate()))
        unknowns = ranks.run(request.unknowns)
        budgets = ranks.allgather(ranks.run(lambda: plan_budget(request, unknowns, backend)))
        budget = min(budgets, key=lambda own: own.effort)
        radiographs, resources = read_scan(request, budget.binning, backend, ranks, bar.part(0, 0.1))

        def calibrate(pool: Pool[Resources]) -> ScanRecord:
            assert radiographs is not None
            model = JointModel(radiographs, unknowns, budget, request.degree, request.known, pool)
            if not request.is_automatic:
                return assess(request, solve(model, bar.part(0.1, 0.85)), bar.part(0.85, 1))
            chosen, solution = free_more(request, solve(model, bar.part(0.1, 0.3)), bar.part(0.3, 0.9))
            return assess(chosen, solution, bar.part(0.9, 1))

        record = ranks.run_on_root(calibrate, resources)

    without_images = ranks.allgather(record and replace(record, imaging=None))[0]
    assert without_images is not None
    return record or without_images
