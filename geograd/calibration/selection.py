"""Choosing the result among the stages' proposals and the user's own start.

The one measure is sharpness, region by region of the sample. The starts and the joint fit never maximized it,
and the focus fit is judged by its fits to half of the regions, on the other half. Bending the geometry can
fold a smooth outline into brighter cusps, but only in some regions, at the cost of others. A true error
blurs every region in proportion to its detail, and only such a loss counts against a proposal.
"""

from __future__ import annotations

import logging

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.solver import FocusFit
from geograd.calibration.joint.solver import JointFit, LevelFit
from geograd.calibration.parameters.motion import Motion, in_pose_of
from geograd.calibration.parameters.proposal import GIVEN, Proposal
from geograd.calibration.parameters.replicates import regions

_LOG = logging.getLogger(__name__)
# Standard errors by which a rival must be sharper to overrule a proposal:
_FIRM = 4.0  # one that rests on a law that holds for this scan
_CAUTIOUS = 2.0  # any that is over
_FAR = 1.0  # this many pixels from the focus fit, which an outline may have led astray
# With a parameter per view, halves fit worse than their size explains. A joint fit that is right leads by 4 or more.
_PER_VIEW = -1.0
_HOPELESS = 10.0  # a level of the joint fit, so that the finer ones are not worth their time,
_BEYOND_REPAIR = 0.1  # if it is also this many of its pixels away, which is more than those would mend
_ELSEWHERE = 0.3  # of a band's pixel: from nearer, the focus stage would come back to the same place


class Judge:
    """Compares geometries on the cells of a focus fit. Without one, nothing is sharper than anything else."""

    def __init__(self, model: FocusModel, focus: FocusFit | None) -> None:
        self._model = model
        self.focus = focus
        if focus is not None:
            counts = focus.held_out.sum(axis=0)
            self._judged = counts > 0
            scores = np.array([self._cell_scores(point) for point in focus.replicates])
            held_out = (scores * focus.held_out).sum(axis=0) / np.maximum(counts, 1)
            # A fit that gains q on its own data loses q on fresh data, and one to half of them loses 2 q.
            self._held_out = self._by_region((2 * held_out + self._cell_scores(focus.point)) / 3)

    def select(self, start: Proposal, joint: JointFit) -> Proposal:
        """The most trusted proposal that no other overrules."""
        unknowns = self._model.unknowns
        # The joint fit's law is that one volume explains all views, which needs the whole object on its grid.
        is_whole = joint.layout.radiographs.is_whole_across(unknowns.orbit)
        margin = _FIRM * is_whole
        if unknowns.per_view_sets() and self.focus is not None and self.focus.is_confirmed:
            margin = _PER_VIEW
        ranked = [(Proposal("the joint fit", joint.point), margin)]
        if start.is_precise:
            ranked.insert(int(is_whole), (start, _FIRM))
        if self.focus is None:
            return ranked[0][0]
        ranked.append((Proposal(GIVEN, unknowns.zeros()), 0))
        scores = [self._scores(proposal.point) for proposal, _ in ranked]
        for (proposal, margin), own in zip(ranked, scores, strict=True):
            leads = [_lead(rival, own) for rival in (*scores, self._held_out)]
            _LOG.debug("leads against %s: %s", proposal.method, np.round(leads, 1))
            if self._distance(proposal.point) > _FAR:
                margin = max(margin, _CAUTIOUS)
            if max(leads) <= margin:
                return proposal
        return Proposal("the focus stage", self.focus.point)

    def is_hopeless(self, level: LevelFit) -> bool:
        if self.focus is None or self._distance(level.point) < _BEYOND_REPAIR * level.factor:
            return False
        return _lead(self._held_out, self._scores(level.point)) > _HOPELESS

    def is_better_start(self, point: np.ndarray) -> bool:
        """Whether the focus stage stopped short of what another method found."""
        if self.focus is None:
            return True
        is_far = self._distance(point) > _ELSEWHERE * self.focus.setting.probe.band.binning
        return is_far and _lead(self._scores(point), self._held_out) > 0

    def _distance(self, point: np.ndarray) -> float:
        assert self.focus is not None
        return Motion(self._model.unknowns, self.focus.point).rms(point - self.focus.point)

    def _scores(self, point: np.ndarray) -> np.ndarray:
        assert self.focus is not None
        return self._by_region(self._cell_scores(in_pose_of(self._model.unknowns, point, self.focus.point)))

    def _cell_scores(self, point: np.ndarray) -> np.ndarray:
        assert self.focus is not None
        setting = self.focus.setting
        return setting.measure.scores(setting.probe.moments(self._model.views(point)))

    def _by_region(self, scores: np.ndarray) -> np.ndarray:
        members = regions(len(scores))[self._judged]
        return np.bincount(members, scores[self._judged])[np.unique(members)]


def _lead(first: np.ndarray, second: np.ndarray) -> float:
    """By how many standard errors the first regions' scores are the higher, as a share of their size."""
    gains = first - second
    sizes = np.abs(first + second) + 1e-300
    scatter = np.linalg.norm(gains - sizes * gains.sum() / sizes.sum())
    return float(gains.sum() / max(scatter * len(gains) / max(len(gains) - 1, 1), 1e-12))
