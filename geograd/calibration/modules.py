"""Calibrating rigid detector modules, as in a PET ring, from the lines between their elements."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from geograd.arrays import Array, finite_host, like, positive_number, real_array, require_shape, to_host
from geograd.backends import choose_backend
from geograd.calibration.findings import Findings, announce
from geograd.calibration.line_solver import LineData, LineSolver
from geograd.calibration.lines import Poses
from geograd.geometry import Grid
from geograd.progress import Progress
from geograd.projector.splines import degree_of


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

    values: (lines,) integrals of an activity that lies within `grid`.
    pairs: (lines, 2) numbers of the two elements that each line joins.
    elements: (n, 3) nominal positions, or (n, 2) in a plane.
    modules: (n,) number of each element's module, from 0.
    rotate: whether modules may turn about their centres, as well as shift.
    """
    data, ends, places, owners, trust = _checked(values, pairs, elements, modules, weights, grid)
    degree, effort, backend = degree_of(basis), positive_number("effort", effort), choose_backend(device, values)
    poses, scale = Poses(places, owners, min(grid.spacing), rotate), float(np.abs(data).max())
    solver = LineSolver(LineData(data / scale, trust, ends), poses, grid, degree, effort, backend)
    with threadpool_limits(1, "blas"), backend.activate(), Progress("Calibrating", progress) as bar:
        solver.run(bar.part(0, 0.8))
        errors, volume, before = solver.errors(), solver.values() * np.float32(scale), solver.starting_residual()
    found = poses.named(solver.point)
    result = ModuleCalibration(
        found,
        poses.named(errors),
        {name: "length" if name == "module_shift" else "rad" for name in found},
        before,
        solver.history[-1],
        np.array(solver.history),
        tuple(_warnings(solver.history[-1], poses, errors)),
        poses.elements(solver.point),
        like(volume, values),
    )
    announce(result)
    return result


def _warnings(residual: float, poses: Poses, errors: np.ndarray) -> Iterator[str]:
    if residual > 0.5:
        yield f"The best fit leaves {residual:.0%} of the signal unexplained, so the poses may be noise."
    doubtful = sorted({int(module) for members in poses.sets() for module in np.flatnonzero(errors[members] > 1)})
    if doubtful:
        yield f"The data do not determine the pose of modules {doubtful} to within a voxel."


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
