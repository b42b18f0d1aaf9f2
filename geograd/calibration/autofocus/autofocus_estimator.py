"""Autofocus as an estimator."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from geograd.calibration.autofocus.ascent import prior_width
from geograd.calibration.autofocus.axis_search import search_axis
from geograd.calibration.autofocus.focusing import Focus, focus, focus_among, objective_at
from geograd.calibration.autofocus.objective import Objective
from geograd.calibration.autofocus.pyramid import AutofocusModel
from geograd.calibration.estimate import WORTH_NAMING, Estimate
from geograd.calibration.parameters.motion import axis_step
from geograd.calibration.parameters.trend import trend_and_jitter
from geograd.calibration.protocol import Candidates, Estimator, Fit, LazyScore, Score, Start
from geograd.calibration.subset import Subset
from geograd.calibration.systematic import Systematic, systematic_error
from geograd.numerics.effect import REGIONS
from geograd.numerics.linear_algebra import rms

_CANCELLING = 0.45  # of a view's variance over the regions; the rest is noise
_LOST = 3.0  # a band's pixels: the nearest false match lies about this far off
_LOOSE = 0.18  # of a band's pixel: a view's error in a small scan
_FACETED = 0.05  # the unevenness of a lattice, which is all flat faces
_COARSE_OUTLINE = 4  # the binning from which an outline alone is too vague to confirm anything

_ERROR_MODEL = {
    "band": Systematic(angles=0.072),
    "blur": Systematic(angles=0.18),
    "outline": Systematic(shared=0.046, drift=0.046, jitter=0.046),
    "faces": Systematic(angles=0.17),
    "edges": Systematic(drift=1.4, angles=1.4),
    # These are not fitted. The benchmark has no helix, and too few wide parts with both flat faces and fine detail.
    "grazing": Systematic(jitter=0.07),
    "helix": Systematic(shared=0.3, drift=0.3, angles=0.6, jitter=0.3),
    "blurred helix": Systematic(np.inf, np.inf, np.inf, np.inf),
}


class Autofocus(Estimator):
    name = "autofocus"
    assumption = "sharpness"
    error_model = _ERROR_MODEL
    reads_full_resolution = True

    def starts(self, subset: Subset, candidates: Candidates) -> Iterator[Start]:
        """The sharpest place for the axis, in each coarse band until one is convincing."""
        per_pixel = axis_step(subset.unknowns)
        if per_pixel is None:
            return
        best = candidates.best()
        # The search can mistake a folded outline for focus, so it is kept from overruling a condition that holds.
        is_confirmed = best.is_trusted and candidates.contrast(best).exceeds()
        if best is not candidates.given and (is_confirmed or (subset.is_whole_across and candidates.trusted)):
            return
        model = AutofocusModel(subset)
        for binning in reversed(model.coarse_binnings):
            shift = search_axis(model, binning, best.parameters, per_pixel)
            found = Start(best.parameters + shift * per_pixel)
            yield found
            # Only the search's own find can end it: a wrong axis turns grains into rings, which the control blurs too.
            if candidates.contrast(found).exceeds() if abs(shift) <= binning else candidates.is_in_focus(found):
                return

    def expected_error(self, subset: Subset, start: np.ndarray) -> float:
        """From a good start, no more comes into focus than shows there already."""
        objective = objective_at(subset, start)
        if sets := subset.unknowns.per_view_sets():
            # At best its noise falls with the band's pixel, and with the work. A poor start would blur that estimate.
            views_per_value = len(subset.chosen) / max(map(len, sets))
            return min(
                objective.view_error / (objective.binning * np.sqrt(views_per_value * subset.size)), WORTH_NAMING
            )
        outline = _outline(objective)
        # A fine outline is still the cheapest confirmation, so it is always tried.
        return systematic_error(self.error_model, {"outline": outline}).shared if outline >= _COARSE_OUTLINE else 0.0

    def fit(self, subset: Subset, start: np.ndarray, previous: Fit | None) -> Fit | None:
        if not _applies(subset) or (found := focus(subset, start, focus_among([previous]))) is None:
            return None
        objective = found.objective
        causes = _causes(objective) | {"helix": objective.binning * _is_stack(subset)}
        return Fit(self, subset, objective.parameters, _noise(found), causes, objective.is_in_focus, state=found)

    def scores(self, subset: Subset, answer: Estimate, previous: Fit | None) -> Iterator[LazyScore]:
        if _applies(subset):
            objective = objective_at(subset, answer.parameters, focus_among([previous]))
            if np.isfinite(objective.view_error):
                yield LazyScore(lambda: _score(objective))


def _applies(subset: Subset) -> bool:
    """Sharpness draws a stack's parts together. Only a user's own parameters leave no other way to place them."""
    return not _is_stack(subset) or subset.unknowns.custom is not None


def _is_stack(subset: Subset) -> bool:
    return subset.unknowns.is_helical and subset.unknowns.orbit.circles is not None


def _causes(objective: Objective) -> dict[str, float]:
    """Each is in the detector's pixels."""
    # Free angles draw neighbouring views together, but by less where fine detail holds each one firmly.
    band = min(objective.binning, objective.view_error / _LOOSE if objective.is_in_focus else np.inf)
    causes = {"band": float(band), "edges": objective.bending, "outline": _outline(objective)}
    if objective.model.subset.radiographs.has_air:  # views that graze a flat face are drawn together
        share = min(objective.unevenness / _FACETED, 1) if objective.is_in_focus else 1
        causes["faces"] = causes["grazing"] = share * objective.binning
    if not objective.is_in_focus:
        causes["blur"] = objective.binning
    return causes


def _outline(objective: Objective) -> int:
    """The band's pixel if it shows an outline and no detail, or else zero. An outline can be folded into cusps."""
    return objective.binning if objective.model.subset.radiographs.has_air and not objective.is_in_focus else 0


def _noise(found: Focus) -> np.ndarray:
    objective = found.objective
    subset, parameters = objective.model.subset, objective.parameters
    unknowns = subset.unknowns
    root = objective.landmarks.expand(unknowns, parameters).covariance_root(prior_width(objective, parameters))
    # Two features on one ray move a view opposite ways, which cancels as far as the ROIs hold both.
    root[:REGIONS] *= np.sqrt(1 - _CANCELLING * objective.probe.share * unknowns.is_per_view)
    # A view that matches nothing may be as far off as it is from the others' trend, and as they are.
    jitter = trend_and_jitter(unknowns, parameters, subset.usable)[1]
    reach = np.minimum(np.hypot(jitter, rms(jitter)) if jitter.any() else np.inf, _LOST * objective.binning)
    return np.vstack([root, reach * unknowns.from_views(found.is_lost)])


def _score(objective: Objective) -> Score:
    subset = objective.model.subset
    causes = _causes(objective)
    # In a helix, sharpness also rises with whatever keeps each point in more views. Only detail resists that.
    if subset.unknowns.is_helical:
        causes["helix" if objective.is_in_focus else "blurred helix"] = objective.binning
    return Score(subset, objective.parameters, objective.landmarks.expand, subset.usable, causes, objective.is_in_focus)
