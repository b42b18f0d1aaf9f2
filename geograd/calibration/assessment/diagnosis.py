"""The reasons to distrust a calibration, as sentences for the user."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geograd.arrays import like, namespace
from geograd.calibration.initialization.axis_search import FURTHEST
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.solver import JointFit
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry.misalignments import KINDS
from geograd.geometry.orbit import dot
from geograd.numerics.linear_algebra import inner
from geograd.preprocessing.normalization import Radiographs

_POOR_FIT = 0.25  # the residual's size against the data's
_UNPREDICTABLE = 0.35  # likewise, for views that the volume was not fitted to
_MOSTLY_NOISE = 0.7  # likewise, for the noise: half of the energy
_NOISE_IN_PREDICTION = 2  # times a view's own, since the volume brings the other views' noise with it
_NOISE_VIEWS = 8  # in which the noise is measured
_UNSETTLED = 0.02  # of a level's pixel, moved in the last iterations
_UNCERTAIN = 1.0  # pixels
_INVISIBLE = 1.5  # what moving the object by a level's pixel does to its image, against the residual
_SYMMETRIC = 2e-3  # the same, against what shifting the object does
_ALIKE = 10  # the views' differences against the residual
_FAR_BETTER = 0.6  # a ratio of losses
_DISTRUSTED = 0.3  # a view's weight, below which it hardly counts
_NARROWED = 0.3  # of the prior's width, which the data must bring a per-view error below
_QUICK_ITERATIONS = 6  # for a volume that starts near its optimum
_FRESH_ITERATIONS = 10  # for one that starts empty
_UNBENT_ITERATIONS = 15  # for one that was fitted to other angles
_FEWEST_TO_SPLIT = 16  # views, of which every fourth is held out


def about_data(radiographs: Radiographs) -> Iterator[str]:
    if radiographs.looks_raw:
        yield (
            "The projections look like raw intensities: a dark object on a bright background. "
            "Divide them by the flat field and take -log first."
        )
    if radiographs.images.infinite:
        yield f"{radiographs.images.infinite} infinite pixels were left out."


def about_residual(model: JointModel, fit: JointFit) -> Iterator[str]:
    """Noise is no fault of the geometry, so its share of the residual is allowed for."""
    surprise, noise = _prediction_error(model, fit)
    residual = fit.levels[-1].history[-1]
    if noise > _MOSTLY_NOISE or surprise**2 - _NOISE_IN_PREDICTION * noise**2 > _UNPREDICTABLE**2:
        yield (
            "The views do not agree on any object: a volume fitted to most of them does not predict the rest. "
            "The data may be noise or an empty scan, and no value can be trusted."
        )
    elif residual**2 - _noise_share(model, fit.problem.measurement) ** 2 > _POOR_FIT**2:
        yield (
            f"The best fit leaves {residual:.0%} of the signal unexplained, so no value can be trusted. The data may "
            "be noise, or the geometry wrong in a way that `free` does not cover."
        )


def about_axis(model: JointModel, fit: JointFit) -> Iterator[str]:
    started = model.unknowns.orbit.axis_pixel(model.unknowns.nominal) / fit.layout.schedule.width
    if abs(started) < FURTHEST < abs(fit.layout.axis_share):
        yield "The search for the axis ended on its bound. Start from a geometry nearer to the true axis."


def about_convergence(fit: JointFit) -> Iterator[str]:
    last = fit.levels[-1]
    if last.movement > _UNSETTLED * last.factor:
        yield f"The fit did not converge: the geometry was still moving by {last.movement:.2g} pixels when it stopped."


def about_views(model: JointModel, fit: JointFit) -> Iterator[str]:
    level = fit.problem.measurement
    distrusted = level.sampling.chosen[level.weighting.view_trust < _DISTRUSTED]
    left_out = np.union1d(np.flatnonzero(model.radiographs.bad_views), distrusted)
    if left_out.size:
        listed = _listed(list(map(str, left_out)), 10)
        yield f"Views left out as masked, blank or unlike the rest, whose own values mean nothing: {listed}."


def about_errors(unknowns: Unknowns, errors: np.ndarray) -> Iterator[str]:
    """Names the parameters whose errors are over a pixel."""
    yield from _undetermined(
        [name for name, members, _ in _members(unknowns) if np.median(errors[members]) > _UNCERTAIN]
    )


def about_curvature(model: JointModel, fit: JointFit, errors: np.ndarray) -> Iterator[str]:
    """Names the parameters that the joint fit hardly feels, or whose errors are large."""
    unknowns = model.unknowns
    level = fit.problem.measurement
    here = fit.linearization
    used = len(level.sampling.chosen)
    misfit = inner(here.residual, level.weigh(here.residual)) / used
    change = here.curvature.diagonal()
    travel = Motion(unknowns, unknowns.zeros()).metric.diagonal() * used / len(unknowns.nominal)
    shifts = np.arange(unknowns.size)[unknowns.pose_span][:2]
    floor = max([_INVISIBLE * misfit / fit.levels[-1].factor ** 2, *(_SYMMETRIC * change[shifts] / travel[shifts])])
    # On views that are all alike, angles wander until they fit the grid's own error, which then passes for features.
    variation = level.data - level.data.mean(axis=0, keepdims=True)
    alike = inner(variation, level.weigh(variation)) < _ALIKE * misfit * used
    open_names = []
    for name, members, per_view in _members(unknowns):
        # Noise gives the volume a texture, and with it a curvature that means nothing.
        invisible = change[members].sum() <= floor * travel[members].sum()
        limit = _NARROWED * max(here.prior.width[members[0]], _UNCERTAIN) if per_view else _UNCERTAIN
        if invisible or (alike and name in ("angle", "object_rotation z")) or np.median(errors[members]) > limit:
            open_names.append(name)
    yield from _undetermined(open_names)


def about_direction(model: JointModel, fit: JointFit) -> Iterator[str]:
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
        yield (
            f"The data fit far better with the direction of rotation reversed (residual {relative(reverse):.1%} "
            f"against {relative(kept):.1%}). Negate the angles and calibrate again."
        )


def starting_residual(model: JointModel, fit: JointFit) -> float:
    """The last level's residual with the starting geometry, once the volume has adapted to that."""
    unknowns = model.unknowns
    start = unknowns.zeros()
    start[unknowns.pose_span] = fit.point[unknowns.pose_span]
    level = fit.problem.measurement.about(unknowns.tangents(start))
    return level.relative(fit.problem.on(level).fit_volume(unknowns.zeros(), _QUICK_ITERATIONS))


