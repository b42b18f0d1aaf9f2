"""Trying other readings of the input, and naming the one that fits clearly better."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.assessment.prediction import Prediction, predict
from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.ranking import Rating, compare
from geograd.calibration.initialization.start import find_start
from geograd.calibration.joint.model import JointModel
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.distributed import Pool, Ranks
from geograd.geometry import Orbit, Views
from geograd.preprocessing.normalization import Radiographs, normalize
from geograd.results.notices import Notice

_LOG = logging.getLogger(__name__)
SLIPS = ("angles-in-degrees", "wrong-arc", "reversed-rotation", "images-sideways", "axes-swapped")

_FAIR_PREDICTION = 0.2  # a misfit that a true reading reaches, if a coarse level can tell at all
_FAR_BETTER = 0.55  # a ratio of misfits
_NO_BETTER = 0.9
_CLEARLY_SHARPER = 3.5  # standard errors
_TURN = 2 * np.pi
_ARCS = np.radians([60, 800])  # that a scan may plausibly span
_EFFORT = 0.5  # of the user's, for each rival's start


@dataclass(frozen=True, eq=False)
class _Reading:
    code: str
    text: str
    views: Views
    radiographs: Radiographs


def about_slips(
    joint: JointModel, focus: FocusModel, point: np.ndarray, prediction: Prediction | None, remedies: Mapping[str, str]
) -> Iterator[Notice]:
    """A rival must be clearly sharper, or predict held-out views far better and be sharper too."""
    own = Rating(focus, point)
    names = list(dict.fromkeys(group.name for group in joint.unknowns.groups)) or ["cor"]
    found = []
    for reading in _rival_readings(joint.unknowns, joint.radiographs, remedies):
        orbit = Orbit.of(reading.views, joint.unknowns.orbit.point)
        unknowns = Unknowns(reading.views, orbit, names, None, {}, joint.unknowns.planar, free_pose=True)
        # Rank 0 holds all the kept images, which is all that this needs.
        local = replace(joint.pool.local, views=slice(None), images=reading.radiographs.images, cache={})
        pool = Pool(Ranks(), local)
        model = FocusModel(reading.radiographs, unknowns, _EFFORT * focus.effort, pool)
        start = find_start(model, reading.radiographs).point
        contrast, deviation = compare([own, Rating(model, start)])
        lead = float(np.diff(contrast)[0] / (np.hypot(*deviation) + 1e-300))
        ratio = 1.0
        if prediction is not None:
            for rival in predict(replace(joint, radiographs=reading.radiographs, unknowns=unknowns, pool=pool), start):
                if rival.misfit < _FAIR_PREDICTION:
                    ratio = float(np.sqrt(rival.errors.sum() / prediction.errors.sum()))
        _LOG.debug("reading %s: lead %.1f, misfit times %.2f", reading.code, lead, ratio)
        is_refuted = ratio > _NO_BETTER and prediction is not None and prediction.misfit < _FAIR_PREDICTION
        if (lead > _CLEARLY_SHARPER and not is_refuted) or (ratio < _FAR_BETTER and lead > 0):
            found.append((lead - _CLEARLY_SHARPER * np.log(ratio), reading))
    if found:
        best = max(found, key=lambda pair: pair[0])[1]
        yield Notice(best.code, best.text)


def _rival_readings(unknowns: Unknowns, radiographs: Radiographs, remedies: Mapping[str, str]) -> Iterator[_Reading]:
    views = unknowns.nominal
    orbit = unknowns.orbit
    steps = np.diff(orbit.azimuth)
    arc = float(np.ptp(orbit.azimuth))

    def with_steps(new: np.ndarray) -> Views:
        return views.rotated(np.outer(np.cumsum(np.append(0, new - steps)), orbit.axis), orbit.point)

    if arc > _ARCS[1] or np.median(np.abs(steps)) > np.radians(30):
        # Vectors show an angle only up to whole turns, and a step of some degrees can pass one.
        for turns in (0, -np.sign(np.median(steps)), np.sign(np.median(steps))):
            new = np.radians(steps + turns * _TURN)
            if _ARCS[0] < abs(new.sum()) < _ARCS[1]:
                text = "The data fit far better with the angles read as degrees, but radians are expected."
                yield _Reading("angles-in-degrees", f"{text} {remedies['degrees']}", with_steps(new), radiographs)
    for factor in (0.5, 2):
        if _ARCS[0] < factor * arc < _ARCS[1]:
            # An arc is usually named by a round number, whether or not its last view is taken.
            named = (
                90 * round(factor * np.degrees(arc) / 90) if factor * arc > 0.9 * np.pi else factor * np.degrees(arc)
            )
            text = (
                f"The data fit far better with an arc {'half' if factor < 1 else 'twice'} as long as the angles give."
            )
            remedy = remedies["arc"].format(arc=named)
            yield _Reading("wrong-arc", f"{text} {remedy}", with_steps(factor * steps), radiographs)
    if views.cone:
        text = f"The data fit far better with the direction of rotation reversed. {remedies['reversed']}"
        yield _Reading("reversed-rotation", text, with_steps(-steps), radiographs)
    if min(views.rows, views.cols) >= 8 and views.radius is None:
        text = "The data fit far better with the images on their side, so that the axis lies along their other side."
        for sign in (1, -1)[: 1 + views.cone]:  # a quarter turn is a transposition and a mirror image
            turned = views.with_detector(u=views.v, v=sign * views.u)
            yield _Reading("images-sideways", f"{text} {remedies['sideways']}", turned, radiographs)
    images = radiographs.images
    for axis, name in ((1, "row"), (2, "column")):
        if images.values.shape[axis] == views.shape[axis] == len(views):
            values = images.values + (radiographs.air / radiographs.gain).astype(np.float32)[:, None, None]
            weights = None if images.weights is None else images.weights.swapaxes(0, axis).copy()
            swapped = normalize(replace(images, values=values.swapaxes(0, axis).copy(), weights=weights))
            text = f"The data fit far better with their view and {name} axes swapped."
            yield _Reading("axes-swapped", f"{text} {remedies['swapped'].format(axis=name)}", views, swapped)
