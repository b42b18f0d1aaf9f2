"""From a solution to named values, standard errors and warnings."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from geograd.calibration.assessment import diagnosis
from geograd.calibration.assessment.evidence import Evidence
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.protocol import Fit
from geograd.calibration.request import Request
from geograd.calibration.solution import Solution
from geograd.calibration.unchanged import LEAST_ERROR, values_and_errors
from geograd.geometry.misalignments import KINDS
from geograd.lazy import Deferred
from geograd.results.estimates import OwnEstimate
from geograd.results.findings import Residuals
from geograd.results.imaging import Imaging
from geograd.results.notices import Notice
from geograd.results.record import ScanRecord

_UNDETERMINED = 1.0  # pixels: a standard error


def assess(solution: Solution, evidence: Evidence, residuals: Deferred[Residuals], imaging: Imaging) -> ScanRecord:
    request, consensus, outcome = solution.request, solution.consensus, solution.outcome
    return ScanRecord(
        *_named(request, solution.unknowns, outcome.parameters, outcome.errors),
        _residuals=residuals,
        warnings=tuple(warnings_about(solution, evidence)),
        remaining_error=remaining_error(solution, evidence),
        method=consensus.best.estimator.method,
        confirmed_by=tuple(dict.fromkeys(fit.estimator.method for fit in consensus.confirmed_by)),
        estimates={fit.estimator.name: _own_estimate(solution, fit) for fit in consensus.fits},
        stop_reason=solution.stop.value,
        unchanged=outcome.unchanged,
        views=solution.unknowns.views(outcome.parameters).checked("the calibrated geometry"),
        nominal=request.views,
        grid=request.grid,
        scans=request.groups.scans if request.groups.count > 1 else None,
        left_out=_left_out(solution, evidence),
        device=solution.subset.pool.local.backend.name,
        imaging=imaging,
    )


def warnings_about(solution: Solution, evidence: Evidence) -> Iterator[Notice]:
    yield from diagnosis.about_data(solution)
    if evidence.input_error is not None:
        yield evidence.input_error
    else:
        yield from diagnosis.about_known_volume(solution)
        yield from diagnosis.about_overlaps(solution)
        yield from diagnosis.about_accuracy(solution, _standard_error(solution), evidence.fault)
        yield from diagnosis.about_axis(solution, solution.outcome.parameters)
        yield from diagnosis.about_views(_left_out(solution, evidence))
        yield from diagnosis.about_slips(solution.slips)
        yield from diagnosis.about_convergence(solution)
        yield from diagnosis.about_undetermined(solution, _undetermined(solution))
    yield from diagnosis.about_plane(solution)


def remaining_error(solution: Solution, evidence: Evidence) -> float | None:
    if evidence.input_error is not None or any(fit.diagnostics.unplaced for fit in solution.consensus.fits):
        return None
    return math.hypot(_standard_error(solution), LEAST_ERROR, evidence.fault.motion if evidence.fault else 0)


def _standard_error(solution: Solution) -> float:
    """Of the image, and at least what was undone of the answer."""
    answer = solution.consensus.answer
    return max(answer.error, answer.distance(solution.outcome.parameters))


def _undetermined(solution: Solution) -> dict[str, float]:
    outcome = solution.outcome
    components = solution.subset.unknowns.components()
    typical = {label: float(np.median(outcome.errors[members])) for label, members, _ in components}
    return {label: error for label, error in typical.items() if error > _UNDETERMINED or label in outcome.unseen}


def _left_out(solution: Solution, evidence: Evidence) -> tuple[int, ...]:
    return tuple(sorted({*evidence.bad_views, *solution.consensus.best.diagnostics.left_out}))


def _own_estimate(solution: Solution, fit: Fit) -> OwnEstimate:
    own = values_and_errors(fit.subset.usable_unknowns, fit.estimate)
    values, errors, _ = _named(solution.request, solution.unknowns, *own)
    distance = fit.estimate.distance(solution.outcome.parameters)
    return OwnEstimate(values, errors, fit.estimate.error, distance, bool(fit.assumption_holds))


def _named(
    request: Request, unknowns: Unknowns, parameters: np.ndarray, errors: np.ndarray
) -> tuple[dict[str, Any], dict[str, Any], dict[str, str]]:
    """Values, errors and units by name, without the axes that a parameter does not have."""
    all_values = unknowns.values(parameters)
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
        error[:, [component for other, component in request.held if other == name]] = math.inf
        columns = kind.components_in(request.grid.ndim)
        index = (
            slice(None) if kind.per_view or name in request.groups.by_name else 0,
            columns if len(columns) > 1 else columns[0],
        )
        values[name], standard[name] = (
            part[index] if part[index].ndim else float(part[index]) for part in (value, error)
        )
    units = {name: "rad" if KINDS[name].is_angle else "length" for name in request.names}
    if request.custom is not None:
        name = request.custom.name
        values[name] = unknowns.custom_values(parameters)
        standard[name] = (errors[unknowns.custom_span] * unknowns.custom_scale).reshape(values[name].shape)
        units[name] = request.custom.unit
    return values, standard, units