def _prediction_error(model: JointModel, fit: JointFit) -> tuple[float, float]:
    """The relative residual of every fourth view, on a volume fitted to the others; and that of their noise alone."""
    factor = fit.levels[1].factor
    chosen = fit.layout.schedule.views(factor / 2, every_view=False)
    if model.known is not None or len(chosen) < _FEWEST_TO_SPLIT:
        return 0.0, 0.0
    fitted = model.problem(fit.layout, factor, np.delete(chosen, np.s_[1::4]), degree=1)
    fitted.fit_volume(model.unknowns.zeros(), _FRESH_ITERATIONS)
    held_out = model.problem(fit.layout, factor, chosen[1::4], degree=1)
    held_out.volume = fitted.volume
    level = held_out.measurement
    return level.relative(held_out.fit_volume(model.unknowns.zeros(), 0)), _noise_share(model, level)


def _noise_share(model: JointModel, level: Level) -> float:
    """The relative residual that independent noise, as strong as the images show, leaves at this level."""
    images = model.radiographs.images
    chosen = level.sampling.chosen
    sample = images.values[chosen[:: 1 + len(chosen) // _NOISE_VIEWS]]
    # Differences between views leave out a fixed pattern, and those between pixels most of the object.
    bends = np.diff(np.diff(sample, axis=0), 2, axis=1 + int(np.argmax(sample.shape[1:])))
    deviation = float(np.median(np.abs(bends))) / (0.6745 * np.sqrt(12)) if bends.size else 0.0  # if it is normal
    noise = deviation * np.random.default_rng(0).standard_normal(sample.shape, np.float32)
    sampling = replace(level.sampling, chosen=np.arange(len(sample)))
    blurred = like(sampling.resample(replace(images, values=noise, weights=None))[0], level.data)
    tiled = namespace(blurred).concatenate([blurred] * -(-len(chosen) // len(sample)))[: len(chosen)]
    return level.relative(0.5 * inner(tiled, level.weighting.within_views(tiled)))


def _members(unknowns: Unknowns) -> list[tuple[str, np.ndarray, bool]]:
    """Each component's label, its unknowns, and whether it is per view."""
    indices = np.arange(unknowns.size)
    named = [(_label(g.name, g.component), indices[g.span], g.per_view) for g in unknowns.groups]
    if unknowns.custom is not None:
        custom = indices[unknowns.custom_span]
        named += [(f"{unknowns.custom.name}[{i}]", custom[i : i + 1], False) for i in range(len(custom))]
    return named


def _undetermined(names: list[str]) -> Iterator[str]:
    if names:
        yield f"The data do not determine {_listed(names, 8)}: other values would fit as well. Consider freeing less."


def _listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _label(name: str, component: int) -> str:
    return f"{name} {KINDS[name].components[component]}".strip()
