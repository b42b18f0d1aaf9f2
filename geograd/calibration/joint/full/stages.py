"""Fitting one level of the full joint fit."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geograd.arrays import Array, to_host
from geograd.calibration.joint.full.batches import Batches, batches_of
from geograd.calibration.joint.full.first_volume import Splines, first_volume, share_seen
from geograd.calibration.joint.full.schedule import Stage
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.problem import JointProblem, Prior
from geograd.calibration.joint.uncertainty import with_random_signs
from geograd.calibration.joint.volume_terms import VolumeTerms
from geograd.calibration.parameters.motion import least_motion, width_from_spread
from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.subset import Subset
from geograd.geometry import Grid
from geograd.numerics.linear_algebra import inner

_PROBED = 33  # voxels along each side of the part whose curvature stands for the whole volume's
_LEAST_WIDTH = 0.1  # pixels, of the prior
_WINDOW = 10  # iterations
_SETTLED = 0.001  # of the level's pixel, moved within those
_DRAWS = 8


class Survey(NamedTuple):
    """Sums over all the views, at one volume and geometry."""

    energy: float  # of the weighted residual
    signal: float  # and of the data
    pixels: int
    hessian: sparse.csc_array  # in the geometry, with the volume held
    draws: np.ndarray  # rows of gradients in the geometry, such as residuals of this size may cause


@dataclass(frozen=True, eq=False)
class StageFit:
    stage: Stage
    volume: Splines
    parameters: np.ndarray
    prior: Prior
    survey: Survey  # at the start
    losses: list[float]  # the relative residual at each iteration
    noise: float  # what the images' noise would leave of it

    @property
    def misfit(self) -> float:
        """The last relative residual, less what noise explains."""
        return float(np.sqrt(max(self.losses[-1] ** 2 - self.noise**2, 0)))


def fit_stage(
    subset: Subset, stage: Stage, start: np.ndarray, coarser: Splines, is_last: bool, report: Callable[[float], None]
) -> StageFit:
    """The last volume stays in the user's frame. The others may move, which lets the geometry settle sooner."""
    unknowns = subset.unknowns
    start = in_users_frame(subset, start)
    tangents = unknowns.tangents(start)
    motion = subset.motion(start)
    with _batches(subset, stage, tangents.without(unknowns.is_pose) if is_last else tangents) as batches:
        problem = _problem(batches, first_volume(batches, coarser), stage)
        survey = Survey(*batches.sum(_survey, problem.volume, unknowns.zeros(), _DRAWS if is_last else 0))
        prior = Prior.beside(survey.energy / survey.pixels, start, width_from_spread(unknowns, start, _LEAST_WIDTH))
        recent: deque[np.ndarray] = deque(maxlen=_WINDOW + 1)
        losses: list[float] = []
        for step, loss in problem.fit_both(prior, survey.hessian, stage.iterations):
            recent.append(step)
            losses.append(float(np.sqrt(max(2 * loss, 0) / survey.signal)))
            report(len(losses) / (stage.iterations + 1))
            if len(recent) > _WINDOW and motion.rms(step - recent[0]) < _SETTLED * stage.extent.factor:
                break
    volume = Splines(to_host(problem.volume), batches.grid, batches.degree)
    return StageFit(stage, volume, start + recent[-1], prior, survey, losses, batches.noise)


def refit_volume(subset: Subset, fit: StageFit, parameters: np.ndarray) -> Splines:
    """For another geometry, which is held."""
    unknowns = subset.unknowns
    with _batches(subset, fit.stage, unknowns.tangents(parameters).without(unknowns.is_pose)) as batches:
        problem = _problem(batches, subset.pool.local.backend.asarray(fit.volume.coefficients), fit.stage)
        batches.sum(_survey, problem.volume, unknowns.zeros(), 0)  # for its weights
        problem.fit_volume(unknowns.zeros(), fit.stage.iterations)
    return replace(fit.volume, coefficients=to_host(problem.volume))


def in_users_frame(subset: Subset, parameters: np.ndarray) -> np.ndarray:
    unknowns = subset.unknowns
    return least_motion(unknowns, parameters, unknowns.prior_width()) * ~unknowns.is_pose


def _batches(subset: Subset, stage: Stage, tangents: Tangents) -> AbstractContextManager[Batches]:
    needed = stage.working_bytes(tangents.directions.shape[1]) + stage.view_bytes / subset.pool.ranks.size
    has_room = needed < subset.pool.local.backend.free_memory()
    return batches_of(subset, stage.extent, stage.extent.centred(tangents), stay_on_device=has_room)


def _problem(batches: Batches, volume: Array, stage: Stage) -> JointProblem[Batches]:
    grid, subset = batches.grid, batches.subset
    middle = replace(batches, grid=Grid(np.minimum(grid.shape, _PROBED), grid.spacing, grid.centre))
    terms = VolumeTerms(middle, volume, subset.unknowns.zeros(), subset.radiographs.has_air, share_seen(batches))
    return JointProblem(batches, volume, terms, stage.memory)


def _survey(level: Level, volume: Array, no_step: np.ndarray, draws: int) -> list[Any]:
    """It also distrusts the views and pixels that stand out."""
    values, jacobian = level.linearize(volume, no_step)
    residual = level.weighting.unexplained(values - level.data)
    level.weighting.adapt(residual)
    weighted = level.weigh(residual)
    rng = np.random.default_rng(level.sampling.chosen[0])
    gradients = [jacobian.transpose_times(with_random_signs(weighted, rng)) for _ in range(draws)]
    return [inner(residual, weighted), level.weighting.signal, residual.size, jacobian.hessian(), np.array(gradients)]
