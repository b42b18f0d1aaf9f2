"""Volumes for a result to show, made from what the calibration already holds."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from geograd.arrays import Array, Placement, to_host
from geograd.backends import Backend, CpuBackend, cuda, run_on
from geograd.geometry import Grid, Views
from geograd.preprocessing.reading import Images
from geograd.projector.resampling import evaluate_on, resample
from geograd.projector.views import view_projector
from geograd.reconstruction.fdk import Fdk


@dataclass(frozen=True, eq=False)
class Imaging:
    images: Images  # mended, and binned if the scan is large
    gain: float  # back to the user's unit
    has_air: bool
    coarse: np.ndarray  # the solver's volume as values, in the images' unit per length
    coarse_grid: Grid
    pose: np.ndarray  # (3, 4), from the user's frame to that of the coarse volume
    placement: Placement  # where the calibration ran
    known: np.ndarray | None
    unbinned: Array | None = None  # the user's own projections, if `images` are binned

    def volume(self, views: Views, grid: Grid) -> Array:
        """The solver's volume, which is right for any orbit, plus the detail that FDK finds in its residual."""
        if self.known is not None:
            return self.known
        return self._run(lambda backend: self._volume(views, grid, backend))

    def fdk(self, views: Views, grid: Grid) -> np.ndarray:
        return np.float32(self.gain) * self._fdk(self.images.values, self.images.detector(views), grid)

    def unbinned_fdk(self, views: Views, grid: Grid) -> np.ndarray | None:
        """None if the projections have masked NaN, or their file has been closed since."""
        if self.unbinned is None:
            return self.fdk(views, grid) if self.images.binning == 1 else None
        with suppress(ValueError, OSError, RuntimeError):
            return self._fdk(self.unbinned, views, grid)
        return None

    def _volume(self, views: Views, grid: Grid, backend: Backend) -> Array:
        views = self.images.detector(views)
        projector = view_projector(views, self.coarse_grid, 1, backend)
        upright = backend.asarray(resample(self.coarse, self.coarse_grid, self.coarse_grid, self.pose))
        if not self.has_air:  # the solver leaves the data's mean to the flux, so the volume lacks it
            missing = float(self.images.values.mean()) - float(projector.project(upright).mean())
            upright = upright + missing / float(projector.project(backend.xp.ones_like(upright)).mean())
        residual = projector.project(-upright)
        residual += backend.asarray(self.images.values)
        if self.images.weights is not None:
            residual *= backend.asarray(self.images.weights > 0, bool)
        volume = Fdk(residual, views, grid.centre_in_space, "ram-lak", False, backend).volume(grid)
        volume += evaluate_on(upright, self.coarse_grid, grid, 1)
        volume *= self.gain
        return volume

    def _fdk(self, stack: Array, views: Views, grid: Grid) -> np.ndarray:
        return to_host(self._run(lambda on: Fdk(stack, views, grid.centre_in_space, "ram-lak", True, on).volume(grid)))

    def _run(self, work: Callable[[Backend], Array]) -> Array:
        gpu = self.placement.gpu
        return run_on(CpuBackend() if gpu is None else cuda.CudaBackend(gpu), work, may_fall_back=True)
