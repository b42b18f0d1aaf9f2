"""The full joint fit as an estimator, which refines the others' answer."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from geograd.calibration.estimate import Estimate
from geograd.calibration.joint.full.extent import Extent, Scene
from geograd.calibration.joint.full.first_volume import from_coarse_fit
from geograd.calibration.joint.full.refined_error import refined_covariance_root
from geograd.calibration.joint.full.room import announce, has_room, require_room
from geograd.calibration.joint.full.schedule import Stage, stages_for
from geograd.calibration.joint.full.stages import StageFit, fit_stage, in_users_frame, refit_volume
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.solver import fit_volume_alone
from geograd.calibration.protocol import Diagnostics, Estimator, Fit
from geograd.calibration.request import Request
from geograd.calibration.subset import Subset
from geograd.geometry import Grid
from geograd.numerics.linear_algebra import rms
from geograd.progress import Progress
from geograd.projector.resampling import evaluate_on

_AFFORDABLE = 2e7  # cells that the rays cross, for each unit of effort, if the user has not asked for this fit
_MOSTLY_NOISE = 0.5  # the share of the residual's energy that may be something else
_SAME_VOLUME = 0.05  # of the fit's pixel: a geometry that is this near needs no volume of its own


class FullJoint(Estimator):
    name = "full joint fit"
    assumption = "one volume"
    reads_full_resolution = True

    @property
    def method(self) -> str:
        return "joint fit"

    def refine(self, subset: Subset, answer: Estimate, request: Request, progress: bool) -> Fit | None:
        unknowns = subset.unknowns
        parameters = in_users_frame(subset, answer.parameters)
        coarse = fit_volume_alone(JointModel(replace(subset, size=1, degree=2)), parameters)
        support, is_truncated = coarse.layout.support, coarse.layout.is_truncated
        scene = Scene(unknowns.views(parameters), unknowns.orbit, subset.usable, unknowns.planar, support, is_truncated)
        backend = subset.pool.local.backend
        so_far = replace(JointModel(answer.subset).layout(parameters), support=support).finest_factor
        if request.method == "joint":
            stages = stages_for(request.grid, scene, request.effort, so_far)
            require_room(stages, request, backend, subset.pool.ranks.size)
        elif not (stages := _affordable(scene, request.effort, so_far)) or not has_room(stages, request, backend):
            return None

        volume = from_coarse_fit(coarse.problem, subset.radiographs.has_air, unknowns.zeros())
        losses: list[float] = []
        ends = np.cumsum([0, *(stage.work for stage in stages)])
        if progress:
            announce(stages, scene.views, request, subset.pool)
        with Progress("Fitting the volume", progress) as bar:
            for number, stage in enumerate(stages):
                report = bar.part(*ends[number : number + 2] / ends[-1])
                last = fit_stage(subset, stage, parameters, volume, stage is stages[-1], report)
                parameters, volume = last.parameters, last.volume
                losses += last.losses
        diagnostics = Diagnostics(misfit=last.misfit, losses=tuple(losses))
        # The part of a volume that is guessed can take up any error, and so a small residual then shows nothing.
        unexplained = 1.0 if is_truncated else (last.misfit / max(losses[-1], 1e-30)) ** 2
        root = refined_covariance_root(answer, last, unknowns, unexplained)
        return Fit(self, subset, parameters, root, {}, unexplained < _MOSTLY_NOISE, diagnostics, last)

    def volume(self, fit: Fit, parameters: np.ndarray, grid: Grid) -> np.ndarray:
        last, subset = fit.state, fit.subset
        assert isinstance(last, StageFit)
        parameters = parameters * ~subset.unknowns.is_pose
        places = (subset.motion(each).places for each in (parameters, last.parameters))
        is_near = math.sqrt(2) * rms(np.subtract(*places)) < _SAME_VOLUME * last.stage.extent.factor
        volume = last.volume if is_near else refit_volume(subset, last, parameters)
        in_plane = Grid(grid.shape[-2:], grid.spacing[:2], grid.centre[:2])
        values = evaluate_on(
            volume.coefficients, volume.grid, grid if volume.grid.ndim == 3 else in_plane, volume.degree
        )
        values *= np.float32(subset.radiographs.gain / min(volume.grid.spacing))
        # One slice stands for all that a detector of one or two rows sees.
        return values if values.ndim == grid.ndim else np.repeat(values[None], grid.shape[0], axis=0)


def _affordable(scene: Scene, effort: float, fitted_factor: float) -> list[Stage]:
    """The thickest slab about the middle of the view that the effort allows, at the detector's resolution."""
    if scene.is_truncated:  # a volume that is partly guessed would gain nothing from its resolution
        return []
    views, orbit = scene.views, scene.orbit
    pixel = float(orbit.pixel_size(views).min())
    middle = orbit.pivots(views).mean(axis=0)
    slices = 2 * max(views.rows, views.cols)
    while slices := slices // 2:
        shape = np.where(np.arange(3) == orbit.array_axis, slices, 1)
        slab = Grid(shape, pixel, middle)
        if Extent.of(slab, scene).cells <= _AFFORDABLE * effort:
            return stages_for(slab, scene, 1, fitted_factor)
    return []
