"""Calibrating a scan from start to finish."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from geograd.arrays import on_gpu, to_host
from geograd.backends import Backend, CpuBackend, choose_backend, require_memory
from geograd.calibration import diagnosis
from geograd.calibration.exposure import Exposure, normalize
from geograd.calibration.imaging import Imaging
from geograd.calibration.intake import Faults, Images, Share, take_in
from geograd.calibration.level import ProjectorFactory
from geograd.calibration.misalignments import KINDS
from geograd.calibration.region import affine_map
from geograd.calibration.request import Request
from geograd.calibration.result import ScanResult
from geograd.calibration.schedule import Budget, Schedule
from geograd.calibration.solver import Solver, Stage
from geograd.calibration.start import find_start
from geograd.calibration.team import Team
from geograd.calibration.uncertainty import standard_errors
from geograd.calibration.unknowns import Unknowns
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.orbit import unit
from geograd.progress import Progress
from geograd.projector.splines import BASES, to_values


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
            return _solve(solver, request, device, bar)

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


def _solve(solver: Solver, request: Request, device: str, bar: Progress) -> ScanResult:
    unknowns = solver.unknowns
    on_bound = find_start(solver)
    stages, points = solver.run(bar.part(0.1, 0.7))
    final = stages[-1]
    here = solver.linearize(final, adapt=False)
    errors = standard_errors(final.problem, here, unknowns.per_view_sets(), points[-1] - points[-2])
    bar.part(0.7, 1)(0.7)
    warnings = [
        *diagnosis.about_data(solver.exposure),
        *diagnosis.about_direction(solver, stages[1]),
        *diagnosis.about_fit(solver, final, stages[1].factor, on_bound),
        *diagnosis.about_parameters(solver, final, here, errors),
    ]
    if (
        unknowns.planar
        and request.grid.ndim == 3
        and any(KINDS[n].in_plane != tuple(range(len(KINDS[n].components))) for n in request.names)
    ):
        warnings.append("The data do not determine motion out of the plane of so few rows. It was held at zero.")
    values, standard, units = _named(unknowns, solver.point, errors, request)
    return ScanResult(
        values,
        standard,
        units,
        residual_before=solver.starting_residual(final),
        residual_after=final.history[-1],
        loss_history=np.concatenate([stage.history for stage in stages]),
        warnings=tuple(warnings),
        _views=unknowns.views(solver.point).checked("the calibrated geometry"),
        _nominal=request.views,
        _grid=request.grid,
        _imaging=_imaging(solver, final, solver.exposure, request, device),
    )


def _named(
    unknowns: Unknowns, point: np.ndarray, errors: np.ndarray, request: Request
) -> tuple[dict[str, Any], dict[str, Any], dict[str, str]]:
    """Values, errors and units by name, without the axes that a parameter does not have."""
    found, doubts = unknowns.values(point), unknowns.values(errors)
    values: dict[str, Any] = {}
    standard: dict[str, Any] = {}
    for name in request.names:
        kind, shape = KINDS[name], (len(request.views), len(KINDS[name].components))
        value, error = found.get(name, np.zeros(shape)), doubts.get(name, np.zeros(shape))
        if unknowns.planar:
            error[:, np.setdiff1d(range(shape[1]), kind.in_plane)] = math.inf
        columns = list(kind.in_plane) if request.grid.ndim == 2 else list(range(shape[1]))
        index = slice(None) if kind.per_view else 0, columns if len(columns) > 1 else columns[0]
        values[name], standard[name] = (
            part[index] if part[index].ndim else float(part[index]) for part in (value, error)
        )
    units = {name: "rad" if KINDS[name].is_angle else "length" for name in request.names}
    if request.own is not None:
        name = request.own.name
        values[name], units[name] = unknowns.own_values(point), request.own.unit
        standard[name] = (errors[unknowns.own_span] * unknowns.own_scale).reshape(values[name].shape)
    return values, standard, units


def _imaging(solver: Solver, final: Stage, exposure: Exposure, request: Request, device: str) -> Imaging:
    places, scale = solver.unknowns.to_volume_frame(solver.point, np.eye(4, 3))
    pose = affine_map(places)
    grid = final.level.grid
    coarse = to_values(to_host(final.problem.volume), BASES[request.degree]) * np.float32(scale / min(grid.spacing))
    if grid.ndim < request.grid.ndim:  # one slice, which stands for all that the rows see
        height = 4 * float(request.grid.extent[2] + np.abs(request.views.vectors[:, :2, 2]).max())
        grid = Grid((3, *grid.shape), (*grid.spacing, height), (*grid.centre, request.grid.centre[2]))
        coarse = np.repeat(coarse[None], 3, axis=0)
    known = None if request.known is None else to_values(request.known.coefficients, BASES[request.known.degree])
    return Imaging(exposure.images, exposure.gain, exposure.has_air, coarse, grid, pose, device, known)
