"""Volumes for a result to show, made from what the calibration already holds."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from geograd.arrays import Array, Placement, to_host
from geograd.backends import Backend, CpuBackend, cuda
from geograd.geometry import Grid, Views
from geograd.preprocessing.reading import Images
from geograd.projector.resampling import resample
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

    def volume(self, views: Views, grid: Grid) -> np.ndarray:
        """The solver's volume, which is right for any orbit, plus the detail that FDK finds in its residual."""
        if self.known is not None:
            return self.known
        coarse = self.coarse_grid
        backend = self._backend()
        upright = resample(self.coarse, coarse, coarse, self.pose)
        with backend.activate():
            projector = view_projector(self.images.detector(views), coarse, 1, backend)
            residual = np.empty_like(self.images.values)
            if not self.has_air:  # the solver leaves the data's mean to the flux, so the volume lacks it
                missing = self.images.values.mean() - projector.project(upright, residual).mean()
                upright = upright + missing / projector.project(np.ones_like(upright), residual).mean()
            np.subtract(self.images.values, projector.project(upright, residual), out=residual)
        if self.images.weights is not None:
            residual *= self.images.weights > 0
        return self._fdk(residual, views, grid, extend=False) + np.float32(self.gain) * resample(
            upright, coarse, grid, np.eye(3, 4)
        )

    def fdk(self, views: Views, grid: Grid) -> np.ndarray:
        return self._fdk(self.images.values, views, grid, extend=True)

    def unbinned_fdk(self, views: Views, grid: Grid) -> np.ndarray | None:
        """None if the projections have masked NaN, or their file has been closed since."""
        if self.unbinned is None:
            return self.fdk(views, grid) if self.images.binning == 1 else None
        backend = self._backend()
        with backend.activate(), suppress(ValueError, OSError, RuntimeError):
            return to_host(Fdk(self.unbinned, views, grid.centre_in_space, "ram-lak", True, backend).volume(grid))
        return None

    def _fdk(self, values: np.ndarray, views: Views, grid: Grid, extend: bool) -> np.ndarray:
        backend = self._backend()
        with backend.activate():
            fdk = Fdk(values, self.images.detector(views), grid.centre_in_space, "ram-lak", extend, backend)
            return np.float32(self.gain) * to_host(fdk.volume(grid))

    def _backend(self) -> Backend:
        return CpuBackend() if self.placement.gpu is None else cuda.CudaBackend(self.placement.gpu)
