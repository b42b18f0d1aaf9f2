"""From a finished fit to named values, standard errors and warnings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from geograd.arrays import Placement, to_host
from geograd.calibration.assessment import diagnosis
from geograd.calibration.assessment.errors import image_error, own_errors, with_bias
from geograd.calibration.assessment.prediction import predict
from geograd.calibration.assessment.slips import SLIPS, about_slips
from geograd.calibration.assessment.support import Estimate, keep_supported
from geograd.calibration.assessment.unfreed import about_unfreed
from geograd.calibration.focus.solver import CONFIRMED
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.solver import JointFit, refit_volume
from geograd.calibration.parameters.motion import least_motion
from geograd.calibration.parameters.proposal import JOINT, TRACKS
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.calibration.sharpness_check import SharpnessCheck
from geograd.calibration.solution import Solution
from geograd.geometry import Grid
from geograd.geometry.misalignments import KINDS
from geograd.projector.resampling import affine_map
from geograd.projector.splines import BASES, to_values
from geograd.results.imaging import Imaging
from geograd.results.notices import HARMLESS, Notice
from geograd.results.record import ScanRecord

# Contrasts against the decoy, in standard errors:
_SHARP = 2.0  # below this, nothing has come into focus
_BEYOND_DOUBT = 15.0  # even a cone beam that turns the other way stays below this
_GOOD_PREDICTION = 0.04  # a misfit that no other reading could clearly beat
_FEWEST_CELLS = 30  # with which a lack of contrast means anything


def assess(request: Request, solution: Solution, report: Callable[[float], None]) -> ScanRecord:
    """`report` gets the share done."""
    model = solution.model
    unknowns = model.unknowns
    fit = solution.joint
    is_joint = solution.choice.method == JOINT
    errors = own_errors(solution)
    if is_joint:
        point = fit.point
        open_labels = diagnosis.open_by_curvature(model, fit, errors)
    else:
        point = least_motion(unknowns, solution.choice.point, unknowns.prior_width())
        open_labels = diagnosis.open_by_errors(unknowns, errors)
        fit = refit_volume(model, fit, point)
    estimate = Estimate(point, with_bias(solution, point, errors))

    if solution.check is None:
        doubts = list(diagnosis.about_residual(model, fit, None, is_sharp=False))
    else:
        doubts = _doubts(request, solution, solution.check, fit, report)
        others = [solution.start.point, *([solution.judge.focus.point] if solution.judge else [])]
        estimate = keep_supported(model, solution.check, estimate, open_labels, others if is_joint else None)
        open_labels = list(dict.fromkeys(open_labels + diagnosis.open_by_errors(unknowns, estimate.errors)))
    left_out = diagnosis.views_left_out(model, fit if is_joint else None)
    # A slip in the input explains whatever else is amiss, so it is named alone.
    if not any(doubt.code in SLIPS for doubt in doubts):
        doubts += diagnosis.about_axis(model, fit)
        doubts += diagnosis.about_views(left_out)
        doubts += diagnosis.about_convergence(fit)
        doubts += diagnosis.about_open(unknowns, open_labels)
        if all(doubt.code in HARMLESS for doubt in doubts):  # otherwise the errors mean little
            doubts += diagnosis.about_precision(image_error(solution, estimate.point, estimate.errors))
    warnings = [*diagnosis.about_data(model.radiographs, model.pool.local.faults, request.remedies), *doubts]
    leaves_plane = any(len(KINDS[name].in_plane) < len(KINDS[name].components) for name in request.names)
    if unknowns.planar and request.grid.ndim == 3 and leaves_plane:
        text = "The data do not determine motion out of the plane of so few rows. It was held at zero."
        warnings.append(Notice("out-of-plane", text))

    return ScanRecord(
        *_named(request, unknowns, estimate.point, estimate.errors),
        residual_before=diagnosis.starting_residual(model, fit),
        residual_after=fit.levels[-1].history[-1],
        loss_history=np.concatenate([level.history for level in fit.levels]),
        warnings=tuple(warnings),
        verdict=solution.check.verdict if solution.check else None,
        unchanged=estimate.unchanged,
        views=unknowns.views(estimate.point).checked("the calibrated geometry"),
        nominal=request.views,
        grid=request.grid,
        left_out=left_out,
        device=model.pool.local.backend.name,
        imaging=_imaging(request, model, fit),
    )


def _doubts(
    request: Request, solution: Solution, check: SharpnessCheck, fit: JointFit, report: Callable[[float], None]
) -> list[Notice]:
    """What the independent checks hold against the result."""
    model = solution.model
    if check.contrast > _BEYOND_DOUBT:
        return list(about_unfreed(request, solution, report))
    prediction = next(iter(predict(model, fit.point)), None)
    slips = list(diagnosis.about_direction(model, fit, request.remedies))
    is_confirmed = max(check.contrast, check.verdict.decoy_lead) >= CONFIRMED
    # A smooth object can be predicted well from a wrong arc, but is then no sharper than the decoy.
    is_likely = prediction is not None and prediction.misfit < _GOOD_PREDICTION and check.verdict.decoy_lead > _SHARP
    if not (slips or is_confirmed or is_likely):
        slips = list(about_slips(model, check.model, fit.point, prediction, request.remedies))
    if slips:
        return slips
    doubts = list(about_unfreed(request, solution, report))
    # Detail that comes into focus, or matches from view to view, shows an object, whatever a coarse model makes of it.
    if not is_confirmed and solution.choice.method != TRACKS:
        is_sharp = (
            solution.choice.is_precise or check.contrast > _SHARP or len(check.setting.probe.cells) < _FEWEST_CELLS
        )
        doubts += diagnosis.about_residual(model, fit, prediction, is_sharp)
    return doubts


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
    unbinned = request.stack if scan.images.binning > 1 and request.stack.shape == request.views.shape else None
    return Imaging(scan.images, scan.gain, scan.has_air, coarse, grid, affine_map(places), placement, known, unbinned)
