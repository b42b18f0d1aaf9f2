"""From the solver's last level to a result: errors, warnings and named values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from geograd.arrays import Placement, to_host
from geograd.calibration import diagnosis
from geograd.calibration.imaging import Imaging
from geograd.calibration.misalignments import KINDS
from geograd.calibration.region import affine_map
from geograd.calibration.request import Request
from geograd.calibration.result import ScanResult
from geograd.calibration.solver import Solver, Stage
from geograd.calibration.uncertainty import standard_errors
from geograd.calibration.unknowns import Unknowns
from geograd.geometry import Grid
from geograd.projector.splines import BASES, to_values


def conclude(solver: Solver, stages: list[Stage], on_bound: bool, request: Request) -> ScanResult:
    unknowns, final = solver.unknowns, stages[-1]
    here = solver.linearize(final, adapt=False)
    errors = standard_errors(final.problem, here, unknowns.per_view_sets(), final.point - stages[-2].point)
    warnings = [
        *diagnosis.about_data(solver.exposure),
        *diagnosis.about_direction(solver, stages[1]),
        *diagnosis.about_fit(solver, final, stages[1].factor, on_bound),
        *diagnosis.about_parameters(solver, final, here, errors),
    ]
    leaves_plane = any(len(KINDS[name].in_plane) < len(KINDS[name].components) for name in request.names)
    if unknowns.planar and request.grid.ndim == 3 and leaves_plane:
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
        _imaging=_imaging(solver, final, request),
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


def _imaging(solver: Solver, final: Stage, request: Request) -> Imaging:
    places, scale = solver.unknowns.to_volume_frame(solver.point, np.eye(4, 3))
    pose = affine_map(places)
    grid, exposure = final.level.grid, solver.exposure
    coarse = to_values(to_host(final.problem.volume), BASES[request.degree]) * np.float32(scale / min(grid.spacing))
    if grid.ndim < request.grid.ndim:  # one slice, which stands for all that the rows see
        height = 4 * float(request.grid.extent[2] + np.abs(request.views.vectors[:, :2, 2]).max())
        grid = Grid((3, *grid.shape), (*grid.spacing, height), (*grid.centre, request.grid.centre[2]))
        coarse = np.repeat(coarse[None], 3, axis=0)
    known = None if request.known is None else to_values(request.known.coefficients, BASES[request.known.degree])
    return Imaging(
        exposure.images, exposure.gain, exposure.has_air, coarse, grid, pose, Placement.of(final.problem.volume), known
    )
