"""Volumes for a result to show, made when they are asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from geograd.arrays import Array, Placement, Portable, to_host
from geograd.backends import Backend, CpuBackend, on_device_again, thread_count
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.circles import circles_in
from geograd.lazy import Deferred
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.normalization import Radiographs, normalize
from geograd.preprocessing.reading import ViewReader, read_binned
from geograd.projector.resampling import evaluate_on, resample
from geograd.projector.whole_views import view_projector
from geograd.reconstruction.fdk import Fdk

_MOST_VIEWS = 400  # of a large scan's turn, that are read at full resolution for a look at its sharpness
_MOST_PIXELS = 60e6  # that are kept of a scan which is only to be looked at


@dataclass(frozen=True, eq=False)
class _Picked:
    """Some views of a stack, read when it is sliced."""

    stack: Array
    numbers: np.ndarray

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        views, *rest = index
        return np.concatenate(
            [to_host(self.stack[slice(view, view + 1), *rest]) for view in self.numbers[views].tolist()]
        )


@dataclass(frozen=True, eq=False)
class KeptViews:
    radiographs: Radiographs  # mended, and binned if the scan is large
    numbers: np.ndarray  # of those views in the scan


@dataclass(frozen=True, eq=False)
class CoarseVolume:
    values: np.ndarray  # in the user's unit per length
    grid: Grid
    pose: np.ndarray  # (3, 4), from the user's frame to its own

    def upright(self, gain: float) -> np.ndarray:
        """Its values in the user's frame, and in the unit of views that were divided by `gain`."""
        return resample(self.values / np.float32(gain), self.grid, self.grid, self.pose)


@dataclass(frozen=True, eq=False)
class Imaging(Portable):
    subset: KeptViews  # that the calibration used
    whole: Deferred[KeptViews]
    coarse: Deferred[CoarseVolume] | None
    placement: Placement  # where the calibration ran
    known: np.ndarray | None  # the volume, if it was given or has been fitted
    unbinned: Array | None = None  # the user's own projections, if the kept views are binned

    @classmethod
    def of_stack(cls, stack: Array) -> Imaging:
        """For slices alone, of a scan that was not calibrated."""
        count, rows, cols = stack.shape
        numbers = np.arange(0, count, -(-count // _MOST_VIEWS))
        step = math.ceil(math.sqrt(len(numbers) * rows * cols / _MOST_PIXELS))
        faults = PixelFaults.find(ViewReader(stack, None, numbers[:: 1 + len(numbers) // 12]).read(slice(None))[0])
        images = read_binned(ViewReader(stack, None, numbers), faults, (min(step, rows), step), thread_count())
        kept = KeptViews(normalize(images), numbers)
        return cls(kept, Deferred.of(kept), None, Placement(), None, stack if step > 1 else None)

    def volume(self, views: Views, grid: Grid) -> np.ndarray:
        """A coarse volume, which is right for any orbit, plus the detail that FDK finds in its residual."""
        if self.known is not None:
            return self.known
        return on_device_again(lambda backend: self._volume(views, grid, backend), self.placement)

    def at_hand(self) -> KeptViews:
        """All views, unless the scan is so large that they are binned and would have to be read again."""
        return self.subset if self.subset.radiographs.images.binning > 1 else self.whole.get()

    def fdk(
        self, views: Views, grid: Grid, steps: Sequence[float] = (0,), among: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """For a quick look, with the axis moved by `steps` pixels. It takes the views with the numbers in `among`."""
        kept = self.at_hand()
        images = kept.radiographs.images
        used = np.flatnonzero(~kept.radiographs.bad_views & (among is None or np.isin(kept.numbers, among)))
        stack = images.values if len(used) == len(kept.numbers) else _Picked(images.values, used)
        detector = images.detector(views[kept.numbers[used]])
        volumes = self._fdk(stack, detector, grid, [step / images.binning for step in steps])
        return [np.float32(kept.radiographs.gain) * volume for volume in volumes]

    def quick_fdk(self, views: Views, grid: Grid) -> np.ndarray:
        """In any unit, from a few of the views that are in memory. That is too little work to pay for a GPU."""
        images = self.subset.radiographs.images
        used = np.flatnonzero(~self.subset.radiographs.bad_views)
        used = _enough(used, views)
        detector = images.detector(views[self.subset.numbers[used]])
        return Fdk(_Picked(images.values, used), detector, grid.centre_in_space, "ram-lak", True, CpuBackend()).volume(
            grid
        )

    def unbinned_fdk(
        self, views: Views, grid: Grid, steps: Sequence[float] = (0,), *, among: np.ndarray
    ) -> list[np.ndarray] | None:
        """None if the projections have masked NaN, or their file has been closed since."""
        if self.unbinned is None:
            return self.fdk(views, grid, steps, among) if self.subset.radiographs.images.binning == 1 else None
        with suppress(ValueError, OSError, RuntimeError):
            among = _enough(among, views)
            return self._fdk(_Picked(self.unbinned, among), views[among], grid, steps)
        return None

    def _volume(self, views: Views, grid: Grid, backend: Backend) -> np.ndarray:
        assert self.coarse is not None
        kept, coarse = self.whole.get(), self.coarse.get()
        images, gain = kept.radiographs.images, kept.radiographs.gain
        views = images.detector(views[kept.numbers])
        projector = view_projector(views, coarse.grid, 1, backend)
        upright = backend.asarray(coarse.upright(gain))
        if not kept.radiographs.has_air:  # the fit leaves the data's mean to the flux, so the volume lacks it
            missing = float(images.values.mean()) - float(projector.project(upright).mean())
            upright = upright + missing / float(projector.project(backend.xp.ones_like(upright)).mean())
        residual = projector.project(-upright)
        residual += backend.asarray(images.values)
        if images.weights is not None:
            residual *= backend.asarray(images.weights > 0, bool)
        volume = Fdk(residual, views, grid.centre_in_space, "ram-lak", False, backend).volume(grid)
        volume += evaluate_on(upright, coarse.grid, grid, 1)
        volume *= gain
        return to_host(volume)

    def _fdk(self, stack: Array, views: Views, grid: Grid, steps: Sequence[float]) -> list[np.ndarray]:
        def work(backend: Backend) -> list[np.ndarray]:
            fdk = Fdk(stack, views, grid.centre_in_space, "ram-lak", True, backend)
            return list(map(to_host, fdk.axis_series(grid, steps)))

        return on_device_again(work, self.placement)


def _enough(numbers: np.ndarray, views: Views) -> np.ndarray:
    """Evenly spread ones. A slice of a stack or a helix is seen by only one of its turns, so each needs as many."""
    orbit = Orbit.of(views)
    turns = max(round(orbit.turns), int(circles_in(views, orbit).max()) + 1)
    return numbers[:: -(-len(numbers) // (_MOST_VIEWS * turns))]
