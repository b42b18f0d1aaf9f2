"""The reasons to distrust a calibration, as sentences for the user."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from geograd.calibration.exposure import Exposure
from geograd.calibration.joint import inner
from geograd.calibration.misalignments import KINDS
from geograd.calibration.solver import Solver, Stage
from geograd.calibration.uncertainty import Linearization
from geograd.geometry.orbit import dot

_POOR_FIT = 0.25  # the residual's size against the data's
_UNPREDICTABLE = 0.35  # likewise, for views that the volume was not fitted to
_EDGE = 0.47  # of the detector's width: an axis out there leaves no ray measured twice, and fits anything
_UNSETTLED = 0.02  # of a level's pixel, moved in the last iterations
_UNCERTAIN = 1.0  # pixels
_INVISIBLE = 1.5  # what moving the object by a level's pixel does to its image, against the residual
_SYMMETRIC = 2e-3  # the same, against what shifting the object does
_ALIKE = 10  # the views' differences against the residual
_FAR_BETTER = 0.6  # a ratio of losses


def about_data(exposure: Exposure) -> Iterator[str]:
    if exposure.looks_raw:
        yield (
            "The projections look like raw intensities: a dark object on a bright background. "
            "Divide them by the flat field and take -log first."
        )
    if exposure.images.infinite:
        yield f"{exposure.images.infinite} infinite pixels were left out."


def about_fit(solver: Solver, stage: Stage, coarse: float, on_bound: bool) -> Iterator[str]:
    residual, surprise = stage.history[-1], _prediction_error(solver, coarse)
    if surprise > _UNPREDICTABLE:
        yield (
            "The views do not agree on any object: a volume fitted to most of them does not predict the rest. "
            "The data may be noise or an empty scan, and no value can be trusted."
        )
    elif residual > _POOR_FIT:
        yield (
            f"The best fit leaves {residual:.0%} of the signal unexplained, so no value can be trusted. The data may "
            "be noise, or the geometry wrong in a way that `free` does not cover."
        )
    started = solver.unknowns.orbit.axis_pixel(solver.unknowns.nominal) / solver.schedule.width
    if on_bound or abs(started) < _EDGE < abs(solver.layout.axis_share):
        yield "The search for the axis ended on its bound. Start from a geometry nearer to the true axis."
    if stage.movement > _UNSETTLED * stage.factor:
        yield f"The fit did not converge: the geometry was still moving by {stage.movement:.2g} pixels when it stopped."
    distrusted = stage.level.sampling.chosen[stage.level.weighting.view_trust < 0.3]
    left_out = np.union1d(np.flatnonzero(solver.exposure.bad_views), distrusted)
    if left_out.size:
        listed = ", ".join(map(str, left_out[:10])) + (f" and {left_out.size - 10} more" if left_out.size > 10 else "")
        yield f"Views left out as masked, blank or unlike the rest, whose own values mean nothing: {listed}."


def about_parameters(solver: Solver, stage: Stage, here: Linearization, errors: np.ndarray) -> Iterator[str]:
    unknowns, used = solver.unknowns, len(stage.level.sampling.chosen)
    misfit = inner(here.residual, stage.level.weigh(here.residual)) / used
    change, travel = here.curvature.diagonal(), solver.motion.metric.diagonal() * used / len(unknowns.nominal)
    named = [(_label(g.name, g.component), np.arange(unknowns.size)[g.span], g.per_view) for g in unknowns.groups]
    if unknowns.own is not None:
        own = np.arange(unknowns.size)[unknowns.own_span]
        named += [(f"{unknowns.own.name}[{i}]", own[i : i + 1], False) for i in range(len(own))]
    shifts = np.arange(unknowns.size)[unknowns.pose_span][:2]
    floor = max([_INVISIBLE * misfit / stage.factor**2, *(_SYMMETRIC * change[shifts] / travel[shifts])])
    # On views that are all alike, angles wander until they fit the grid's own error, which then passes for features.
    variation = stage.level.data - stage.level.data.mean(axis=0, keepdims=True)
    alike = inner(variation, stage.level.weigh(variation)) < _ALIKE * misfit * used
    open_names = []
    for name, members, per_view in named:
        # Noise gives the volume a texture, and with it a curvature that means nothing.
        invisible = change[members].sum() <= floor * travel[members].sum()
        limit = 0.3 * max(here.prior.width[members[0]], _UNCERTAIN) if per_view else _UNCERTAIN
        if invisible or (alike and name in ("angle", "object_rotation z")) or np.median(errors[members]) > limit:
            open_names.append(name)
    if open_names:
        listed = ", ".join(open_names[:8]) + (f" and {len(open_names) - 8} more" if len(open_names) > 8 else "")
        yield f"The data do not determine {listed}: other values would fit as well. Consider freeing less."


def about_direction(solver: Solver, coarse: Stage) -> Iterator[str]:
    """A cone beam that turns the other way is, up to a mirror image of the object, one whose ends are swapped."""
    unknowns, orbit = solver.unknowns, solver.unknowns.orbit
    if not unknowns.nominal.cone or solver.known is not None:
        return
    stage = solver.stage(coarse.factor, solver.schedule.views(coarse.factor, every_view=False), solver.degree, coarse)
    level = stage.level

    def loss(point: np.ndarray, swapped: bool, iterations: int) -> float:
        solver.aim(level, point)
        forward, vectors = np.cross(orbit.axis, orbit.sideways[level.sampling.chosen])[:, None], level.tangents.vectors
        depth = dot(vectors - np.array([1, 1, 0, 0])[:, None] * orbit.point, forward)[..., None]
        level.tangents = replace(level.tangents, vectors=vectors - 2 * swapped * depth * forward)
        return copy(stage.problem).fit_volume(solver.still, iterations)

    losses = [loss(solver.point, True, 6), loss(solver.point, False, 6)]
    turning = [group.span for group in unknowns.groups if group.per_view and KINDS[group.name].is_angle]
    if turning:  # these will have bent to make up for a wrong direction
        unbent = solver.point.copy()
        unbent[np.r_[tuple(turning)]] = 0
        losses[0] = min(losses[0], loss(unbent, True, 15))
        if losses[0] < _FAR_BETTER * losses[1]:
            losses[1] = min(losses[1], loss(unbent, False, 15))
    if losses[0] < _FAR_BETTER * losses[1]:
        reverse, kept = (stage.relative(loss) for loss in losses)
        yield (
            f"The data fit far better with the direction of rotation reversed (residual {reverse:.1%} against "
            f"{kept:.1%}). Negate the angles and calibrate again."
        )


def _prediction_error(solver: Solver, factor: float) -> float:
    """The relative residual of every fourth view, on a volume fitted to the others."""
    chosen = solver.schedule.views(factor / 2, every_view=False)
    if solver.known is not None or len(chosen) < 16:
        return 0.0
    fitted, held_out = (solver.stage(factor, part, degree=1) for part in (np.delete(chosen, np.s_[1::4]), chosen[1::4]))
    fitted.problem.fit_volume(solver.still, 10)
    held_out.problem.volume = fitted.problem.volume
    return held_out.relative(held_out.problem.fit_volume(solver.still, 0))


def _label(name: str, component: int) -> str:
    return f"{name} {KINDS[name].components[component]}".strip()
