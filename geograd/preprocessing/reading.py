"""Reading the projections once, in batches: mending faulty pixels, and binning what is too large to keep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from geograd.arrays import Array, to_host
from geograd.geometry.views import Views, centred
from geograd.preprocessing.faults import PixelFaults

_PIXELS_PER_BATCH = 2**19
_SAMPLED_VIEWS = 24  # enough for a median over views to show the detector, not the object


@dataclass(frozen=True, eq=False)
class Images:
    """Projections on the host, [view, row, column], with pixel positions in the detector's own pixels."""

    values: np.ndarray
    weights: np.ndarray | None  # at most one; None where all are one
    rows: np.ndarray
    cols: np.ndarray
    infinite: int  # how many pixels were left out as infinite

    @property
    def binning(self) -> float:
        return max((float(places[1] - places[0]) for places in (self.rows, self.cols) if len(places) > 1), default=1.0)

    def detector(self, views: Views) -> Views:
        """`views` with these images' pixels."""
        width, height = (places[1] - places[0] if len(places) > 1 else 1 for places in (self.cols, self.rows))
        centre = views.centre + self.cols.mean() * views.u + self.rows.mean() * views.v
        return views.with_detector(centre, width * views.u, height * views.v, rows=len(self.rows), cols=len(self.cols))

    def binned(self, binning: tuple[int, int]) -> Images:
        """Averaged over blocks of rows and columns. A block with a gap in it gets no weight."""
        if binning == (1, 1):
            return self
        rows, cols = _bin_places((self.rows, self.cols), binning)
        values = np.empty((len(self.values), len(rows), len(cols)), np.float32)
        weights = None if self.weights is None else np.empty_like(values)
        for batch in batches(self.values.shape):
            values[batch] = _bin(self.values[batch], binning)
            if weights is not None and self.weights is not None:
                whole = _bin((self.weights[batch] == 0).astype(np.float32), binning) == 0
                weights[batch] = _bin(self.weights[batch], binning) * whole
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
    """The views of a stack that one process reads. `stack[a:b]` is all that is asked of it."""

    stack: Array
    weights: Array | None  # broadcast to the stack's shape
    views: range
    window: tuple[slice, slice] | None = None  # of rows and columns, if not all are wanted

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows and the columns that are read, counted from the detector's centre."""
        rows, cols = self.window or (slice(None), slice(None))
        return centred(self.stack.shape[1])[rows], centred(self.stack.shape[2])[cols]

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """A float32 copy of these views, with NaN at each pixel that cannot be used, and their weights."""
        window = (slice(None), *(self.window or ()))
        with np.errstate(over="ignore"):
            values = to_host(self.stack[start:stop][window]).astype(np.float32, order="C")
        weights = None if self.weights is None else to_host(self.weights[start:stop][window]).astype(np.float32)
        if not np.isfinite(values.sum(dtype=np.float64) if np.isfinite(values.min()) else np.nan):
            missing = np.isnan(values) if weights is None else np.isnan(values) & (weights > 0)
            if missing.any():
                view = start + int(np.argmax(missing.any(axis=(1, 2))))
                raise ValueError(
                    f"projections contains NaN, first in view {view}; "
                    "to leave such pixels out, pass weights=np.isfinite(projections)"
                )
            values[np.isinf(values)] = np.nan
        if weights is not None:
            values[weights == 0] = np.nan
        return values, weights

    def sample(self, total: int, first: int) -> list[np.ndarray]:
        """This reader's part of an even sample of all `total` views, of which it starts at `first`."""
        wanted = np.unique(np.linspace(0, total - 1, _SAMPLED_VIEWS).round().astype(int)) - first + self.views.start
        return [self.read(view, view + 1)[0][0] for view in wanted.tolist() if view in self.views]


def read_binned(
    reader: ViewReader, faults: PixelFaults, binning: tuple[int, int], report: Callable[[float], None] = lambda _: None
) -> Images:
    """The reader's views, mended and averaged over blocks of `binning` rows and columns."""
    rows, cols = _bin_places(reader.places, binning)
    if reader.window is not None:
        faults = replace(faults, dead=faults.dead[reader.window])
    values = np.empty((len(reader.views), len(rows), len(cols)), np.float32)
    weights = None
    infinite = 0
    for target in batches((len(reader.views), *reader.stack.shape[1:])):
        block, given = reader.read(reader.views.start + target.start, reader.views.start + target.stop)
        infinite += int(np.count_nonzero(np.isnan(block) if given is None else np.isnan(block) & (given > 0)))
        usable = faults.mend(block)
        values[target] = _bin(block, binning)
        if given is not None or usable is not None:
            weights = np.ones_like(values) if weights is None else weights
            weight = np.ones_like(block) if given is None else np.where(given > 0, given, given.max())
            whole = 1 if usable is None else _bin(usable.astype(np.float32), binning) == 1
            weights[target] = _bin(weight, binning) * whole
        report(target.stop / len(values))
    return Images(values, weights, rows, cols, infinite)


def batches(shape: tuple[int, ...]) -> list[slice]:
    """Runs of views of a stack that are small enough to work on in the processor's cache."""
    step = max(1, _PIXELS_PER_BATCH // (shape[1] * shape[2]))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


def _bin_places(places: tuple[np.ndarray, np.ndarray], binning: tuple[int, int]) -> list[np.ndarray]:
    return [_bin(line[None], (1, step))[0] for line, step in zip(places, binning, strict=True)]


def _bin(block: np.ndarray, binning: tuple[int, int]) -> np.ndarray:
    """Block means over the last two axes. What does not fill a block is cut from both ends."""
    for axis, step in zip((-2, -1), binning, strict=True):
        if step > 1:
            lines = np.moveaxis(block, axis, 0)
            first = len(lines) % step // 2
            length = len(lines) // step * step
            parts = [lines[first + k : first + length : step] for k in range(step)]
            block = np.moveaxis(sum(parts[1:], parts[0]) / step, 0, axis)
    return block
