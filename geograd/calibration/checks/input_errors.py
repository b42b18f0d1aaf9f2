"""Finding an input that was misread, or that shows no object."""

from __future__ import annotations

from geograd.calibration.autofocus.objective import SHARP, Objective
from geograd.calibration.checks.misreadings import best_rival, divergence, other_interpretations, reversals
from geograd.calibration.joint.prediction import GOOD_FIT, Prediction, predict
from geograd.calibration.solution import Solution
from geograd.calibration.subset import SubsetReader
from geograd.numerics.effect import SIGNIFICANT
from geograd.results.notices import Notice

_NO_OBJECT = 0.35  # a relative misfit of views that the volume was not fitted to


def find_input_error(solution: Solution, reader: SubsetReader, objective: Objective) -> Notice | None:
    """`objective` is the sharpness about the answer."""
    consensus = solution.consensus
    is_sharp = objective.contrast.size > SHARP
    # A smooth object can be fitted under wrong angles, so something else must show that they are right.
    shows_angles = is_sharp or any(fit.assumption_holds and fit.diagnostics.shows_angles for fit in consensus.fits)
    is_consistent = any(fit.assumption_holds for fit in consensus.fits)
    fits_all_views = any(fit.assumption_holds and not fit.diagnostics.is_partial for fit in consensus.fits)
    is_plausible = fits_all_views and shows_angles
    is_direction_open = solution.request.views.cone and not objective.gain_over_reversal().exceeds()
    rivals = [*reversals(solution, rotation=is_direction_open or not is_plausible), *divergence(solution, objective)]
    if not is_plausible:
        rivals += other_interpretations(solution, reader)
    elif not rivals:
        return None
    prediction = predict(solution.subset, consensus.answer.parameters)
    error = best_rival(solution, rivals, prediction)
    if error is not None or is_plausible or objective.contrast.exceeds(SHARP):
        return error
    # An outline can fool sharpness, but then a volume must explain the views. Of an interior, no volume can.
    has_support = is_sharp and (bool(consensus.confirmed_by) or objective.contrast.z_score > SIGNIFICANT / 2)
    is_confirmed = is_consistent or (has_support and not solution.subset.is_whole_across)
    return _about_object(prediction, is_confirmed)


def _about_object(prediction: Prediction | None, is_confirmed: bool) -> Notice | None:
    advice = "No value can be trusted. Check that the images show the sample, and that the geometry is this scan's."
    misfit = (
        "" if prediction is None else f", and a volume fitted to some views misses {prediction.misfit:.0%} of the rest"
    )
    if prediction is not None and prediction.exceeds(_NO_OBJECT):
        return Notice("no-object", f"The views do not agree on any object: nothing comes into focus{misfit}. {advice}")
    if not is_confirmed and (prediction is None or prediction.exceeds(GOOD_FIT)):
        return Notice("not-in-focus", f"Little comes into focus{misfit}. {advice}")
    return None
