"""The coarse-to-fine scheme.

Each level starts from the volume of the one before. It runs rounds of L-BFGS on volume and geometry
together, each round with a new linearization, weights and prior. The volume absorbs geometry errors,
so convergence is judged by how far the image still moves, never by the loss.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geograd.arrays import Array, like, to_host
from geograd.calibration.joint.angle_search import search_angles
from geograd.calibration.joint.layout import Layout
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.problem import JointProblem, Linearization, Prior
from geograd.calibration.parameters.motion import Motion, least_motion, width_from_spread, without_deformation
from geograd.numerics.effect import even_tiles
from geograd.numerics.linear_algebra import inner

_LEAST_WIDTH = 0.1  # of a level's pixel, so that what a coarser level could not see can still appear
_WINDOW = 6  # iterations over which movement is judged
_LONG_ROUND = 0.15  # of a level's pixel: a round that goes further leaves the linearization and weights out of date
_EXTRA_ROUNDS = 4  # at most, after such rounds
_DETECTABLE = 1.5  # the energy of a change against that of the residual
_ALIKE = 30  # the energy of the views' differences against that of the residual
_DISTRUSTED = 0.3  # a view's weight, below which it hardly counts; and its relative residual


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
    parameters: np.ndarray
    prior_width: np.ndarray
    variance: np.ndarray | None  # of each unknown with the others held, under a prior that follows their spread
    movement: float  # in pixels, over the last iterations
    history: list[float]  # the relative residual at each iteration


@dataclass(frozen=True, eq=False)
class JointFit:
    levels: list[LevelFit]
    layout: Layout
    problem: JointProblem[Level]  # the last level's, about `parameters`
    linearization: Linearization
    expected_noise: float  # the relative residual that the images' roughness would leave, if it were all noise

    @property
    def noise(self) -> float:
        return min(self.expected_noise, self.levels[-1].history[-1])

    @property
    def misfit(self) -> float:
        """The relative residual, less what noise explains."""
        return float(np.sqrt(self.levels[-1].history[-1] ** 2 - self.noise**2))

    @cached_property
    def fineness(self) -> float:
        """The RMS change of the weighted views from one of the level's pixels to the next, against their size."""
        level = self.problem.measurement
        data = to_host(level.data)
        slopes = [np.gradient(data, axis=axis) for axis in (1, 2) if data.shape[axis] > 1]
        energy = sum(level.weighting.energies(like(slope, level.data)).sum() for slope in slopes)
        return float(np.sqrt(energy / level.weighting.signal)) + 1e-9

    @cached_property
    def tiles(self) -> list[Array]:
        """The weighted residual, in a part for each region of the detector."""
        level = self.problem.measurement
        # Behind the object, noise is about twice as strong as in the typical pixel.
        noise = min(2 * self.noise / max(self.levels[-1].history[-1], 1e-300), 1) ** 2
        images = self.layout.subset.radiographs.images
        parts = level.sampling.split(self.linearization.residual, images, even_tiles(to_host(level.data)), noise)
        return list(map(level.weigh, parts))

    def unseen(self, in_noise: bool) -> list[str]:
        """The per-view components whose change by a level's pixel is lost in the misfit, with or without noise."""
        level = self.problem.measurement
        here = self.linearization
        unknowns = self.layout.subset.unknowns
        misfit = (self.misfit**2 + in_noise * self.noise**2) * level.weighting.signal
        change = here.hessian.diagonal() * self.levels[-1].factor ** 2
        travel = Motion.at(unknowns, self.parameters).metric.diagonal() / len(unknowns.nominal)
        # On views that are all alike, angles wander until they fit the grid's own error, which passes for features.
        variation = level.data - level.data.mean(axis=0, keepdims=True)
        are_alike = inner(variation, level.weigh(variation)) < _ALIKE * misfit
        angles = [block.label for block in unknowns.blocks if block.is_about_axis]
        return [
            label
            for label, members, per_view in unknowns.components()
            if (per_view and change[members].sum() <= _DETECTABLE * misfit * travel[members].sum())
            or (are_alike and label in angles)
        ]

    @property
    def distrusted_views(self) -> np.ndarray:
        """A dark view has little weight too, but the volume explains most of it."""
        level = self.problem.measurement
        residual, signal = (level.weighting.energies(part) for part in (self.linearization.residual, level.data))
        is_unexplained = residual > _DISTRUSTED**2 * signal
        return level.sampling.chosen[(level.weighting.trust.views < _DISTRUSTED) & is_unexplained]

    @property
    def parameters(self) -> np.ndarray:
        return self.levels[-1].parameters


