"""Calibrating a scan from start to finish."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from geograd.arrays import on_gpu
from geograd.backends import Backend, CpuBackend, choose_backend, require_memory
from geograd.calibration.conclusion import conclude
from geograd.calibration.exposure import normalize
from geograd.calibration.intake import Faults, Images, Share, take_in
from geograd.calibration.level import ProjectorFactory
from geograd.calibration.misalignments import KINDS
from geograd.calibration.request import Request
from geograd.calibration.result import ScanResult
from geograd.calibration.schedule import Budget, Schedule
from geograd.calibration.solver import Solver
from geograd.calibration.start import find_start
from geograd.calibration.team import Team
from geograd.calibration.unknowns import Unknowns
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import unit
from geograd.progress import Progress


def calibrate_scan(prepare: Callable[[], Request], *, progress: bool, device: str, comm: Any) -> ScanResult:
    """`prepare` checks the user's arguments. It is called here, so that its errors reach every rank."""
    team = Team(comm)
    request = team.attempt(prepare)
    backend = team.place(team.attempt(lambda: choose_backend(device, request.stack)), pinned=on_gpu(request.stack))
    # The matrices here are small, and idle BLAS threads would spin against the kernels' own.
    with threadpool_limits(1, "blas"), backend.activate(), Progress("Calibrating", progress and team.rank == 0) as bar:
        unknowns = team.attempt(lambda: _unknowns(request))
        budget = Budget(
            request.views.shape,
            bool(unknowns.per_view_sets()),
            unknowns.planar,
            request.known is not None,
            request.effort,
        )
        team.attempt(lambda: _require_memory(budget, request, backend))
        parts = _read(request, budget.binning, team, bar.part(0, 0.1))

        def solve(projectors: ProjectorFactory) -> ScanResult:
            exposure = normalize(Images.join(parts))
            parts.clear()
            schedule = Schedule.of(budget, unknowns.orbit.across_rows, np.flatnonzero(~exposure.bad_views))
            solver = Solver(exposure, unknowns, schedule, request.degree, request.known, backend, projectors)
            on_bound = find_start(solver)
            return conclude(solver, solver.run(bar.part(0.1, 0.8)), on_bound, request)

        result = team.lead(solve, backend)
    shared = team.exchange(result and replace(result, _imaging=None))[0]
    assert shared is not None
    return result or shared


def _unknowns(request: Request) -> Unknowns:
    views, own, grid = request.views, request.own, request.grid
    if own is not None:
        views = views.with_vectors(np.asarray(own.function(np.array(own.initial))))
    planar = grid.ndim == 2 or (request.known is None and _is_one_slice(views))
    if planar and own is None and not any(KINDS[name].in_plane for name in request.names):
        raise ValueError(f"free has only {', '.join(request.names)}, which a detector of {views.rows} rows cannot show")
    orbit = Orbit.of(views, np.append(grid.centre, 0)[:3])
    return Unknowns(views, orbit, request.names, own, request.smooth, planar, free_pose=request.known is None)


def _is_one_slice(views: Views) -> bool:
    """Whether a 3D scan's rays all keep to one slice, so that it is solved in 2D."""
    heights = views.vectors[:, 1, 2] / np.linalg.norm(views.vectors[:, 3], axis=1)
    tilts = np.abs([unit(views.beam)[:, 2], unit(views.vectors[:, 2])[:, 2]])
    return bool(views.rows <= 2 and tilts.max() < 2 / views.cols and np.ptp(heights) < 1)


def _require_memory(budget: Budget, request: Request, backend: Backend) -> None:
    tangents = 7 + 3 * len(request.names) + (0 if request.own is None else 12)
    purpose = f"calibrating at effort={request.effort:g}"
    require_memory(backend, budget.solver_bytes(tangents), purpose)
    on_host = budget.solver_bytes(tangents) if backend.name == "cpu" else 0
    require_memory(CpuBackend(), budget.image_bytes + on_host, purpose)


def _read(request: Request, binning: tuple[int, int], team: Team, report: Callable[[float], None]) -> list[Images]:
    """Every rank's views, on rank 0."""
    total, counts = len(request.views), team.exchange(request.stack.shape[0])
    if all(count == total for count in counts):
        own = team.share(total)
        first = own.start
    elif sum(counts) == total:
        own, first = range(counts[team.rank]), sum(counts[: team.rank])
    else:
        raise ValueError(f"projections has {' + '.join(map(str, counts))} views, but the geometry has {total}")
    share = Share(request.stack, request.weights, own)
    samples = team.exchange(team.attempt(lambda: share.sample(total, first)))
    faults = team.attempt(lambda: Faults.find(np.array([view for sample in samples for view in sample])))
    return team.collect(team.attempt(lambda: take_in(share, faults, binning, report)))
