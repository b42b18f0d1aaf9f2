"""Calibrating rigid detector modules, as in a PET ring, from the lines between their elements."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from geograd.arrays import Array, finite_host, like, positive_number, real_array, require_shape, to_host
from geograd.backends import choose_backend
from geograd.calibration.findings import Findings, announce
from geograd.calibration.joint import JointProblem, Prior, inner
from geograd.calibration.lines import Lines, Poses
from geograd.calibration.region import Box, affine_map, regrid, resample
from geograd.calibration.uncertainty import Linearization, standard_errors
from geograd.calibration.volume_terms import VolumeTerms
from geograd.geometry import Grid
from geograd.progress import Progress
from geograd.projector.splines import degree_of, to_values

_COARSEST = 10  # voxels across the first level
_GROWTH = 1.5
_LINES_PER_VOXEL = 6
_FEWEST_LINES = 40_000
_WORK = 6e6  # cells crossed per iteration at the last level


@dataclass(frozen=True, eq=False, repr=False)
class ModuleCalibration(Findings):
    """`elements` are the calibrated positions. `volume` is the solver's, resampled as values on the grid."""

    elements: np.ndarray
    volume: Array

    def _labels(self, name: str) -> list[str]:
        return [""] if np.ndim(self.values[name]) == 1 else list("xyz"[: self.elements.shape[1]])


def calibrate_modules(
    values: ArrayLike,
    pairs: ArrayLike,
    elements: ArrayLike,
    modules: ArrayLike,
    *,
    grid: Grid,
    rotate: bool = True,
    weights: ArrayLike | None = None,
    basis: str = "quadratic",
    effort: float = 1.0,
    progress: bool = True,
    device: str = "auto",
) -> ModuleCalibration:
    """Find each module's pose from line integrals between elements, apart from the pose of the whole.

    values: (lines,) integrals of an activity that is not negative and lies within `grid`.
    pairs: (lines, 2) numbers of the two elements that each line joins.
    elements: (n, 3) nominal positions, or (n, 2) in a plane.
    modules: (n,) number of each element's module, from 0.
    rotate: whether modules may turn about their centres, as well as shift.
    """
    data, ends, places, owners, trust = _checked(values, pairs, elements, modules, weights, grid)
    degree, effort, backend = degree_of(basis), positive_number("effort", effort), choose_backend(device, values)
    poses, scale = Poses(places, owners, min(grid.spacing), rotate), float(np.abs(data).max())
    point, still = np.zeros(poses.size), np.zeros(poses.size)
    width = np.where(poses.is_whole, np.inf, 0.1 * max(grid.shape))
    order, history, levels = np.random.default_rng(0).permutation(len(data)), [], _levels(grid, len(data), effort)
    volume = np.zeros(levels[0][0].shape, np.float32)

    with threadpool_limits(1, "blas"), backend.activate(), Progress("Calibrating", progress) as bar:
        for number, (level, count) in enumerate(levels):
            # Neighbouring lines are alike, which vector instructions and warps both gain from.
            chosen, earlier = np.sort(order[:count]), point
            lines = Lines(data[chosen] / scale, trust[chosen], ends[chosen], level, basis, backend)
            lines.aim(poses, point)
            start = backend.asarray(regrid(volume, levels[max(number - 1, 0)][0], level, degree, basis))
            problem = JointProblem(lines, start, VolumeTerms(lines, start, still, positive=True))
            problem.fit_volume(still, 6)
            for iterations in (10, 20) if number else (10, 15, 20):
                here = _linearize(lines, problem, point, width)
                steps, losses = zip(*problem.fit_both(here.prior, here.curvature, iterations), strict=True)
                history += [lines.relative(loss) for loss in losses]
                point = point + steps[-1]
                lines.aim(poses, point)
            volume = to_host(problem.volume)
            bar.part(0, 0.8)(((number + 1) / len(levels)) ** 3)
        errors = standard_errors(problem, _linearize(lines, problem, point, width), poses.sets(), point - earlier)
        lines.aim(poses, np.where(poses.is_whole, point, 0))
        before = lines.relative(problem.fit_volume(still, 10))

    coarse = to_values(volume, basis) * np.float32(scale / min(level.spacing))
    resampled = resample(coarse, level, grid, affine_map(poses.to_volume_frame(point, np.eye(4, 3))))
    found = poses.named(point)
    result = ModuleCalibration(
        found,
        poses.named(errors),
        {name: "length" if name == "module_shift" else "rad" for name in found},
        before,
        history[-1],
        np.array(history),
        tuple(_warnings(history[-1], poses, errors)),
        poses.elements(point),
        like(resampled, values),
    )
    announce(result)
    return result


