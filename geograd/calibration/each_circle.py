"""A scan of several circles: each is calibrated alone, by all the estimators, before they are fitted as one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from geograd.calibration.estimators import estimators_for
from geograd.calibration.loop import solve
from geograd.calibration.parameters.unknowns import NUDGE
from geograd.calibration.protocol import Alone, Diagnostics
from geograd.calibration.request import Request
from geograd.calibration.solution import Solution
from geograd.calibration.subset import SubsetReader
from geograd.numerics.standard_errors import draws
from geograd.progress import within

_SHARE_ALONE = 0.6  # of the progress bar


def solve_all(
    request: Request, reader: SubsetReader, given: np.ndarray | None, report: Callable[[float], None]
) -> Solution:
    """As `solve`, for any number of circles."""
    circles = request.groups.members_of_circles
    if not circles or request.known is not None or request.custom is not None:
        return solve(request, reader, given, report)
    ends = np.linspace(0, _SHARE_ALONE, len(circles) + 1)
    alone = [
        _solve_alone(request, reader, members, within(report, *ends[number : number + 2]))
        for number, members in enumerate(circles)
    ]
    subset = reader.take(request.unknowns(), 1)
    fits = [fit for estimator in estimators_for(subset) if (fit := estimator.join(subset, alone)) is not None]
    return solve(request, reader, fits[0].parameters, within(report, _SHARE_ALONE, 1), fits)


def _solve_alone(request: Request, reader: SubsetReader, members: np.ndarray, report: Callable[[float], None]) -> Alone:
    """Only the geometry is kept, so that one circle's images are in memory at a time."""
    own = request.of_circle(members)
    if not own.has_unknowns:
        return Alone(members, own.views.vectors, np.zeros((0, len(members), 4, 3)), True, Diagnostics())
    with reader.among(members, own) as part:
        try:
            solution = solve(own, part, None, report)
        except ValueError as error:
            raise ValueError(f"in the scan that starts at view {members[0]}: {error}") from None
    unknowns, consensus, answer = solution.unknowns, solution.consensus, solution.consensus.answer
    parameters = solution.outcome.parameters
    # A move of the whole object is no error of one circle, since the overlaps place that afterwards.
    here = unknowns.posed(parameters)
    steps = (NUDGE * answer.motion.holding_object(row) for row in draws(answer.covariance_root))
    errors = np.array([(unknowns.posed(parameters + step) - here) / NUDGE for step in steps])
    diagnostics = Diagnostics(
        left_out=tuple(members[list(consensus.best.diagnostics.left_out)].tolist()),
        unseen=solution.outcome.unseen,
        shows_angles=any(fit.assumption_holds and fit.diagnostics.shows_angles for fit in consensus.fits),
        movement=consensus.best.diagnostics.movement,
    )
    return Alone(members, unknowns.views(parameters).vectors, errors, consensus.assumption_holds, diagnostics)
