"""The coarse-to-fine scheme.

Each level starts from the volume of the one before. It runs rounds of L-BFGS on volume and geometry
together, each round with a new linearization, weights and prior. The volume absorbs geometry errors,
so convergence is judged by how far the image still moves, never by the loss.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geograd.calibration.joint.layout import Layout
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.problem import JointProblem, Linearization, Prior
from geograd.calibration.joint.view_search import search_views
from geograd.calibration.parameters.motion import Motion, least_motion, width_from_spread, without_deformation
from geograd.numerics.linear_algebra import inner
from geograd.progress import within

_CORRELATED_NOISE = 4.0  # the residual's pixels are not independent, so each says less than its variance suggests
_LEAST_WIDTH = 0.1  # of a level's pixel, so that what a coarser level could not see can still appear
_WINDOW = 6  # iterations over which movement is judged
_LONG_ROUND = 0.15  # of a level's pixel: a round that goes further leaves the linearization and weights out of date
_EXTRA_ROUNDS = 4  # at most, after such rounds


@dataclass(frozen=True)
class _Routine:
    volume_iterations: int  # before the geometry moves
    shared_rounds: tuple[int, ...]  # the most iterations in each
    per_view_rounds: tuple[int, ...]
    tolerance: float  # of the level's pixel, moved within `_WINDOW`


_FIRST = _Routine(8, (8, 12), (8, 10, 15, 20), 0.004)
_MIDDLE = _Routine(4, (6, 12), (10, 25), 0.004)
_LAST = _Routine(4, (6, 24), (8, 45), 0.0004)


@dataclass(frozen=True, eq=False)
class LevelFit:
    factor: float  # the detector's own pixels per pixel of this level
    problem: JointProblem[Level]
    point: np.ndarray
    prior_width: np.ndarray
    movement: float  # in pixels, over the last iterations
    history: list[float]  # the relative residual at each iteration


@dataclass(frozen=True, eq=False)
class JointFit:
    levels: list[LevelFit]
    layout: Layout
    problem: JointProblem[Level]  # the last level's, about `point`
    linearization: Linearization

    @property
    def point(self) -> np.ndarray:
        return self.levels[-1].point


def fit_jointly(
    model: JointModel,
    start: np.ndarray,
    report: Callable[[float], None],
    is_hopeless: Callable[[LevelFit], bool] | None = None,
) -> JointFit:
    """`report` gets the share done. `is_hopeless` can end the fit after any level but the first."""
    layout = model.layout(start)
    factor = layout.schedule.first_factor
    if not layout.schedule.every_view:  # the start has left shared parameters within a coarse voxel
        layout = layout.with_support(factor)
    motion = Motion.at(model.unknowns, model.unknowns.zeros())
    levels: list[LevelFit] = []
    routine = _FIRST
    while True:
        share = 1.0 if routine is _LAST else min(layout.load(factor), 0.5)
        previous = levels[-1] if levels else None
        levels.append(_fit_level(model, layout, factor, previous, routine, motion, within(report, 0.3 * share, share)))
        layout = layout.at_point(levels[-1].point)
        if routine is _LAST or (routine is _MIDDLE and is_hopeless is not None and is_hopeless(levels[-1])):
            break
        layout = layout.with_support(factor)
        factor, is_last = layout.next_factor(factor, len(levels))
        routine = _LAST if is_last else _MIDDLE
    last = levels[-1]
    problem = model.about(last.problem, last.point)
    return JointFit(levels, layout, problem, _linearize(problem, last.point, last.prior_width, reweigh=False))


def refit_volume(model: JointModel, fit: JointFit, point: np.ndarray) -> JointFit:
    """`fit` with one more level, in which only the volume moves, for a geometry that was found otherwise."""
    factor = fit.levels[-1].factor
    layout = model.layout(point).with_support(factor)
    problem = model.problem(layout, factor)
    model.fit_volume(problem, _FIRST.volume_iterations)
    width = model.unknowns.prior_width()
    here = _linearize(problem, point, width, reweigh=True)
    residual = problem.measurement.relative(problem.fit_volume(model.unknowns.zeros(), _FIRST.volume_iterations))
    return JointFit([*fit.levels, LevelFit(factor, problem, point, width, 0.0, [residual])], layout, problem, here)


def _fit_level(
    model: JointModel,
    layout: Layout,
    factor: float,
    previous: LevelFit | None,
    routine: _Routine,
    motion: Motion,
    report: Callable[[float], None],
) -> LevelFit:
    unknowns = model.unknowns
    rounds = routine.per_view_rounds if layout.schedule.every_view else routine.shared_rounds
    problem = model.problem(layout, factor, previous=None if previous is None else previous.problem)
    model.fit_volume(problem, routine.volume_iterations)
    point = layout.point
    history = []
    for number in range(len(rounds) + _EXTRA_ROUNDS):
        width = (
            unknowns.prior_width() if previous is None else width_from_spread(unknowns, point, _LEAST_WIDTH * factor)
        )
        if previous is not None and number == 1:
            point = search_views(unknowns, problem, point, factor)
        problem = model.about(problem, point)
        here = _linearize(problem, point, width, reweigh=previous is not None or number >= len(rounds) / 2)
        recent: deque[np.ndarray] = deque(maxlen=_WINDOW + 1)
        iterations = rounds[min(number, len(rounds) - 1)]
        for count, (step, loss) in enumerate(problem.fit_both(here.prior, here.curvature, iterations)):
            recent.append(step)
            history.append(problem.measurement.relative(loss))
            report(min((sum(rounds[:number]) + count) / sum(rounds), 1))
            if count >= _WINDOW and motion.rms(step - recent[0]) < routine.tolerance * factor:
                break
        point = point + recent[-1]
        if number >= len(rounds) - 1 and motion.rms(recent[-1]) < _LONG_ROUND * factor:
            break
    latest = recent[-1] - recent[0]
    movement = min(motion.rms(latest), motion.rms(without_deformation(unknowns, point, latest)))
    return LevelFit(factor, problem, least_motion(unknowns, point, width), width, movement, history)


def _linearize(problem: JointProblem[Level], point: np.ndarray, width: np.ndarray, reweigh: bool) -> Linearization:
    level = problem.measurement
    values, jacobian = level.linearize(problem.volume, np.zeros_like(point))
    residual = level.weighting.unexplained(values - level.data)
    if reweigh:
        level.weighting.adapt(residual)
    noise = _CORRELATED_NOISE * inner(residual, level.weigh(residual)) / residual.size
    return Linearization(residual, jacobian, jacobian.curvature(), Prior(point, width, max(noise, 1e-14)))
