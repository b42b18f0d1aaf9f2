"""Reading the projections in batches: mending faulty pixels, and binning what is too large to keep."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from geograd.arrays import Array, namespace, on_gpu, to_host
from geograd.backends import Backend
from geograd.geometry import Orbit
from geograd.geometry.views import Views, centred
from geograd.preprocessing.faults import PixelFaults

_PIXELS_PER_BATCH = 2**19


@dataclass(frozen=True, eq=False)
class Images:
    """Projections, [view, row, column], with pixel positions in the detector's own pixels."""

    values: Array  # on the host, unless they were binned for a back end
    weights: Array | None  # at most one; None where all are one
    rows: np.ndarray
    cols: np.ndarray
    infinite: int  # how many pixels were left out as infinite

    @property
    def binning(self) -> float:
        return max((float(places[1] - places[0]) for places in (self.rows, self.cols) if len(places) > 1), default=1.0)

    @property
    def steps(self) -> tuple[int, int]:
        """The detector's rows and columns in each pixel."""
        rows, cols = (round(places[1] - places[0]) if len(places) > 1 else 1 for places in (self.rows, self.cols))
        return rows, cols

    def binning_across(self, orbit: Orbit) -> int:
        return self.steps[1 - orbit.across_rows]

    def within(self, window: tuple[slice, slice], shape: tuple[int, int]) -> Images:
        """The pixels whose centres lie in these rows and columns of a detector of that `shape`."""
        rows, cols = (
            slice(*np.searchsorted(places, centred(count)[part][[0, -1]] + (-0.5, 0.5)))
            for places, count, part in zip((self.rows, self.cols), shape, window, strict=True)
        )
        weights = None if self.weights is None else self.weights[:, rows, cols]
        return Images(self.values[:, rows, cols], weights, self.rows[rows], self.cols[cols], self.infinite)

    def detector(self, views: Views) -> Views:
        """`views` with these images' pixels."""
        width, height = (places[1] - places[0] if len(places) > 1 else 1 for places in (self.cols, self.rows))
        centre = views.centre + self.cols.mean() * views.u + self.rows.mean() * views.v
        return views.with_detector(centre, width * views.u, height * views.v, rows=len(self.rows), cols=len(self.cols))

    def binned(self, binning: tuple[int, int], backend: Backend) -> Images:
        """Averaged over blocks of rows and columns, on the back end. A block with a gap in it gets no weight."""
        if binning == (1, 1):
            weights = None if self.weights is None else backend.asarray(self.weights)
            return replace(self, values=backend.asarray(self.values), weights=weights)
        rows, cols = _bin_places((self.rows, self.cols), binning)
        values = backend.xp.empty((len(self.values), len(rows), len(cols)), np.float32)
        weights = None if self.weights is None else backend.xp.empty_like(values)

        def work(batch: slice) -> None:
            values[batch] = _bin(backend.asarray(self.values[batch]), binning)
            if weights is not None and self.weights is not None:
                given = backend.asarray(self.weights[batch])
                weights[batch] = _bin(given, binning) * (_bin((given == 0).astype(np.float32), binning) == 0)

        backend.in_pieces(work, len(values), len(self.rows) * len(self.cols))
        return Images(values, weights, rows, cols, self.infinite)

    @classmethod
    def join(cls, parts: list[Images]) -> Images:
        if len(parts) == 1:
            return parts[0]
        weights = None
        if any(part.weights is not None for part in parts):
            weights = np.concatenate([np.ones_like(p.values) if p.weights is None else p.weights for p in parts])
        values = np.concatenate([part.values for part in parts])
        return cls(values, weights, parts[0].rows, parts[0].cols, sum(part.infinite for part in parts))