def fit_jointly(model: JointModel, start: np.ndarray, earlier: JointFit | None = None) -> JointFit | None:
    """From the coarsest level, or on from an `earlier` fit. None if the work allows no finer level than that has."""
    layout = model.layout(start if earlier is None else earlier.parameters)
    motion = Motion.at(model.unknowns, model.unknowns.zeros())
    if earlier is None:
        # A start leaves shared parameters within a coarse voxel, but not every view.
        layout = layout if layout.every_view else layout.with_support(layout.first_factor)
        levels = [_fit_level(model, layout, layout.first_factor, None, _FIRST, motion)]
    else:
        levels = list(earlier.levels)
    layout = replace(layout, parameters=levels[-1].parameters).with_support(levels[-1].factor)
    # Errors are judged against the level before the last, which should not be the first.
    factors = layout.factors_after(levels[-1].factor, fewest=0 if earlier else 2)
    if not factors:
        return None
    for number, factor in enumerate(factors, 1):
        levels.append(
            _fit_level(model, layout, factor, levels[-1], _LAST if number == len(factors) else _MIDDLE, motion)
        )
        layout = replace(layout, parameters=levels[-1].parameters)
    last = levels[-1]
    problem = model.about(last.problem, last.parameters)
    here = _linearize(problem, last.parameters, last.prior_width, reweigh=False)
    return JointFit(levels, layout, problem, here, model.noise_share(problem.measurement))


def fit_volume_alone(model: JointModel, parameters: np.ndarray, many_views: bool = False) -> JointFit:
    """One level, on a few views or on many, for a geometry that was found otherwise."""
    layout = replace(model.layout(parameters), every_view=many_views)
    layout = layout.with_support(layout.first_factor)
    factor = layout.finest_factor
    problem = model.problem(layout, factor, layout.many_views(factor) if many_views else None)
    model.fit_volume(problem, _FIRST.volume_iterations)
    width = model.unknowns.prior_width()
    _linearize(problem, parameters, width, reweigh=True)
    losses = problem.volume_losses(model.unknowns.zeros(), _FIRST.shared_rounds[-1])
    level = LevelFit(factor, problem, parameters, width, None, 0, list(map(problem.measurement.relative, losses)))
    here = _linearize(problem, parameters, width, reweigh=False)
    return JointFit([level], layout, problem, here, model.noise_share(problem.measurement))


def _fit_level(
    model: JointModel,
    layout: Layout,
    factor: float,
    previous: LevelFit | None,
    routine: _Routine,
    motion: Motion,
) -> LevelFit:
    unknowns = model.unknowns
    rounds = routine.per_view_rounds if layout.every_view else routine.shared_rounds
    problem = model.problem(layout, factor, previous=None if previous is None else previous.problem)
    model.fit_volume(problem, routine.volume_iterations)
    parameters = layout.parameters
    variance = None if previous is None else previous.variance
    history = []
    for number in range(len(rounds) + _EXTRA_ROUNDS):
        width = followed = width_from_spread(unknowns, parameters, _LEAST_WIDTH * factor, variance)
        if previous is None:
            # Any shift shows at once. Angles start under a narrow prior, since a blur looks alike from all sides.
            width = np.where(unknowns.is_view_angle, width, unknowns.prior_width())
        if previous is not None and number == 1:
            parameters = search_angles(unknowns, problem, parameters, factor)
        problem = model.about(problem, parameters)
        here = _linearize(problem, parameters, width, reweigh=previous is not None or number >= len(rounds) / 2)
        variance = 1 / (here.hessian.diagonal() / here.prior.noise + followed**-2.0 + 1e-30)
        recent: deque[np.ndarray] = deque(maxlen=_WINDOW + 1)
        iterations = rounds[min(number, len(rounds) - 1)]
        for count, (step, loss) in enumerate(problem.fit_both(here.prior, here.hessian, iterations)):
            recent.append(step)
            history.append(problem.measurement.relative(loss))
            if count >= _WINDOW and motion.rms(step - recent[0]) < routine.tolerance * factor:
                break
        parameters = parameters + recent[-1]
        if number >= len(rounds) - 1 and motion.rms(recent[-1]) < _LONG_ROUND * factor:
            break
    latest = recent[-1] - recent[0]
    movement = min(motion.rms(latest), motion.rms(without_deformation(unknowns, parameters, latest)))
    return LevelFit(factor, problem, least_motion(unknowns, parameters, width), width, variance, movement, history)


def _linearize(problem: JointProblem[Level], parameters: np.ndarray, width: np.ndarray, reweigh: bool) -> Linearization:
    level = problem.measurement
    values, jacobian = level.linearize(problem.volume, np.zeros_like(parameters))
    residual = level.weighting.unexplained(values - level.data)
    if reweigh:
        level.weighting.adapt(residual)
    prior = Prior.beside(inner(residual, level.weigh(residual)) / residual.size, parameters, width)
    return Linearization(residual, jacobian, jacobian.hessian(), prior)
