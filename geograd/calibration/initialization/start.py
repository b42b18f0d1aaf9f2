"""Choosing a start among the proposals of every method that applies."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.ranking import Rating, compare
from geograd.calibration.initialization import proposals
from geograd.calibration.initialization.axis_search import search_axis
from geograd.calibration.joint.model import JointModel
from geograd.calibration.parameters.proposal import GIVEN, Proposal
from geograd.preprocessing.normalization import Radiographs

_LOG = logging.getLogger(__name__)
# In standard errors of the contrast against a decoy:
_TRUSTED = 3.0  # by which a rival must be sharper than a proposal that rests on a law, or on tracks
_BENEFIT_OF_DOUBT = 1.5  # likewise for the given geometry, as long as no rival is
_CLEAR = 3.0  # clearly sharp
_IN_FOCUS = 6.0  # in the finest band: only a geometry within reach of the focus stage has this
_VAGUE = 0.2  # pixels: a standard error of the axis
_KNOWN_RANGE = 0.35  # of the detector's width, to either side
_KNOWN_WIDTH = 16  # pixels of the level on which a known volume is matched


@dataclass(frozen=True, eq=False)
class _Candidate:
    proposal: Proposal
    rating: Rating
    margin: float


def find_start(model: FocusModel, radiographs: Radiographs) -> Proposal:
    """The most trusted proposal that no other is clearly sharper than."""
    unknowns = model.unknowns
    given = Proposal(GIVEN, unknowns.zeros())
    per_pixel = proposals.axis_step(unknowns)
    centroids = proposals.from_centroids(unknowns, radiographs, per_pixel)
    opposite = proposals.from_opposite_rays(unknowns, radiographs, per_pixel)
    tracked, chained = proposals.from_neighbours(unknowns, radiographs)
    # Centroids align every view, but for the axis alone opposite rays are better.
    trusted = [*centroids, *tracked, *opposite] if unknowns.per_view_sets() else [*opposite, *centroids, *tracked]
    if not trusted and not chained and per_pixel is None:
        return given

    def rated(proposal: Proposal, margin: float) -> _Candidate:
        return _Candidate(proposal, Rating(model, proposal.point), margin)

    candidates = [
        *(rated(each, _TRUSTED) for each in trusted),
        rated(given, _BENEFIT_OF_DOUBT),
        *(rated(each, 0) for each in chained),
    ]
    best = _most_trusted(candidates)
    # The search can mistake a folded outline for focus, so it is kept from overruling a law that holds.
    is_lawful = (best.proposal in opposite and not _may_be_chance(best)) or (
        bool(centroids) and radiographs.is_whole_across(unknowns.orbit) and best.proposal is not given
    )
    if per_pixel is None or is_lawful:
        return best.proposal
    base = best.proposal.point
    for binning in reversed(model.coarse_binnings):
        shift = search_axis(model, binning, base, per_pixel)
        candidates.append(rated(Proposal("the search for the axis", base + shift * per_pixel), 0))
        best = _most_trusted(candidates)
        # Only the search's own find can end it: a wrong axis turns grains into rings, which a decoy blurs too.
        if candidates[-1].rating.clarity > (_CLEAR if abs(shift) <= binning else _IN_FOCUS):
            break
    return best.proposal


def match_known_volume(model: JointModel) -> Proposal:
    """The axis's shift under which a known volume explains the data best."""
    unknowns = model.unknowns
    per_pixel = proposals.axis_step(unknowns)
    if per_pixel is None:
        return Proposal(GIVEN, unknowns.zeros())
    layout = model.layout(unknowns.zeros())
    factor = max(layout.schedule.width / _KNOWN_WIDTH, 1)
    problem = model.problem(layout, factor, layout.schedule.views(factor, every_view=False), degree=1)
    steps = int(_KNOWN_RANGE * layout.schedule.width / factor)
    points = np.outer(factor * np.arange(-steps, steps + 1), per_pixel)
    return Proposal("the known volume", min(points, key=lambda point: problem.fit_volume(point, 0)))


def _may_be_chance(candidate: _Candidate) -> bool:
    """In a narrow overlap a drifting beam matches itself, but only vaguely, and nothing comes into focus."""
    errors = candidate.proposal.errors
    return errors is not None and errors.max() > _VAGUE and candidate.rating.clarity < _CLEAR


def _most_trusted(candidates: list[_Candidate]) -> _Candidate:
    """The first that is within its margin of the sharpest."""
    contrast, deviation = compare([candidate.rating for candidate in candidates])
    top = int(np.argmax(contrast))
    is_clear = contrast[top] > _CLEAR * deviation[top]
    for candidate, value, doubt in zip(candidates, contrast, deviation, strict=True):
        _LOG.debug("start from %s: contrast %.3f ± %.3f", candidate.proposal.method, value, doubt)
        margin = 0 if is_clear and candidate.margin < _TRUSTED else candidate.margin
        if contrast[top] - value <= margin * np.hypot(doubt, deviation[top]):
            return candidate
    return candidates[top]
