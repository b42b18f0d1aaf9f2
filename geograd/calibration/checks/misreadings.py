"""Trying other interpretations of the input, and naming the one that fits clearly better."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from geograd.backends import CpuBackend
from geograd.calibration.autofocus.objective import Objective
from geograd.calibration.autofocus.pyramid import AutofocusModel
from geograd.calibration.autofocus.ranking import Rating, on_one_scale
from geograd.calibration.joint.layout import OFF_CENTRE
from geograd.calibration.joint.prediction import GOOD_FIT, Prediction, predict
from geograd.calibration.solution import Solution
from geograd.calibration.start import find_start
from geograd.calibration.subset import Subset, SubsetReader
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import LEAPING, dot, unit
from geograd.numerics.effect import SIGNIFICANT, Effect
from geograd.preprocessing.normalization import normalize
from geograd.results.notices import Notice

_LOG = logging.getLogger(__name__)
_FAIR_PREDICTION = 0.2  # a misfit that the true interpretation reaches, if a coarse level can tell at all
_FAR_BETTER = 0.1  # the difference of two squared errors of prediction, over their sum
_HALF_TURN = np.radians(160)  # or nearly
_ARCS = np.radians([60, 800])  # that a scan may plausibly span
_COARSE_PIXELS = 16  # along each side of views that are compared, so that noise hardly counts
_AS_ALIKE = 3  # times the squared difference of typical neighbours


@dataclass(frozen=True, eq=False)
class Interpretation:
    code: str
    change: str  # ends "The data fit far better with ..."
    remedy: str
    subset: Subset
    start: np.ndarray | None = None  # if the answer holds under it too
    moves_object: bool = False  # to another place in the grid, whose own error then differs


def best_rival(solution: Solution, rivals: list[Interpretation], own: Prediction | None) -> Notice | None:
    """A rival must be clearly sharper, or predict held-out views far better than the answer's `own` prediction."""
    rating = Rating(AutofocusModel(solution.subset), solution.consensus.answer.parameters)
    found = {}
    for rival in rivals:
        start = find_start(rival.subset, rival.subset.unknowns.zeros())[0] if rival.start is None else rival.start
        ours, theirs = on_one_scale([rating, Rating(AutofocusModel(rival.subset), start)])
        sharper = theirs - ours
        better, margin = Effect(0, np.inf), _FAR_BETTER
        prediction = own and predict(rival.subset, start)
        if own and prediction and min(own.misfit, prediction.misfit) < _FAIR_PREDICTION:
            errors = np.resize(prediction.errors, len(own.errors))
            # Under another arc the volume gets more views or closer ones, and so less noise, be that arc right or not.
            allowance = own.noise / len(errors) if rival.start is None else 0
            better = Effect.mean((own.errors - errors - allowance) / (own.errors + errors))
            if rival.moves_object:
                margin += (GOOD_FIT / 2) ** 2 / np.sum(own.errors + errors)
        _LOG.debug("%s: sharper by %s, predicts better by %s", rival.code, sharper, better)
        if (sharper.exceeds() and better.size >= 0) or (better.exceeds(margin) and sharper.z_score > -1):
            found[rival] = sharper.z_score + 2 * SIGNIFICANT * better.size
    if not found:
        return None
    best = max(found, key=lambda rival: found[rival])
    return Notice(best.code, f"The data fit far better with {best.change}. {best.remedy}")


def reversals(solution: Solution, rotation: bool) -> Iterator[Interpretation]:
    """The directions of a cone beam's `rotation` and of a helix's feed. Estimators can agree under the wrong one."""
    views = solution.unknowns.nominal
    orbit = solution.unknowns.orbit
    remedies = solution.request.remedies
    if rotation and views.cone:
        turned = views.rotated(np.outer(2 * (orbit.azimuth[0] - orbit.azimuth), orbit.axis), orbit.point)
        text = "the direction of rotation reversed"
        yield Interpretation("reversed-rotation", text, remedies["reversed"], *_with_answer(solution, turned))
    if solution.unknowns.is_helical:
        climb = (orbit.pivots(views) - solution.unknowns.centre) @ orbit.axis
        lowered = _with_answer(solution, views.translated(np.outer(-2 * climb, orbit.axis)))
        text = "the table moving the other way"
        yield Interpretation("reversed-feed", text, remedies["feed"], *lowered, moves_object=True)


def divergence(solution: Solution, objective: Objective) -> Iterator[Interpretation]:
    """A cone beam that was given as parallel, if a source at some distance seems sharper."""
    unknowns = solution.unknowns
    if unknowns.nominal.cone:
        return
    width = unknowns.shape[0]
    for side in (1, -1):  # a parallel beam's geometry does not tell which way the rays go
        least, sharpest = Effect(0, 0), np.inf
        distance = width**2 / (16 * objective.binning)  # in pixels; it moves the object's rim by one of the band's
        while distance > width:
            views = _diverging(objective.views, objective.model.unknowns.orbit, side * distance * unknowns.pixel)
            if (loss := objective.gain_over(views)).size >= least.size:
                break
            least, sharpest, distance = loss, distance, distance / 2
        if least.z_score < -SIGNIFICANT / 2:
            cone = _diverging(unknowns.nominal, unknowns.orbit, side * sharpest * unknowns.pixel)
            text = f"a cone beam, which diverges by about {np.degrees(width / sharpest):.0f}° across the detector"
            remedy = solution.request.remedies["cone"]
            yield Interpretation("diverging-beam", text, remedy, *_with_answer(solution, cone))


