"""From a finished fit to named values, standard errors and warnings."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from geograd.arrays import Placement, to_host
from geograd.calibration.assessment import diagnosis
from geograd.calibration.assessment.uncertainty import standard_errors
from geograd.calibration.focus.solver import FocusFit
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.solver import JointFit, refit_volume
from geograd.calibration.parameters.motion import least_motion
from geograd.calibration.parameters.proposal import Proposal
from geograd.calibration.parameters.replicates import replicate_errors
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.geometry import Grid
from geograd.geometry.misalignments import KINDS
from geograd.projector.resampling import affine_map
from geograd.projector.splines import BASES, to_values
from geograd.results.imaging import Imaging
from geograd.results.record import ScanRecord


def assess(
    request: Request, model: JointModel, fit: JointFit, choice: Proposal | None = None, focus: FocusFit | None = None
) -> ScanRecord:
    """`choice` is the result, by default the joint fit's."""
    unknowns = model.unknowns
    if choice is None or choice.point is fit.point:
        errors = _joint_errors(unknowns, fit)
        doubts = [*diagnosis.about_convergence(fit), *diagnosis.about_curvature(model, fit, errors)]
    else:
        point = least_motion(unknowns, choice.point, unknowns.prior_width())
        errors = choice.errors if choice.errors is not None else _focus_errors(unknowns, focus)
        doubts = list(diagnosis.about_errors(unknowns, errors))
        fit = refit_volume(model, fit, point)
    # Detail that comes into focus, or matches from view to view, shows an object, whatever a coarse model makes of it.
    is_confirmed = (focus is not None and focus.is_confirmed) or (choice is not None and choice.is_precise)
    warnings = [
        *diagnosis.about_data(model.radiographs),
        *diagnosis.about_direction(model, fit),
        *([] if is_confirmed else diagnosis.about_residual(model, fit)),
        *diagnosis.about_axis(model, fit),
        *diagnosis.about_views(model, fit),
        *doubts,
    ]
    leaves_plane = any(len(KINDS[name].in_plane) < len(KINDS[name].components) for name in request.names)
    if unknowns.planar and request.grid.ndim == 3 and leaves_plane:
        warnings.append("The data do not determine motion out of the plane of so few rows. It was held at zero.")
    return ScanRecord(
        *_named(request, unknowns, fit.point, errors),
        residual_before=diagnosis.starting_residual(model, fit),
        residual_after=fit.levels[-1].history[-1],
        loss_history=np.concatenate([level.history for level in fit.levels]),
        warnings=tuple(warnings),
        views=unknowns.views(fit.point).checked("the calibrated geometry"),
        nominal=request.views,
        grid=request.grid,
        imaging=_imaging(request, model, fit),
    )


def _joint_errors(unknowns: Unknowns, fit: JointFit) -> np.ndarray:
    return standard_errors(fit.problem, fit.linearization, unknowns.per_view_sets(), fit.point - fit.levels[-2].point)


def _focus_errors(unknowns: Unknowns, focus: FocusFit | None) -> np.ndarray:
    """They serve the given geometry too, which is chosen only where it is as sharp."""
    assert focus is not None
    return replicate_errors(unknowns, focus.point, focus.replicates)


def _named(
    request: Request, unknowns: Unknowns, point: np.ndarray, errors: np.ndarray
) -> tuple[dict[str, Any], dict[str, Any], dict[str, str]]:
    """Values, errors and units by name, without the axes that a parameter does not have."""
    all_values = unknowns.values(point)
    all_errors = unknowns.values(errors)
    values: dict[str, Any] = {}
    standard: dict[str, Any] = {}
    for name in request.names:
        kind = KINDS[name]
        shape = (len(request.views), len(kind.components))
        value = all_values.get(name, np.zeros(shape))
        error = all_errors.get(name, np.zeros(shape))
        if unknowns.planar:
            error[:, np.setdiff1d(range(shape[1]), kind.in_plane)] = math.inf
        columns = kind.components_in(request.grid.ndim)
        index = slice(None) if kind.per_view else 0, columns if len(columns) > 1 else columns[0]
        values[name], standard[name] = (
            part[index] if part[index].ndim else float(part[index]) for part in (value, error)
        )
    units = {name: "rad" if KINDS[name].is_angle else "length" for name in request.names}
    if request.custom is not None:
        name = request.custom.name
        values[name] = unknowns.custom_values(point)
        standard[name] = (errors[unknowns.custom_span] * unknowns.custom_scale).reshape(values[name].shape)
        units[name] = request.custom.unit
    return values, standard, units


def _imaging(request: Request, model: JointModel, fit: JointFit) -> Imaging:
    places, scale = model.unknowns.to_volume_frame(fit.point, np.eye(4, 3))
    grid = fit.problem.measurement.grid
    coarse = to_values(to_host(fit.problem.volume), BASES[request.degree]) * np.float32(scale / min(grid.spacing))
    if grid.ndim < request.grid.ndim:  # one slice, which stands for all that the rows see
        views = request.views
        height = 4 * float(request.grid.extent[2] + np.abs([views.anchor[:, 2], views.centre[:, 2]]).max())
        grid = Grid((3, *grid.shape), (*grid.spacing, height), (*grid.centre, request.grid.centre[2]))
        coarse = np.repeat(coarse[None], 3, axis=0)
    known = None if request.known is None else to_values(request.known.coefficients, BASES[request.known.degree])
    scan = model.radiographs
    placement = Placement.of(fit.problem.volume)
    return Imaging(scan.images, scan.gain, scan.has_air, coarse, grid, affine_map(places), placement, known)
