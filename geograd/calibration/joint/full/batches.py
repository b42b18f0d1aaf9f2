"""All of a scan's views as one `DataTerm`, in batches that the ranks share.

A batch has views from all round the orbit, so it can tell rings from the object by itself. The batches depend on the
scan alone, and so the answer is the same on any device and any number of ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from geograd.arrays import Array, on_gpu, to_host
from geograd.backends import Backend
from geograd.calibration.joint.full.extent import Extent
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.measurement import DataTerm, Misfit
from geograd.calibration.joint.noise import noise_share
from geograd.calibration.joint.sampling import Sampling
from geograd.calibration.joint.weighting import Trust, Weighting
from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.resources import Resources
from geograd.calibration.subset import Subset
from geograd.distributed import Pool, Ranks
from geograd.geometry import Grid, Views
from geograd.numerics.linear_algebra import rms
from geograd.preprocessing.reading import Images, read_binned

_VIEWS_PER_BATCH = 32  # at least. With fewer, weak rings would pass for noise
Work = Callable[..., list[Any]]  # takes a batch's `Level` and further arguments, and gives terms of sums


@dataclass(eq=False)
class _Batch:
    """Only what cannot be made again. Beside tracing the rays, making the rest anew costs next to nothing."""

    views: Views  # all of the scan's
    sampling: Sampling
    across_rows: bool
    stays_on_device: bool
    data: Array = None
    weights: Array | None = None
    trust: Trust | None = None

    def fill(self, images: Images, backend: Backend) -> float:
        """With the images of its own views. It returns the relative residual that their noise would leave."""
        sampling = replace(self.sampling, chosen=np.arange(len(images.values)))
        data, _, weights = sampling.resample(images, backend)
        self.data, self.weights = self.kept(data), self.kept(weights)
        return noise_share(images, sampling, Weighting(data, None, weights, self.across_rows), backend)

    def level(self, tangents: Tangents, grid: Grid, degree: int, local: Resources) -> Level:
        data, weights, pixels = (
            None if part is None else local.backend.asarray(part)
            for part in (self.data, self.weights, self.trust and self.trust.pixels)
        )
        # A fine volume would use a term for beam hardening to soften the edges and the noise that it cannot fit.
        weighting = Weighting(data, None, weights, self.across_rows, self.trust and self.trust._replace(pixels=pixels))
        return Level(self.views, tangents, self.sampling, weighting, grid, degree, Pool(Ranks(), local))

    def kept(self, array: Array | None) -> Array | None:
        return array if array is None or self.stays_on_device else to_host(array)


class _Job(NamedTuple):
    """What each rank needs for a sum over its batches."""

    key: int
    tangents: Tangents
    grid: Grid
    degree: int
    work: Work
    arguments: tuple[Any, ...]
    is_shared_out: bool  # if so, arrays must go by the host


@dataclass(frozen=True, eq=False)
class Batches(DataTerm):
    subset: Subset
    members: list[np.ndarray]  # the views of each batch
    tangents: Tangents  # of all the views
    grid: Grid
    degree: int
    noise: float  # the relative residual that the images' noise would leave

    def sum(self, work: Work, *arguments: Any) -> list[Any]:
        """Of `work` over all batches. Other ranks must be able to import it."""
        pool = self.subset.pool
        size = pool.ranks.size
        arguments = tuple(map(_portable, arguments)) if size > 1 else arguments
        job = _Job(self.subset.key, self.tangents, self.grid, self.degree, work, arguments, is_shared_out=size > 1)
        sums = pool.map(_sum_on_rank, [range(rank, len(self.members), size) for rank in range(size)], job)
        return [sum(terms[1:], terms[0]) for terms in zip(*filter(None, sums), strict=True)]

    def misfit(self, volume: Array, step: np.ndarray, in_geometry: bool, in_volume: bool) -> Misfit:
        misfit = Misfit(*self.sum(_misfit, volume, step, in_geometry, in_volume))
        return misfit._replace(in_volume=self._on_device(misfit.in_volume)) if in_volume else misfit

    def curvature_times(self, volume: Array, step: np.ndarray) -> Array:
        return self._on_device(self.sum(_curvature_times, volume, step)[0])

    def evidence(self, step: np.ndarray) -> Array:
        return self._on_device(self.sum(_evidence, step)[0])

    def _on_device(self, volume: Array) -> Array:
        return self.subset.pool.local.backend.asarray(volume)


def batch_count(views: int) -> int:
    return max(views // _VIEWS_PER_BATCH, 1)


@contextmanager
def batches_of(subset: Subset, extent: Extent, tangents: Tangents, stay_on_device: bool) -> Iterator[Batches]:
    """Reads the views, and deals them out to the ranks for as long as the block lasts."""
    chosen = extent.sampling.chosen
    in_turn = subset.unknowns.orbit.in_turn(chosen)
    count = batch_count(len(chosen))
    members = [np.sort(in_turn[first::count]) for first in range(count)]
    try:
        noise = rms(np.array(list(_deal_out(subset, extent, members, stay_on_device))))
        yield Batches(subset, members, tangents, extent.grid, subset.degree, noise)
    finally:
        subset.pool.broadcast(_forget, subset.key)


def _deal_out(subset: Subset, extent: Extent, members: list[np.ndarray], stay_on_device: bool) -> Iterator[float]:
    """Yields each batch's noise. One is read for each rank at a time, so that no rank ever holds the whole scan."""
    pool, unknowns = subset.pool, subset.unknowns
    for first in range(0, len(members), pool.ranks.size):
        parts: list[tuple[int, _Batch, Images] | None] = [None] * pool.ranks.size
        for rank, views in enumerate(members[first : first + pool.ranks.size]):
            sampling = replace(extent.sampling, chosen=views)
            batch = _Batch(unknowns.nominal, sampling, unknowns.orbit.across_rows, stay_on_device)
            parts[rank] = first + rank, batch, _images_of(views, subset, extent)
        yield from (noise for noise in pool.map(_keep, parts, subset.key) if noise is not None)