def _diverging(views: Views, orbit: Orbit, distance: float) -> Views:
    """With a source this far before the axis, and the detector at the axis, where its pixels keep their size."""
    beam, pivots = unit(views.beam), orbit.pivots(views)
    centre = views.centre + dot(pivots - views.centre, beam)[:, None] * beam
    return Views(np.stack([pivots - distance * beam, centre, views.u, views.v], axis=1), views.rows, views.cols, True)


def _with_answer(solution: Solution, views: Views) -> tuple[Subset, np.ndarray]:
    """The answer holds for these views too, but for angles that have bent to make up for the error."""
    subset = _seen_as(solution, views)
    start = subset.unknowns.zeros()
    built_in = slice(solution.unknowns.custom_span.start)
    start[built_in] = (solution.consensus.answer.parameters * ~solution.unknowns.is_view_angle)[built_in]
    return subset, start


def other_interpretations(solution: Solution, reader: SubsetReader) -> Iterator[Interpretation]:
    remedies = solution.request.remedies
    views = solution.unknowns.nominal
    orbit = solution.unknowns.orbit
    steps = np.diff(np.unwrap(orbit.azimuth))
    arc = float(np.ptp(np.unwrap(orbit.azimuth)))

    def with_steps(new: np.ndarray) -> Subset:
        return _seen_as(
            solution, views.rotated(np.outer(np.cumsum(np.append(0, new - steps)), orbit.axis), orbit.point)
        )

    if arc > _ARCS[1] or np.median(np.abs(steps)) > LEAPING:
        # Vectors show an angle only up to whole turns, and a step of some degrees can pass one.
        for turns in (0, -np.sign(np.median(steps)), np.sign(np.median(steps))):
            new = np.radians(steps + turns * 2 * np.pi)
            if _ARCS[0] < abs(new.sum()) < _ARCS[1]:
                text = "the angles read as degrees, but radians are expected"
                yield Interpretation("angles-in-degrees", text, remedies["degrees"], with_steps(new))
    for factor, word in ((0.5, "half"), (2, "twice")):
        # Any views are easier to predict if they are taken to lie closer, so an arc is not halved below what a scan
        # needs: a half turn, or on an offset detector a whole one.
        least = _HALF_TURN * (2 if abs(orbit.axis_pixel(views)) > OFF_CENTRE * solution.unknowns.shape[0] else 1)
        if (_ARCS[0] if factor > 1 else least) < factor * arc < _ARCS[1] and (
            factor > 1 or not _closes(solution.subset)
        ):
            # An arc is usually named by a round number, whether or not its last view is taken.
            degrees = factor * np.degrees(arc)
            remedy = remedies["arc"].format(arc=90 * round(degrees / 90) if factor * arc > _HALF_TURN else degrees)
            text = f"an arc {word} as long as the angles give"
            yield Interpretation("wrong-arc", text, remedy, with_steps(factor * steps))
    if min(views.rows, views.cols) >= 8 and views.radius is None:
        text = "the images on their side, so that the axis lies along their other side"
        # A quarter turn is a transposition and a mirror image. Only a cone beam can tell the two mirror images apart.
        for sign in (1, -1) if views.cone else (1,):
            on_side = _seen_as(solution, views.with_detector(u=views.v, v=sign * views.u))
            yield Interpretation("images-sideways", text, remedies["sideways"], on_side)
    for axis, name in ((1, "row"), (2, "column")):
        if views.shape[axis] == len(views) and reader.binning == (1, 1):
            text = f"their view and {name} axes swapped"
            swapped = _swapped(reader.read_all(solution.unknowns), axis)
            yield Interpretation("axes-swapped", text, remedies["swapped"].format(axis=name), swapped)


def _closes(subset: Subset) -> bool:
    """Whether the last view goes on into the first, as after a whole turn. A half turn ends on its mirror image.

    Views that are no line integrals, as in emission, are predicted better as a half turn, where no ray is seen twice.
    """
    unknowns, images = subset.unknowns, subset.radiographs.images
    order = unknowns.orbit.in_turn(subset.usable)
    steps = np.diff(unknowns.orbit.azimuth[order])
    if abs(2 * np.pi - steps.sum()) > 1.5 * steps.max():
        return False
    rows, cols = (-(-count // _COARSE_PIXELS) for count in images.values.shape[1:])
    coarse = images.binned((rows, cols), CpuBackend()).values[order]
    neighbours, distant = (np.var(coarse - np.roll(coarse, lag, 0), axis=(1, 2)) for lag in (1, len(order) // 4))
    return bool(neighbours[0] < _AS_ALIKE * np.median(neighbours) < np.median(distant) / _AS_ALIKE)


def _seen_as(solution: Solution, views: Views) -> Subset:
    request = replace(solution.request, views=views, custom=None, names=solution.request.names or ["cor"])
    return replace(solution.subset, size=1, unknowns=request.unknowns().of_views(solution.subset.chosen))


def _swapped(whole: Subset, axis: int) -> Subset:
    radiographs = whole.radiographs
    images = radiographs.images
    values = images.values + (radiographs.air / radiographs.gain).astype(np.float32)[:, None, None]
    weights = None if images.weights is None else images.weights.swapaxes(0, axis).copy()
    swapped = normalize(
        replace(images, values=values.swapaxes(0, axis).copy(), weights=weights), whole.unknowns.orbit.azimuth
    )
    return replace(whole, radiographs=swapped).on_one_rank()
