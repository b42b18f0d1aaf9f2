"""Calibrating rigid detector modules, as in a PET ring, from the lines between their elements."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from geograd.arrays import Array, finite_host, like, positive_number, real_array, require_shape, to_host
from geograd.backends import Backend, on_device
from geograd.calibration.joint.problem import REFIT_ITERATIONS
from geograd.calibration.joint.uncertainty import covariance_root
from geograd.calibration.pet.lines import LineData
from geograd.calibration.pet.module_fit import LineFit, fit_lines
from geograd.calibration.pet.poses import Poses
from geograd.geometry import Grid
from geograd.lazy import Deferred
from geograd.numerics.standard_errors import standard_errors
from geograd.progress import Progress
from geograd.projector.resampling import affine_map, resample
from geograd.projector.splines import BASES, degree_of, to_values
from geograd.results.findings import Findings, Residuals, components_of, emit_warnings
from geograd.results.notices import Notice

_POOR_FIT = 0.5  # the residual's size against the data's; unblurred lines leave more than views do


@dataclass(frozen=True, eq=False, repr=False)
class ModuleCalibration(Findings):
    """The poses of detector modules, as `calibrate_modules` returns them. `print` it for a summary.

    Attributes
    ----------
    elements : ndarray, shape (n, 3) or (n, 2)
        The calibrated positions.
    values : dict
        Each module's change from its nominal pose. "module_shift" is (modules, 3) or (modules, 2) lengths
        along x, y and z. With `rotate`, "module_rotation" is a right-handed rotation vector about the
        module's centre, in radians: (modules, 3), or in a plane the (modules,) angles about z.
    errors, units : dict
        By the same names: the standard errors, shaped alike, and "length" or "rad".
    residual_before, residual_after : float
        The size of the misfit against that of the data, with the nominal and the calibrated poses.
    loss_history : ndarray, shape (iterations,)
        That misfit as the fit went on.
    warnings : tuple of str
        The reasons to distrust the result, if there are any. Each also has a stable `code`.
    reliable : bool
        Whether there are none.
    volume : array, shape `grid.shape`
        The activity per unit length, in the library (NumPy or CuPy) of the line integrals. It may be less
        sharp than the grid allows.

    Examples
    --------
    >>> from geograd import calibrate_modules
    >>> from geograd.simulation import simulate_pet
    >>> pet = simulate_pet(16, 3000, displacement=0.3)
    >>> lines = pet.values, pet.pairs, pet.elements, pet.modules
    >>> result = calibrate_modules(*lines, grid=pet.grid, rotate=False, effort=0.2, progress=False)
    >>> result.values["module_shift"].shape, result.elements.shape, result.volume.shape
    ((8, 3), (512, 3), (16, 16, 16))
    >>> "module_shift" in result.summary()
    True
    >>> result.verdict is None  # sharpness is judged only in CT
    True
    >>> result.reliable
    True
    >>> result.residual_after < result.residual_before, result.loss_history.ndim
    (True, 1)
    """

    elements: np.ndarray
    volume: Array

    def _rows(self) -> list[tuple[str, str]]:
        axes = list("xyz"[: self.elements.shape[1]])
        labels = {name: [""] if np.ndim(value) == 1 else axes for name, value in self.values.items()}
        return [part.row() for name in self.values for part in components_of(self, name, labels[name])]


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
    """Find the pose of each rigid detector module, as in a PET ring, from line integrals between their elements.

    No data can tell the pose of the whole, so the modules move as little as they can.

    Parameters
    ----------
    values : array_like, shape (lines,)
        Integrals of an activity that lies within `grid`.
    pairs : array_like of int, shape (lines, 2)
        The two elements that each line joins, as rows of `elements`.
    elements : array_like, shape (n, 3), or (n, 2) in a plane
        Nominal positions, as (x, y, z) in the grid's unit of length.
    modules : array_like of int, shape (n,)
        Each element's module, counted from 0 without gaps. There must be at least two.
    grid : Grid
        Where the activity lies.
    rotate : bool, optional
        Whether modules may turn about their centres, as well as shift.
    weights : array_like, shape (lines,), optional
        Not negative. Zero leaves a line out.
    basis : {"voxel", "linear", "quadratic"}, optional
        The B-splines that model the activity.
    effort : float, optional
        Trades time for accuracy. Of many lines a random sample is used, which this enlarges.
    progress : bool, optional
        Whether to show a bar on standard error.
    device : {"auto", "cpu", "cuda"}, optional
        Where the work is done. "auto" takes the GPU of CuPy `values`, else a GPU that works, else the CPU.

    Returns
    -------
    ModuleCalibration
        With the calibrated `elements`, and the activity as `volume`. Its `values` and standard `errors`
        hold "module_shift" in lengths and "module_rotation" in radians, one row per module. `print` it
        for a summary; `help` on it lists the rest.

    Raises
    ------
    ValueError
        If the shapes do not match, an array is not finite, a number in `pairs` or `modules` is out of range,
        a line's ends coincide, no value with a weight is positive, or an option is out of range.
    TypeError
        If an array does not hold real numbers, or `grid` is not a Grid.
    RuntimeError
        If `device` is "cuda" and no GPU works.

    Warns
    -----
    CalibrationWarning
        If the fit is poor, or the data do not determine a module's pose to within a voxel.

    Examples
    --------
    >>> from geograd import calibrate_modules
    >>> from geograd.simulation import simulate_pet
    >>> pet = simulate_pet(16, 3000, displacement=0.7)
    >>> result = calibrate_modules(pet.values, pet.pairs, pet.elements, pet.modules, grid=pet.grid, progress=False)
    >>> pet.position_error(result.elements) < pet.position_error(pet.elements) / 2
    True
    """
    data, ends, places, owners, trust = _checked(values, pairs, elements, modules, weights, grid)
    degree = degree_of(basis)
    effort = positive_number("effort", effort)
    poses = Poses(places, owners, min(grid.spacing), rotate)
    scale = float(np.abs(data).max())

    def calibrate(backend: Backend) -> ModuleCalibration:
        with threadpool_limits(1, "blas"), Progress("Calibrating", progress) as bar:
            fit = fit_lines(LineData(data / scale, trust, ends), poses, grid, degree, effort, backend, bar.part(0, 0.8))
            rows = covariance_root(fit.problem, fit.linearization, poses.sets(), fit.level_change)
            errors = standard_errors(rows, poses.sets(), fit.linearization.hessian)
            found = poses.named(fit.parameters)
            return ModuleCalibration(
                values=found,
                errors=poses.named(errors),
                units={name: "length" if name == "module_shift" else "rad" for name in found},
                _residuals=Deferred.of(
                    Residuals(_starting_residual(fit, poses), fit.history[-1], np.array(fit.history))
                ),
                method="joint fit",
                warnings=tuple(_warnings(fit.history[-1], poses, errors)),
                device=backend.name,
                elements=poses.elements(fit.parameters),
                volume=like(_volume_on(grid, fit, poses, degree) * np.float32(scale), values),
            )

    result = on_device(calibrate, device, values)
    emit_warnings(result)
    return result


def _volume_on(grid: Grid, fit: LineFit, poses: Poses, degree: int) -> np.ndarray:
    level = fit.problem.measurement.grid
    coarse = to_values(to_host(fit.problem.volume), BASES[degree]) / np.float32(min(level.spacing))
    return resample(coarse, level, grid, affine_map(poses.to_volume_frame(fit.parameters, np.eye(4, 3))))


def _starting_residual(fit: LineFit, poses: Poses) -> float:
    lines = fit.problem.measurement.about(poses.tangents(np.where(poses.is_whole, fit.parameters, 0)))
    return lines.relative(fit.problem.on(lines).fit_volume(np.zeros(poses.size), REFIT_ITERATIONS))


def _warnings(residual: float, poses: Poses, errors: np.ndarray) -> Iterator[Notice]:
    if residual > _POOR_FIT:
        text = f"The best fit leaves {residual:.0%} of the signal unexplained, so the poses may be noise."
        yield Notice("poor-fit", f"{text} Check that `pairs` go with `values`, and that `grid` holds all the activity.")
    doubtful = sorted({int(module) for members in poses.sets() for module in np.flatnonzero(errors[members] > 1)})
    if doubtful:
        text = f"The data do not determine the pose of modules {doubtful} to within a voxel."
        yield Notice("undetermined", f"{text} Give more lines that end on them, or pass rotate=False.")


def _checked(
    values: ArrayLike, pairs: ArrayLike, elements: ArrayLike, modules: ArrayLike, weights: ArrayLike | None, grid: Grid
) -> tuple[np.ndarray, ...]:
    """The arrays on the host, with only the lines that have weight."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a geograd.Grid, not {type(grid).__name__}")
    data = finite_host("values", values)
    places = finite_host("elements", elements)
    ends = to_host(real_array("pairs", pairs))
    owners = to_host(real_array("modules", modules))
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
