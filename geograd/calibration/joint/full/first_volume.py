"""The volume that a level of the full joint fit starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geograd.arrays import Array, namespace, to_host
from geograd.calibration.joint.full.batches import Batches
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.problem import JointProblem
from geograd.calibration.joint.support import extend
from geograd.geometry import Grid
from geograd.projector.resampling import evaluate_on
from geograd.projector.splines import BASES, to_coefficients


@dataclass(frozen=True, eq=False)
class Splines:
    coefficients: np.ndarray  # in attenuation per voxel
    grid: Grid
    degree: int


def from_coarse_fit(problem: JointProblem[Level], has_air: bool, no_step: np.ndarray) -> Splines:
    level, volume = problem.measurement, problem.volume
    if not has_air:  # the fit leaves the data's mean to the flux, so the volume lacks it
        missing = float((level.data - level.project(volume, no_step)).mean())
        volume = volume + missing / float(level.project(namespace(volume).ones_like(volume), no_step).mean())
    return Splines(to_host(volume), level.grid, level.degree)


def share_seen(batches: Batches) -> np.ndarray | None:
    """For a long object, the share of the views that meet each slice. It is shaped to broadcast to the volume."""
    subset = batches.subset
    if not subset.is_long or batches.grid.ndim == 2:
        return None
    (lengths,) = replace(batches, degree=0).sum(_path_lengths, subset.unknowns.zeros())
    across = tuple(axis for axis in range(3) if axis != subset.unknowns.orbit.array_axis)
    by_slice = to_host(lengths).sum(axis=across, keepdims=True)
    return by_slice / max(by_slice.max(), 1e-30)


def first_volume(batches: Batches, coarser: Splines) -> Array:
    """A coarser volume, which is right for any orbit, plus the detail that FDK finds in its residual."""
    subset, grid = batches.subset, batches.grid
    backend = subset.pool.local.backend
    no_step = subset.unknowns.zeros()
    volume = backend.asarray(coarser.coefficients)
    (detail,) = replace(batches, grid=coarser.grid, degree=coarser.degree).sum(_detail, volume, no_step, grid)
    values = to_host(evaluate_on(volume, coarser.grid, grid, coarser.degree)) + to_host(detail) / len(batches.members)
    if subset.is_long and grid.ndim == 3:
        one_batch = replace(batches, members=batches.members[:1], degree=0)
        values = extend(values, to_host(one_batch.sum(_path_lengths, no_step)[0]), subset.unknowns.orbit.array_axis)
    values *= np.float32(min(grid.spacing) / min(coarser.grid.spacing))
    return backend.asarray(to_coefficients(values, BASES[batches.degree]))


def _detail(level: Level, coarser: Array, no_step: np.ndarray, grid: Grid) -> list[Array]:
    residual = level.weighting.unexplained(level.data - level.project(coarser, no_step))
    weights = level.weighting.trust.pixels
    return [level.fdk(residual if weights is None else residual * (weights > 0), grid)]


def _path_lengths(level: Level, no_step: np.ndarray) -> list[Array]:
    return [level.path_lengths(no_step)]
