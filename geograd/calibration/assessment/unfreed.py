"""Naming a parameter that was not freed, but is off. Where the first order leaves a doubt, a second fit settles it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.assessment.prediction import prediction_lead
from geograd.calibration.assessment.suspects import Suspect, find_suspects, likeliest
from geograd.calibration.parameters.motion import Motion, in_pose_of
from geograd.calibration.parameters.proposal import JOINT
from geograd.calibration.request import Request
from geograd.calibration.solution import Solution, solve
from geograd.geometry.misalignments import KINDS
from geograd.results.notices import Notice

_LOG = logging.getLogger(__name__)
_HARMFUL = 0.2  # pixels
# For a shared and a per-view suspect:
_UNDERRATED = {False: 10, True: 1.5}  # the factor by which the first order can fall short of the motion
_SUSPICIOUS = {False: 2.5, True: 3.2}  # standard errors
_BEYOND_THE_GRID = 4  # a whole fit follows the grid's own error further than the first order does
_SUPPORTED = 3.0  # standard errors by which the wider fit must be sharper, or predict better


@dataclass(frozen=True, eq=False)
class WiderFit:
    request: Request
    solution: Solution
    motion: float  # pixels from the earlier result
    is_supported: bool


def about_unfreed(request: Request, solution: Solution, report: Callable[[float], None]) -> Iterator[Notice]:
    suspects = find_suspects(solution)
    found = likeliest([suspect for suspect in suspects if suspect.is_clear and suspect.motion > _HARMFUL])
    if found is None and not request.is_automatic and (doubtful := worth_trying(suspects, _HARMFUL)) is not None:
        wider = try_freeing(request, solution, doubtful, report)
        if wider.is_supported and wider.motion > _HARMFUL:
            found = replace(doubtful, motion=wider.motion)
    if found is not None:
        text = (
            f"Freeing {found.name} would sharpen the result: it seems to be off by {found.motion:.1f} pixels or more."
        )
        yield Notice("unfreed-parameter", f"{text} {request.remedies['free'].format(name=found.name)}")


def worth_trying(suspects: list[Suspect], least: float) -> Suspect | None:
    """The likeliest of those that may be off by `least` pixels."""

    def is_suspicious(suspect: Suspect) -> bool:
        per_view = KINDS[suspect.name].per_view
        return suspect.lead > _SUSPICIOUS[per_view] and _UNDERRATED[per_view] * suspect.motion > least

    return likeliest([suspect for suspect in suspects if is_suspicious(suspect)])


def try_freeing(request: Request, solution: Solution, suspect: Suspect, report: Callable[[float], None]) -> WiderFit:
    request = replace(request, names=[*request.names, suspect.name])
    unknowns = request.unknowns()
    budget = replace(solution.model.budget, per_view=bool(unknowns.per_view_sets()))
    wider = solve(replace(solution.model, unknowns=unknowns, budget=budget), report)
    assert wider.check is not None
    point = wider.choice.point
    # The new unknowns come after the earlier built-in ones.
    first = solution.model.unknowns.custom_span.start
    earlier = np.insert(solution.choice.point, first, np.zeros(unknowns.custom_span.start - first))
    earlier = in_pose_of(unknowns, earlier, point)
    lead = wider.check.lead_over(earlier)
    motion = Motion.at(unknowns, point).rms(point - earlier)
    is_clear = suspect.is_clear or motion > _BEYOND_THE_GRID * suspect.clear_above
    is_supported = lead >= _SUPPORTED or (is_clear and lead > -_SUPPORTED / 2)
    # A smooth object has few cells to vote with, but if all of it is in view, a volume can be held to account.
    if not is_supported and wider.choice.method == JOINT and not wider.joint.layout.is_truncated:
        is_supported = (prediction_lead(wider.model, point, earlier) or 0) >= _SUPPORTED
    _LOG.debug("freeing %s: %.2f pixel, lead %.1f", suspect.name, motion, lead)
    return WiderFit(request, wider, motion, is_supported)