def _images_of(views: np.ndarray, subset: Subset, extent: Extent) -> Images:
    """In the subset's unit, and with their pixels counted from the middle of the window."""
    # Two bins for each of the fit's pixels are enough for its blur.
    binning = tuple(max(int(factor / 2), 1) for factor in extent.sampling.factors[::-1])
    images = Images.join(subset.pool.broadcast(_read, subset.key, views, extent.window, binning))
    radiographs = subset.radiographs
    values = (images.values - radiographs.air[views, None, None].astype("f4")) / np.float32(radiographs.gain)
    return replace(images, values=values, rows=images.rows - extent.middle[1], cols=images.cols - extent.middle[0])


def _portable(value: Any) -> Any:
    return to_host(value) if on_gpu(value) else value


# The rest runs on every rank.


def _read(
    local: Resources, key: int, views: np.ndarray, window: tuple[slice, slice], binning: tuple[int, int]
) -> Images:
    own = local.subsets[key]
    places = views[(views >= own.run.start) & (views < own.run.stop)] - own.run.start
    reader = replace(own.reader, views=own.reader.views[places], window=window)
    return read_binned(reader, own.faults, binning, local.backend.threads)


def _keep(local: Resources, part: tuple[int, _Batch, Images] | None, key: int) -> float | None:
    if part is None:
        return None
    number, batch, images = part
    local.subsets[key].batches[number] = batch
    return batch.fill(images, local.backend)


def _forget(local: Resources, key: int) -> None:
    local.subsets[key].batches.clear()


def _sum_on_rank(local: Resources, share: range, job: _Job) -> list[Any]:
    # A volume is sent to the device once, and not for each batch.
    arguments = [local.backend.asarray(each) if np.shape(each) == job.grid.shape else each for each in job.arguments]
    sums: list[Any] = []
    for number in share:
        batch = local.subsets[job.key].batches[number]
        level = batch.level(job.tangents, job.grid, job.degree, local)
        before = level.weighting.trust
        terms = job.work(level, *arguments)
        if (trust := level.weighting.trust) is not before:
            batch.trust = trust._replace(pixels=batch.kept(trust.pixels))
        sums = [total + term for total, term in zip(sums, terms, strict=True)] if sums else terms
    return list(map(_portable, sums)) if job.is_shared_out else sums


def _misfit(level: Level, volume: Array, step: np.ndarray, in_geometry: bool, in_volume: bool) -> list[Any]:
    return list(level.misfit(volume, step, in_geometry, in_volume))


def _curvature_times(level: Level, volume: Array, step: np.ndarray) -> list[Any]:
    return [level.curvature_times(volume, step)]


def _evidence(level: Level, step: np.ndarray) -> list[Any]:
    return [level.evidence(step)]
