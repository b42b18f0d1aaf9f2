"""Calibrating a scan from start to finish: check, read, start, focus, fit, select, assess."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from geograd.arrays import on_gpu
from geograd.backends import choose_backend
from geograd.calibration.assessment.record import assess
from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.solver import fit_focus
from geograd.calibration.initialization.start import find_start, match_known_volume
from geograd.calibration.intake import plan_budget, read_scan
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.solver import fit_jointly
from geograd.calibration.request import Request
from geograd.calibration.resources import Resources
from geograd.calibration.selection import Judge, select
from geograd.distributed import Pool, Ranks
from geograd.progress import Progress
from geograd.results.record import ScanRecord


def calibrate_scan(prepare: Callable[[], Request], *, progress: bool, device: str, comm: Any) -> ScanRecord:
    """`prepare` checks the user's arguments. It is called here, so that its errors reach every rank."""
    ranks = Ranks(comm)
    request = ranks.run(prepare)
    backend = ranks.run(lambda: choose_backend(device, request.stack))
    backend = ranks.share_machine(backend, pinned=on_gpu(request.stack))

    # The matrices here are small, and idle BLAS threads would spin against the kernels' own.
    with threadpool_limits(1, "blas"), backend.activate(), Progress("Calibrating", progress and ranks.rank == 0) as bar:
        unknowns = ranks.run(request.unknowns)
        budget = ranks.run(lambda: plan_budget(request, unknowns, backend))
        radiographs, resources = read_scan(request, budget.binning, backend, ranks, bar.part(0, 0.1))

        def solve(pool: Pool[Resources]) -> ScanRecord:
            assert radiographs is not None
            return _solve(request, JointModel(radiographs, unknowns, budget, request.degree, request.known, pool), bar)

        record = ranks.run_on_root(solve, resources)

    without_images = ranks.allgather(record and replace(record, imaging=None))[0]
    assert without_images is not None
    return record or without_images


def _solve(request: Request, joint_model: JointModel, bar: Progress) -> ScanRecord:
    if request.known is not None:  # matching it fixes the geometry better than sharpness could
        start = match_known_volume(joint_model)
        return assess(request, joint_model, fit_jointly(joint_model, start.point, bar.part(0.1, 0.8)))

    focus_model = FocusModel(joint_model.radiographs, joint_model.unknowns, request.effort, joint_model.pool)
    start = find_start(focus_model, joint_model.radiographs)
    focus = fit_focus(focus_model, start.point, bar.part(0.2, 0.5))
    judge = Judge(focus_model, focus) if focus else None
    joint = fit_jointly(joint_model, start.point, bar.part(0.5, 0.85), judge.is_hopeless if judge else None)
    if judge is None or judge.is_better_start(joint.point):
        focus = fit_focus(focus_model, joint.point, bar.part(0.85, 0.95))
        judge = Judge(focus_model, focus) if focus else judge
    return assess(request, joint_model, joint, select(start, joint, judge), judge.focus if judge else None)
