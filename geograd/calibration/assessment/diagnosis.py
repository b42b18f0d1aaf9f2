"""The reasons to distrust a calibration, as sentences for the user."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from geograd.calibration.assessment.input_errors import best_rival, other_interpretations, reversals
from geograd.calibration.assessment.score_tests import SHORTFALL, find_unfreed
from geograd.calibration.autofocus.axis_search import FURTHEST
from geograd.calibration.autofocus.objective import SHARP, Objective
from geograd.calibration.consensus import NEGLIGIBLE, TOLERANCE
from geograd.calibration.joint.estimator import GOOD_FIT
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.prediction import Prediction, predict
from geograd.calibration.loop import Solution
from geograd.calibration.sample import Sampler
from geograd.geometry.misalignments import KINDS
from geograd.numerics.effect import SIGNIFICANT
from geograd.preprocessing.borders import describe_border
from geograd.results.notices import Notice

_POOR_FIT = 0.25  # a relative misfit. Views that a volume was not fitted to have √2 times as much
_MOST_LISTED = 10


def about_data(solution: Solution) -> Iterator[Notice]:
    radiographs = solution.sample.radiographs
    faults = solution.sample.pool.local.faults
    if radiographs.looks_raw:
        text = "The projections look like raw intensities: a dark object on a bright background."
        yield Notice("raw-intensities", f"{text} {solution.request.remedies['raw']}")
    if radiographs.images.infinite:
        yield Notice("infinite-pixels", f"{radiographs.images.infinite} infinite pixels were left out.")
    if faults.border is not None:
        text = "A fixed border, such as a collimator or padding leaves, was masked"
        yield Notice("fixed-border", f"{text}: {describe_border(faults.border)}.")
    for name, lines in (("rows", faults.dead_rows), ("columns", faults.dead_cols)):
        if lines:
            yield Notice("dead-lines", f"Dead {name}, as between a detector's tiles, were masked: {_listed(lines)}.")


def about_input(solution: Solution, sampler: Sampler, objective: Objective) -> Notice | None:
    """An input that was misread, or that shows no object. Either explains whatever else is amiss."""
    consensus = solution.consensus
    is_sharp = objective.contrast.size > SHARP
    # A smooth object can be fitted under wrong angles, so those must show in its sharpness or its conjugate rays.
    shows_angles = is_sharp or any(each.is_sound and each.assumption == "consistency" for each in consensus.estimates)
    is_plausible = consensus.is_sound and shows_angles
    is_direction_open = solution.request.views.cone and not objective.gain_over_reversal().exceeds()
    rivals = list(reversals(solution, rotation=is_direction_open or not is_plausible))
    rivals += () if is_plausible else other_interpretations(solution, sampler)
    if is_plausible and not rivals:
        return None
    prediction = predict(JointModel(solution.sample, 1, None), consensus.answer.parameters)
    error = best_rival(solution, rivals, prediction)
    if error is not None or is_plausible or objective.contrast.exceeds(SHARP):
        return error
    # An outline can fool sharpness, but then a volume must explain the views. Of an interior, no volume can.
    is_whole = solution.sample.radiographs.is_whole_across(solution.unknowns.orbit)
    has_support = is_sharp and (bool(consensus.confirmed_by) or objective.contrast.z_score > SIGNIFICANT / 2)
    return _about_object(prediction, consensus.is_sound or (has_support and not is_whole))


def _about_object(prediction: Prediction | None, is_confirmed: bool) -> Notice | None:
    if prediction is not None and prediction.exceeds(2**0.5 * _POOR_FIT):
        text = (
            "The views do not agree on any object: no detail comes into focus, and a volume fitted to most of them "
            "does not predict the rest."
        )
        return Notice("no-object", f"{text} No value can be trusted.")
    if not is_confirmed and (prediction is None or prediction.exceeds(GOOD_FIT)):
        text = "Little comes into focus, and a volume fitted to most of the views predicts the rest poorly."
        return Notice("not-in-focus", f"{text} No value can be trusted.")
    return None


def about_known_volume(solution: Solution) -> Iterator[Notice]:
    if solution.request.known and solution.joint.fit and (misfit := solution.joint.fit.misfit) > _POOR_FIT:
        text = f"The best fit leaves {misfit:.0%} of the signal unexplained."
        yield Notice("poor-fit", f"{text} No value can be trusted.")


def about_accuracy(solution: Solution, objective: Objective | None, parameters: np.ndarray) -> Iterator[Notice]:
    """How far the image may be off, by the standard errors and by what was not freed."""
    answer = solution.consensus.answer
    error = max(answer.error, answer.distance(parameters))
    suspect = objective and find_unfreed(solution, objective)
    # The RMS over many views' errors strays less from its expected size than the error of a few numbers does.
    is_precise = (1.5 if solution.unknowns.per_view_sets() else 2) * error < TOLERANCE
    if suspect and (suspect.is_harmful or (suspect.would_help and suspect.motion > 2 * NEGLIGIBLE)):
        text = f"Freeing {suspect.name} would sharpen the result: it is off by about {suspect.motion:.1f} pixels."
        code = "unfreed-parameter" if suspect.is_harmful else "could-be-sharper"
        yield Notice(code, f"{text} {solution.request.remedies['free'].format(name=suspect.name)}")
    if not is_precise and not (suspect and suspect.is_harmful and suspect.motion > error):
        text = f"The data place the views to only about {error:.1f} pixels."
        yield Notice("imprecise", f"{text} A higher `effort`, or `smooth` for per-view parameters, may help.")


def about_axis(solution: Solution, parameters: np.ndarray) -> Iterator[Notice]:
    unknowns = solution.unknowns
    started, ended = (unknowns.orbit.axis_pixel(views) for views in (unknowns.nominal, unknowns.views(parameters)))
    if abs(started) < FURTHEST * unknowns.shape[0] < abs(ended):
        text = "The search for the axis ended on its bound. Start from a geometry nearer to the true axis."
        yield Notice("axis-on-bound", text)


def about_convergence(solution: Solution) -> Iterator[Notice]:
    if solution.consensus.answer.method == solution.joint.method and solution.joint.fit is not None:
        last = solution.joint.fit.levels[-1]
        if SHORTFALL * last.movement > TOLERANCE:
            text = f"The fit did not converge: the geometry was still moving by {last.movement:.2g} pixels at the end."
            yield Notice("not-converged", text)


def about_views(left_out: tuple[int, ...]) -> Iterator[Notice]:
    if left_out:
        text = "Views left out as masked, blank or unlike the rest, whose own values mean nothing"
        yield Notice("views-left-out", f"{text}: {_listed(left_out)}.")


def about_undetermined(solution: Solution, labels: list[str]) -> Iterator[Notice]:
    if "detector_shift" in solution.request.names:
        labels = [label for label in labels if label != "cor"]  # which takes the shifts' mean is a convention
    if labels:
        text = f"The data do not determine {_listed(labels)}: other values would fit as well. Consider freeing less."
        yield Notice("undetermined", text)


def about_plane(solution: Solution) -> Iterator[Notice]:
    request = solution.request
    leaves_plane = any(len(KINDS[name].in_plane) < len(KINDS[name].components) for name in request.names)
    if solution.unknowns.planar and request.grid.ndim == 3 and leaves_plane:
        text = "The data do not determine motion out of the plane of so few rows. It was held at zero."
        yield Notice("out-of-plane", text)


def _listed(items: Sequence[object]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(map(str, items[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")
