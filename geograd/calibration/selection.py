"""Choosing the result among the stages' proposals and the user's own start.

The one measure is a vote: in how many cells of the sample is one geometry the sharper? The starts and the
joint fit never maximized sharpness, and the focus fit is judged by its fits to half of the cells, on the
other half. Bending the geometry can fold a smooth outline into brighter cusps, which raises the total
sharpness, but it wins a few cells at the cost of many. A true error blurs nearly all of them.
"""

from __future__ import annotations

import logging

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.sharpness import vote
from geograd.calibration.focus.solver import FocusFit
from geograd.calibration.joint.solver import JointFit, LevelFit
from geograd.calibration.parameters.motion import Motion, in_pose_of
from geograd.calibration.parameters.proposal import FOCUS, GIVEN, JOINT, Proposal

_LOG = logging.getLogger(__name__)
# The leads, in standard errors, that overrule a proposal:
_FIRM = 4.0  # one that rests on a law which holds for this scan
# At least, one that is `_FAR` from the focus fit, which an outline may have led astray:
_FAR_OFF = 3.0
_FAR_OFF_WHOLE = 8.0  # if the outline is in view; and in proportion for a nearer one. A true error gives 10 to 26
# The joint fit on an offset detector, whose overlap it blurs; and, at most, where the focus fit's
# contrast is `_ALL_GRAINS`, or is clear and there is a parameter per view:
_SHAKEN = 2.0
_HOPELESS = 10.0  # a level of the joint fit that is also `_BEYOND_REPAIR`, so that the finer ones are left out

_FAR = 1.0  # pixels
_ALL_GRAINS = 15.0  # it takes detail throughout the sample, against which an outline counts for little
_BEYOND_REPAIR = 0.1  # of the level's pixel, which is more than the finer levels would mend
_ELSEWHERE = 0.3  # of a band's pixel: from nearer, the focus stage would come back to the same place


class Judge:
    """Compares geometries on the cells of a focus fit."""

    def __init__(self, model: FocusModel, focus: FocusFit) -> None:
        self.focus = focus
        self._model = model
        counts = focus.held_out.sum(axis=0)
        scores = np.array([self._posed_scores(point) for point in focus.replicates])
        # The few cells that no half left out take the mean of all the halves.
        held_out = np.where(counts, (scores * focus.held_out).sum(axis=0) / np.maximum(counts, 1), scores.mean(axis=0))
        # A fit that gains q on its own data loses q on fresh data, and one to half of them loses 2 q.
        self.focus_scores = (2 * held_out + self._posed_scores(focus.point)) / 3

    def scores(self, point: np.ndarray) -> np.ndarray:
        """Of each cell, with the object where the focus fit has it."""
        return self._posed_scores(in_pose_of(self._model.unknowns, point, self.focus.point))

    def distance(self, point: np.ndarray) -> float:
        """From the focus fit, in pixels."""
        return Motion.at(self._model.unknowns, self.focus.point).rms(point - self.focus.point)

    def is_hopeless(self, level: LevelFit) -> bool:
        is_far = self.distance(level.point) > _BEYOND_REPAIR * level.factor
        return is_far and vote(self.focus_scores, self.scores(level.point)) > _HOPELESS

    def is_better_start(self, point: np.ndarray) -> bool:
        """Whether the focus stage stopped short of what another method found."""
        is_elsewhere = self.distance(point) > _ELSEWHERE * self.focus.setting.probe.band.binning
        return is_elsewhere and vote(self.scores(point), self.focus_scores) > 0

    def _posed_scores(self, point: np.ndarray) -> np.ndarray:
        return self.focus.setting.scores(self._model.views(point))


def select(start: Proposal, joint: JointFit, judge: Judge | None) -> Proposal:
    """The most trusted proposal that no other overrules. Without a judge, nothing is sharper than anything else."""
    unknowns = joint.layout.unknowns
    # The joint fit's law is that one volume explains all views, which needs the whole object on its grid.
    is_whole = joint.layout.radiographs.is_whole_across(unknowns.orbit)
    margin: float = _FIRM if is_whole else 0 if joint.layout.is_truncated else _SHAKEN
    if judge is not None and (
        judge.focus.contrast > _ALL_GRAINS or (judge.focus.is_confirmed and unknowns.per_view_sets())
    ):
        margin = min(margin, _SHAKEN)
    ranked = [(Proposal(JOINT, joint.point), margin), (Proposal(GIVEN, unknowns.zeros()), 0.0)]
    if start.is_precise:
        ranked.insert(int(is_whole), (start, _FIRM))
    if judge is None:
        return ranked[0][0]

    scores = [judge.scores(proposal.point) for proposal, _ in ranked]
    for rank, ((proposal, margin), own) in enumerate(zip(ranked, scores, strict=True)):
        if any(vote(overruled, own) > 0 for overruled in scores[:rank]):
            continue  # it is no better than one that was not good enough
        leads = [vote(rival, own) for rival in (*scores, judge.focus_scores) if rival is not own]
        _LOG.debug("leads against %s: %s", proposal.method, np.round(leads, 1))
        farness = min(judge.distance(proposal.point) / _FAR, 1)
        is_held = is_whole and proposal.method == JOINT
        if max(leads) <= max(margin, _FAR_OFF_WHOLE * farness if is_held else _FAR_OFF * (farness == 1)):
            return proposal
    return Proposal(FOCUS, judge.focus.point)
