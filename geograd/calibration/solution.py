"""The stages that find a geometry for one set of free parameters: start, focus, fit, select."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.solver import fit_focus
from geograd.calibration.initialization.start import find_start, match_known_volume
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.solver import JointFit, fit_jointly
from geograd.calibration.parameters.proposal import JOINT, Proposal
from geograd.calibration.selection import Judge, select
from geograd.calibration.sharpness_check import SharpnessCheck
from geograd.progress import within


@dataclass(frozen=True, eq=False)
class Solution:
    start: Proposal
    choice: Proposal
    model: JointModel
    joint: JointFit
    judge: Judge | None  # with the focus fit, if any detail came into focus
    check: SharpnessCheck | None  # of the choice, unless the volume is known


def solve(model: JointModel, report: Callable[[float], None]) -> Solution:
    """`report` gets the share done."""
    if model.known is not None:  # matching it fixes the geometry better than sharpness could
        start = match_known_volume(model)
        joint = fit_jointly(model, start.point, report)
        return Solution(start, Proposal(JOINT, joint.point), model, joint, None, None)

    focus_model = FocusModel(model.radiographs, model.unknowns, model.budget.effort, model.pool)
    start = find_start(focus_model, model.radiographs)
    focus = fit_focus(focus_model, start.point, within(report, 0.15, 0.5))
    judge = Judge(focus_model, focus) if focus else None
    joint = fit_jointly(model, start.point, within(report, 0.5, 0.9), judge.is_hopeless if judge else None)
    if judge is None or judge.is_better_start(joint.point):
        focus = fit_focus(focus_model, joint.point, within(report, 0.9, 1))
        judge = Judge(focus_model, focus) if focus else judge
    choice = select(start, joint, judge)
    return Solution(start, choice, model, joint, judge, SharpnessCheck(focus_model, choice.point, judge))