@dataclass(frozen=True, eq=False)
class ViewReader:
    """Some views of a stack. `stack[a:b]` is all that is asked of it."""

    stack: Array
    weights: Array | None  # broadcast to the stack's shape
    views: np.ndarray  # rising
    window: tuple[slice, slice] | None = None  # of rows and columns, if not all are wanted

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows and the columns that are read, counted from the detector's centre."""
        rows, cols = self.window or (slice(None), slice(None))
        return centred(self.stack.shape[1])[rows], centred(self.stack.shape[2])[cols]

    def read(self, batch: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """A float32 copy of these of its views, with NaN at each pixel that cannot be used, and their weights."""
        views = self.views[batch]
        values = self._copy(self.stack, views)
        weights = None if self.weights is None else self._copy(self.weights, views)
        if not np.isfinite(values).all():
            missing = np.isnan(values) if weights is None else np.isnan(values) & (weights > 0)
            if missing.any():
                raise ValueError(
                    f"projections contains NaN, first in view {views[np.argmax(missing.any(axis=(1, 2)))]}; "
                    "to leave such pixels out, pass weights=np.isfinite(projections)"
                )
            values[np.isinf(values)] = np.nan
        if weights is not None:
            values[weights == 0] = np.nan
        return values, weights

    def _copy(self, stack: Array, views: np.ndarray) -> np.ndarray:
        block = np.empty((len(views), *map(len, self.places)), np.float32)
        starts = np.flatnonzero(np.diff(views, prepend=-2) > 1).tolist()
        with np.errstate(over="ignore"):
            for start, stop in pairwise([*starts, len(views)]):
                run = slice(int(views[start]), int(views[stop - 1]) + 1)
                block[start:stop] = to_host(stack[run, *(self.window or ())])
        return block


def read_binned(reader: ViewReader, faults: PixelFaults, binning: tuple[int, int], threads: int) -> Images:
    """The reader's views, mended, and averaged over blocks of `binning` rows and columns.

    That is done on the host, while each batch is in the cache. It is too little work to pay for a trip to a GPU.
    """
    rows, cols = _bin_places(reader.places, binning)
    if reader.window is not None:
        faults = faults.within(reader.window)
    values = np.empty((len(reader.views), len(rows), len(cols)), np.float32)

    def read(batch: slice) -> tuple[np.ndarray | None, int]:
        block, given = reader.read(batch)
        infinite = int(np.count_nonzero(np.isnan(block) if given is None else np.isnan(block) & (given > 0)))
        usable = faults.mend(block)
        values[batch] = _bin(block, binning)
        if given is None and usable is None:
            return None, infinite
        weight = np.ones_like(block) if given is None else np.where(given > 0, given, given.max())
        is_whole = usable is None or _bin(usable.astype(np.float32), binning) == 1
        return _bin(weight, binning) * is_whole, infinite

    weights = None
    infinite = 0
    runs = batches((len(reader.views), *map(len, reader.places)))
    with ThreadPoolExecutor(threads) as pool:
        # A GPU's arrays belong to the thread whose stream is current.
        each = map if threads == 1 or on_gpu(reader.stack) or on_gpu(reader.weights) else pool.map
        for batch, (weight, count) in zip(runs, each(read, runs), strict=True):
            infinite += count
            if weight is not None:
                weights = np.ones_like(values) if weights is None else weights
                weights[batch] = weight
    return Images(values, weights, rows, cols, infinite)


def batches(shape: tuple[int, ...]) -> list[slice]:
    """Runs of views of a stack that are small enough to work on in the processor's cache."""
    step = max(1, _PIXELS_PER_BATCH // (shape[1] * shape[2]))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


def _bin_places(places: tuple[np.ndarray, np.ndarray], binning: tuple[int, int]) -> list[np.ndarray]:
    return [_bin(line[None], (1, step))[0] for line, step in zip(places, binning, strict=True)]


def _bin(block: Array, binning: tuple[int, int]) -> Array:
    """Block means over the last two axes. What does not fill a block is cut from both ends."""
    for axis, step in zip((-2, -1), binning, strict=True):
        if step > 1:
            lines = namespace(block).moveaxis(block, axis, 0)
            first = len(lines) % step // 2
            length = len(lines) // step * step
            parts = [lines[first + k : first + length : step] for k in range(step)]
            block = namespace(block).moveaxis(sum(parts[1:], parts[0]) / step, 0, axis)
    return block
