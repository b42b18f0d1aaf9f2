"""Running the checks on a solution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from geograd.calibration.assessment.evidence import Evidence
from geograd.calibration.autofocus.focusing import focus_among, objective_at
from geograd.calibration.checks.input_errors import find_input_error
from geograd.calibration.checks.score_tests import find_unfreed
from geograd.calibration.solution import Solution
from geograd.calibration.subset import SubsetReader


def gather_evidence(solution: Solution, reader: SubsetReader, report: Callable[[float], None]) -> Evidence:
    report(0)
    bad_views = _bad_views(solution, reader)
    if solution.request.known:
        return Evidence(bad_views)
    objective = objective_at(
        solution.subset, solution.consensus.answer.parameters, focus_among(solution.consensus.fits)
    )
    input_error = find_input_error(solution, reader, objective)
    report(0.3)
    fault = find_unfreed(solution, reader) if input_error is None else None
    report(1)
    return Evidence(bad_views, objective.contrast, input_error, fault)


def _bad_views(solution: Solution, reader: SubsetReader) -> tuple[int, ...]:
    """Where the subset has some, the views between its own may be bad too."""
    subset = solution.subset
    found = set(subset.chosen[subset.radiographs.bad_views].tolist())
    if found and len(subset.chosen) < len(solution.request.views):
        found |= set(np.flatnonzero(reader.read_all(solution.unknowns).radiographs.bad_views).tolist())
    return tuple(sorted(found))
