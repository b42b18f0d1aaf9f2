"""What a result works out only when it is asked: a coarse volume, its residuals, and all of the views."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from geograd.arrays import Placement, to_host
from geograd.backends import Backend, on_device_again
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.problem import REFIT_ITERATIONS, JointProblem
from geograd.calibration.joint.solver import fit_volume_alone
from geograd.calibration.solution import Solution
from geograd.calibration.subset import SubsetReader
from geograd.geometry import Grid
from geograd.lazy import Deferred
from geograd.preprocessing.normalization import Radiographs
from geograd.projector.resampling import affine_map
from geograd.projector.splines import BASES, to_values
from geograd.results.findings import Residuals
from geograd.results.imaging import CoarseVolume, Imaging, KeptViews


class OnDemand:
    """It keeps the subset's images and the user's projections, and none of the estimators' own arrays."""

    def __init__(self, solution: Solution, reader: SubsetReader) -> None:
        self._request = request = solution.request
        self._unknowns = solution.unknowns
        self._parameters = solution.outcome.parameters
        self._subset = subset = replace(solution.subset, size=max(request.effort, 1)).on_one_rank()
        fitted = solution.refined if request.method == "joint" else None
        self._history = list((fitted or solution.consensus.best).diagnostics.losses)
        self._is_history_whole = fitted is not None
        if request.known is not None:
            given = to_values(request.known.coefficients, BASES[request.known.degree])
        else:
            given = fitted and fitted.estimator.volume(fitted, self._parameters, request.grid)
        # Other ranks' views can be read only while those ranks still serve.
        is_shared_out = solution.subset.pool.ranks.size > 1
        self._reader = reader if is_shared_out else reader.on(subset.pool)
        self.residuals = Deferred(lambda: self._fitted[1])
        has_all = request.stack.shape == request.views.shape
        backend = subset.pool.local.backend
        self.imaging = Imaging(
            KeptViews(subset.radiographs, subset.chosen),
            Deferred(self._all_views),
            Deferred(lambda: self._fitted[0]),
            Placement.of(backend.asarray(np.zeros(1))),
            given,
            request.stack if subset.radiographs.images.binning > 1 and has_all else None,
        )
        if is_shared_out:
            self.imaging.whole.get()

    def _all_views(self) -> KeptViews:
        kept = self.imaging.subset
        every = np.arange(len(self._request.views))
        if len(kept.numbers) == len(every):
            return kept
        try:
            whole = self._reader.read_all(self._unknowns).radiographs
            if _is_same_scan(whole, kept):
                return KeptViews(whole, every)
            cause = "have changed"
        except (ValueError, OSError, RuntimeError) as error:
            cause = f"cannot be read ({error})"
        text = f"The projections {cause}, so this has only the {len(kept.numbers)} views that the calibration used"
        warnings.warn(text, stacklevel=2)
        return kept

    @cached_property
    def _fitted(self) -> tuple[CoarseVolume, Residuals]:
        with threadpool_limits(1, "blas"):
            return on_device_again(self._fit, self.imaging.placement)

    def _fit(self, backend: Backend) -> tuple[CoarseVolume, Residuals]:
        self._subset.pool.local.backend = backend
        model = JointModel(self._subset)
        fit = fit_volume_alone(model, self._parameters)
        losses = fit.levels[-1].history
        history = np.array(self._history if self._is_history_whole else self._history + losses)
        start = fit.problem.measurement.about(model.unknowns.tangents(self._parameters * model.unknowns.is_pose))
        before = start.relative(fit.problem.on(start).fit_volume(model.unknowns.zeros(), REFIT_ITERATIONS))
        return self._coarse_volume(fit.problem), Residuals(before, float(losses[-1]), history)

    def _coarse_volume(self, problem: JointProblem[Level]) -> CoarseVolume:
        request = self._request
        places, scale = self._unknowns.to_volume_frame(self._parameters, np.eye(4, 3))
        grid = problem.measurement.grid
        gain = self._subset.radiographs.gain * scale / min(grid.spacing)
        values = to_values(to_host(problem.volume), BASES[request.degree]) * np.float32(gain)
        if grid.ndim < request.grid.ndim:  # one slice, which stands for all that the rows see
            views = request.views
            height = 4 * float(request.grid.extent[2] + np.abs([views.anchor[:, 2], views.centre[:, 2]]).max())
            grid = Grid((3, *grid.shape), (*grid.spacing, height), (*grid.centre, request.grid.centre[2]))
            values = np.repeat(values[None], 3, axis=0)
        return CoarseVolume(values, grid, affine_map(places))


def _is_same_scan(whole: Radiographs, kept: KeptViews) -> bool:
    """By one view, in the user's unit."""
    view = int(np.argmin(kept.radiographs.bad_views))
    then = kept.radiographs.gain * kept.radiographs.images.values[view].astype(float)
    now = whole.gain * whole.images.values[kept.numbers[view]].astype(float)
    return bool(np.std(now - then) <= 0.01 * np.std(then))
