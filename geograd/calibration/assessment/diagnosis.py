"""The reasons to distrust a calibration, as sentences for the user."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from geograd.calibration.assessment.prediction import Prediction, noise_share
from geograd.calibration.initialization.axis_search import FURTHEST
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.solver import JointFit
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry.misalignments import KINDS
from geograd.geometry.orbit import dot
from geograd.numerics.linear_algebra import inner
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.normalization import Radiographs
from geograd.results.notices import Notice

_POOR_FIT = 0.25  # the residual's size against the data's
_UNPREDICTABLE = 0.35  # likewise, for views that the volume was not fitted to
_MOSTLY_NOISE = 0.5  # of the held-out views' energy
_DOUBTFUL = 0.04  # likewise; the level's own coarseness leaves 0.02 to 0.03
_IMPRECISE = 0.33  # pixels
_UNSETTLED = 0.02  # of a level's pixel, moved in the last iterations
_UNCERTAIN = 1.0  # pixels
_INVISIBLE = 1.5  # what moving the object by a level's pixel does to its image, against the residual
_SYMMETRIC = 2e-3  # the same, against what shifting the object does
_ALIKE = 10  # the views' differences against the residual
_FAR_BETTER = 0.6  # a ratio of losses
_DISTRUSTED = 0.3  # a view's weight, below which it hardly counts
_NARROWED = 0.3  # of the prior's width, which the data must bring a per-view error below
_QUICK_ITERATIONS = 6  # for a volume that starts near its optimum
_UNBENT_ITERATIONS = 15  # for one that was fitted to other angles
_MOST_LISTED = 10


def about_data(radiographs: Radiographs, faults: PixelFaults, remedies: Mapping[str, str]) -> Iterator[Notice]:
    if radiographs.looks_raw:
        text = "The projections look like raw intensities: a dark object on a bright background."
        yield Notice("raw-intensities", f"{text} {remedies['raw']}")
    if radiographs.images.infinite:
        yield Notice("infinite-pixels", f"{radiographs.images.infinite} infinite pixels were left out.")
    for name, lines in (("rows", faults.dead_rows), ("columns", faults.dead_cols)):
        if lines:
            yield Notice("dead-lines", f"Dead {name}, as between a detector's tiles, were masked: {_listed(lines)}.")


def about_residual(model: JointModel, fit: JointFit, prediction: Prediction | None, is_sharp: bool) -> Iterator[Notice]:
    """For a result that detail does not confirm. `is_sharp` says whether it passes its decoy at all."""
    residual = fit.levels[-1].history[-1]
    if prediction is not None and (prediction.noise > _MOSTLY_NOISE or prediction.exceeds(_UNPREDICTABLE)):
        yield Notice(
            "no-object",
            "The views do not agree on any object: no detail comes into focus, and a volume fitted to most of them "
            "does not predict the rest. No value can be trusted.",
        )
    elif prediction is not None and prediction.exceeds(_DOUBTFUL) and not is_sharp:
        text = "The result is no sharper than a decoy with wrong angles, and predicts unused views poorly"
        yield Notice("not-in-focus", f"{text} (misfit {prediction.misfit:.0%}). No value can be trusted.")
    elif residual**2 - noise_share(model, fit.problem.measurement) ** 2 > _POOR_FIT**2:
        yield Notice(
            "poor-fit", f"The best fit leaves {residual:.0%} of the signal unexplained. No value can be trusted."
        )


def about_precision(error: float) -> Iterator[Notice]:
    if error > _IMPRECISE:
        text = f"The data place the views to only about {error:.1f} pixels."
        yield Notice("imprecise", f"{text} A higher `effort`, or `smooth` for per-view parameters, may help.")


def about_axis(model: JointModel, fit: JointFit) -> Iterator[Notice]:
    started = model.unknowns.orbit.axis_pixel(model.unknowns.nominal) / fit.layout.schedule.width
    if abs(started) < FURTHEST < abs(fit.layout.axis_share):
        yield Notice(
            "axis-on-bound",
            "The search for the axis ended on its bound. Start from a geometry nearer to the true axis.",
        )


def about_convergence(fit: JointFit) -> Iterator[Notice]:
    last = fit.levels[-1]
    if last.movement > _UNSETTLED * last.factor:
        text = f"The fit did not converge: the geometry was still moving by {last.movement:.2g} pixels when it stopped."
        yield Notice("not-converged", text)


def views_left_out(model: JointModel, fit: JointFit | None) -> tuple[int, ...]:
    """`fit` is the joint fit, if that gave the result."""
    left_out = np.flatnonzero(model.radiographs.bad_views)
    if fit is not None:
        level = fit.problem.measurement
        left_out = np.union1d(left_out, level.sampling.chosen[level.weighting.view_trust < _DISTRUSTED])
    return tuple(left_out.tolist())


def about_views(left_out: tuple[int, ...]) -> Iterator[Notice]:
    if left_out:
        text = "Views left out as masked, blank or unlike the rest, whose own values mean nothing"
        yield Notice("views-left-out", f"{text}: {_listed(left_out)}.")


def open_by_errors(unknowns: Unknowns, errors: np.ndarray) -> list[str]:
    """The components whose errors are over a pixel."""
    return [label for label, members, _ in unknowns.components() if np.median(errors[members]) > _UNCERTAIN]


def about_open(unknowns: Unknowns, labels: list[str]) -> Iterator[Notice]:
    if any(group.name == "detector_shift" for group in unknowns.groups):
        labels = [label for label in labels if label != "cor"]  # which takes the shifts' mean is a convention
    if labels:
        text = f"The data do not determine {_listed(labels)}: other values would fit as well. Consider freeing less."
        yield Notice("undetermined", text)


def open_by_curvature(model: JointModel, fit: JointFit, errors: np.ndarray) -> list[str]:
    """The components that the joint fit hardly feels, or whose errors are large."""
    unknowns = model.unknowns
    level = fit.problem.measurement
    here = fit.linearization
    used = len(level.sampling.chosen)
    misfit = inner(here.residual, level.weigh(here.residual)) / used
    change = here.curvature.diagonal()
    travel = Motion.at(unknowns, unknowns.zeros()).metric.diagonal() * used / len(unknowns.nominal)
    shifts = np.arange(unknowns.size)[unknowns.pose_span][:2]
    floor = max([_INVISIBLE * misfit / fit.levels[-1].factor ** 2, *(_SYMMETRIC * change[shifts] / travel[shifts])])
    # On views that are all alike, angles wander until they fit the grid's own error, which then passes for features.
    variation = level.data - level.data.mean(axis=0, keepdims=True)
    alike = inner(variation, level.weigh(variation)) < _ALIKE * misfit * used
    open_names = []
    for name, members, per_view in unknowns.components():
        # Noise gives the volume a texture, and with it a curvature that means nothing.
        invisible = change[members].sum() <= floor * travel[members].sum()
        limit = _NARROWED * max(here.prior.width[members[0]], _UNCERTAIN) if per_view else _UNCERTAIN
        if invisible or (alike and name in ("angle", "object_rotation z")) or np.median(errors[members]) > limit:
            open_names.append(name)
    return open_names


def about_direction(model: JointModel, fit: JointFit, remedies: Mapping[str, str]) -> Iterator[Notice]:
    """A cone beam that turns the other way is, up to a mirror image of the object, one whose ends are swapped."""
    unknowns = model.unknowns
    orbit = unknowns.orbit
    if not unknowns.nominal.cone or model.known is not None:
        return
    coarse = fit.levels[1]
    chosen = fit.layout.schedule.views(coarse.factor, every_view=False)
    problem = model.problem(fit.layout, coarse.factor, chosen, previous=coarse.problem)
    forward = np.cross(orbit.axis, orbit.sideways)[:, None]

    def loss(point: np.ndarray, swapped: bool, iterations: int) -> float:
        tangents = unknowns.tangents(point)
        if swapped:
            depth = dot(tangents.vectors - unknowns.nominal.is_position * orbit.point, forward)[..., None]
            tangents = replace(tangents, vectors=tangents.vectors - 2 * depth * forward)
        return problem.on(problem.measurement.about(tangents)).fit_volume(unknowns.zeros(), iterations)

    reverse = loss(fit.point, True, _QUICK_ITERATIONS)
    kept = loss(fit.point, False, _QUICK_ITERATIONS)
    angles = [group.span for group in unknowns.groups if group.per_view and KINDS[group.name].is_angle]
    if angles:  # these will have bent to make up for a wrong direction
        unbent = fit.point.copy()
        unbent[np.r_[tuple(angles)]] = 0
        reverse = min(reverse, loss(unbent, True, _UNBENT_ITERATIONS))
        if reverse < _FAR_BETTER * kept:
            kept = min(kept, loss(unbent, False, _UNBENT_ITERATIONS))
    if reverse < _FAR_BETTER * kept:
        relative = problem.measurement.relative
        yield Notice(
            "reversed-rotation",
            f"The data fit far better with the direction of rotation reversed (residual {relative(reverse):.1%} "
            f"against {relative(kept):.1%}). {remedies['reversed']}",
        )


def starting_residual(model: JointModel, fit: JointFit) -> float:
    """The last level's residual with the starting geometry, once the volume has adapted to that."""
    unknowns = model.unknowns
    start = unknowns.zeros()
    start[unknowns.pose_span] = fit.point[unknowns.pose_span]
    level = fit.problem.measurement.about(unknowns.tangents(start))
    return level.relative(fit.problem.on(level).fit_volume(unknowns.zeros(), _QUICK_ITERATIONS))


def _listed(items: Sequence[object]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(map(str, items[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")