def _linearize(lines: Lines, problem: JointProblem, point: np.ndarray, width: np.ndarray) -> Linearization:
    modelled, jacobian = lines.linearize(problem.volume, np.zeros_like(point))
    residual = modelled - lines.data
    noise = max(inner(residual, lines.weigh(residual)) / residual.size, 1e-14)
    return Linearization(residual, jacobian, jacobian.curvature(), Prior(point, width, noise))


def _levels(grid: Grid, available: int, effort: float) -> list[tuple[Grid, int]]:
    """Ever finer grids, each with its number of lines, while the lines and the work allow."""
    levels: list[tuple[Grid, int]] = []
    spacing = max(grid.extent.max() / _COARSEST, _GROWTH * min(grid.spacing))
    while spacing > 0.8 * min(grid.spacing):
        level = Box.of(grid).grid(np.full(3, spacing), grid.ndim)
        wanted = _LINES_PER_VOXEL * math.prod(level.shape)
        if len(levels) > 1 and (wanted > 3 * available or wanted * max(level.shape) > _WORK * effort):
            break
        levels.append((level, min(available, max(wanted, round(_FEWEST_LINES * effort)))))
        spacing /= _GROWTH
    return levels


def _warnings(residual: float, poses: Poses, errors: np.ndarray) -> list[str]:
    warnings = []
    if residual > 0.5:
        warnings.append(f"The best fit leaves {residual:.0%} of the signal unexplained, so the poses may be noise.")
    doubtful = sorted({int(module) for members in poses.sets() for module in np.flatnonzero(errors[members] > 1)})
    if doubtful:
        warnings.append(f"The data do not determine the pose of modules {doubtful} to within a voxel.")
    return warnings


def _checked(
    values: ArrayLike, pairs: ArrayLike, elements: ArrayLike, modules: ArrayLike, weights: ArrayLike | None, grid: Grid
) -> tuple[np.ndarray, ...]:
    """The arrays on the host, with only the lines that have weight."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a geograd.Grid, not {type(grid).__name__}")
    data, places = finite_host("values", values), finite_host("elements", elements)
    ends, owners = to_host(real_array("pairs", pairs)), to_host(real_array("modules", modules))
    trust = np.ones(data.shape) if weights is None else finite_host("weights", weights)
    require_shape("values", data, (data.size,), "one value per line")
    require_shape("pairs", ends, (data.size, 2), "two elements per value")
    require_shape("weights", trust, data.shape, "one weight per value")
    require_shape("elements", places, (owners.size, grid.ndim), "one point on the grid per entry of modules")
    if (
        owners.ndim != 1
        or owners.dtype.kind not in "iu"
        or not np.array_equal(np.unique(owners), range(len(np.unique(owners))))
    ):
        raise ValueError("modules must be whole numbers that count the modules from 0, one per element")
    if len(np.unique(owners)) < 2:
        raise ValueError("modules must name at least two modules")
    if ends.dtype.kind not in "iu" or ((ends < 0) | (ends >= len(places))).any():
        raise ValueError(f"pairs must be whole numbers from 0 to {len(places) - 1}")
    if (trust < 0).any() or not (data * trust > 0).any():
        raise ValueError("weights must not be negative, and some of the values with a weight must be positive")
    labels = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    if (same := labels[ends[:, 0]] == labels[ends[:, 1]]).any():
        raise ValueError(f"pairs joins two elements at the same place, in line {np.argmax(same)}")
    return (
        data[trust > 0],
        ends[trust > 0].astype(np.intp),
        places,
        owners.astype(np.intp),
        trust[trust > 0] / trust.max(),
    )
