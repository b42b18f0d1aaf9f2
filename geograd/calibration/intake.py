"""Reading the projections once, in batches: mending faulty pixels, and binning what is too large to keep."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from geograd.arrays import Array, to_host
from geograd.geometry.views import centred

_PIXELS_PER_BATCH = 2**21
_SAMPLED_VIEWS = 24
_DEAD = 0.03  # of the data's range: how far a pixel's average may stand out from its neighbours'
_ZINGER = 0.15  # likewise, for a pixel in one view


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
class Share:
    """The views of a stack that one process reads. `stack[a:b]` is all that is asked of it."""

    stack: Array
    weights: Array | None  # broadcast to the stack's shape
    own: range

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """A float32 copy of these views, with NaN at each pixel that cannot be used, and their weights."""
        with np.errstate(over="ignore"):
            values = to_host(self.stack[start:stop]).astype(np.float32, order="C")
        weights = None if self.weights is None else to_host(self.weights[start:stop]).astype(np.float32)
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
        """This share's part of an even sample of all `total` views, of which it starts at `first`."""
        wanted = np.unique(np.linspace(0, total - 1, _SAMPLED_VIEWS).round().astype(int)) - first + self.own.start
        return [self.read(view, view + 1)[0][0] for view in wanted.tolist() if view in self.own]

    def batches(self) -> Iterator[tuple[int, int]]:
        step = max(1, _PIXELS_PER_BATCH // (self.stack.shape[1] * self.stack.shape[2]))
        return ((start, min(start + step, self.own.stop)) for start in self.own[::step])


@dataclass(frozen=True, eq=False)
class Faults:
    dead: np.ndarray  # (rows, columns)
    jump: float  # by which a pixel must pass all its neighbours to count as a zinger

    @classmethod
    def find(cls, sample: np.ndarray) -> Faults:
        usable = np.isfinite(sample)
        if not usable.any():
            return cls(np.zeros(sample.shape[1:], bool), np.inf)
        filled = np.where(usable, sample, np.median(sample[usable][:: 1 + sample.size // 2**18]))
        thinned = filled.reshape(len(filled), -1)[:, :: 1 + filled[0].size // 2**14]
        span = float(np.median(np.ptp(np.percentile(thinned, [0.5, 99.9], axis=1), axis=0)))
        steps = np.abs(np.diff(filled[:, :: 1 + filled.shape[1] // 32], axis=2))
        noise = float(np.median(steps)) if steps.size else 0.0
        typical = np.median(filled, axis=0)
        excess = np.abs(typical - median_filter(typical, (3, 3) if len(typical) > 2 else (1, 5), mode="nearest"))
        # A dead pixel also fails to follow its neighbours from view to view, or stands out grossly.
        frozen = np.ptp(filled, axis=0) <= 1e-3 * span
        dead = excess > np.where(frozen, _DEAD, _ZINGER) * span + 4 * noise
        # In a single row, a thin grain looks much like a zinger.
        jump = _ZINGER * span * (1 if len(typical) > 2 else 3) + 8 * noise
        return cls(dead & (span > 0), jump if span > 0 else np.inf)


def take_in(share: Share, faults: Faults, binning: tuple[int, int], report: Callable[[float], None]) -> Images:
    """The share's views, mended and averaged over blocks of `binning` rows and columns."""
    rows, cols = (
        _bin(centred(count)[None], (1, step))[0] for count, step in zip(share.stack.shape[1:], binning, strict=True)
    )
    values = np.empty((len(share.own), len(rows), len(cols)), np.float32)
    weights, infinite = None, 0
    for start, stop in share.batches():
        block, given = share.read(start, stop)
        infinite += int(np.count_nonzero(np.isnan(block) if given is None else np.isnan(block) & (given > 0)))
        block[:, faults.dead] = np.nan
        block[_zingers(block, faults.jump)] = np.nan
        usable = mend(block)
        target = slice(start - share.own.start, stop - share.own.start)
        values[target] = _bin(block, binning)
        if given is not None or usable is not None:
            weights = np.ones_like(values) if weights is None else weights
            weight = np.ones_like(block) if given is None else np.where(given > 0, given, given.max())
            whole = 1 if usable is None else _bin(usable.astype(np.float32), binning) == 1
            weights[target] = _bin(weight, binning) * whole
        report(target.stop / len(values))
    return Images(values, weights, rows, cols, infinite)


def _zingers(block: np.ndarray, jump: float) -> np.ndarray:
    """Pixels far outside the range of their four neighbours, which in a sinogram are in the next views."""
    found = np.zeros(block.shape, bool)
    image, marks = (block, found) if block.shape[1] > 2 else (block.swapaxes(0, 1), found.swapaxes(0, 1))
    middle = image[:, 1:-1, 1:-1]
    bend = np.abs(image[:, 1:-1, :-2] + image[:, 1:-1, 2:] - 2 * middle)
    view, row, col = np.nonzero(bend > 2 * jump)
    around = np.array([image[view, row + down, col + across] for down, across in ((0, 1), (2, 1), (1, 0), (1, 2))])
    value = middle[view, row, col]
    marks[view, row + 1, col + 1] = (value > around.max(axis=0) + jump) | (value < around.min(axis=0) - jump)
    return found


def mend(block: np.ndarray) -> np.ndarray | None:
    """Fill gaps up to two pixels wide from both sides, and zero the rest; return which are usable, unless all."""
    gaps = np.array(np.nonzero(np.isnan(block)))
    total, count = np.zeros(gaps.shape[1], np.float32), np.zeros(gaps.shape[1], np.float32)
    for before, after in ((1, 1), (1, 2), (2, 1)):
        unfilled = count == 0
        for axis in (1, 2):
            low, high = gaps.copy(), gaps.copy()
            # At the detector's edge, the one neighbour stands in for both.
            low[axis], high[axis] = np.abs(gaps[axis] - before), gaps[axis] + after
            high[axis] = np.minimum(high[axis], 2 * (block.shape[axis] - 1) - high[axis])
            low[axis], high[axis] = (np.clip(index, 0, block.shape[axis] - 1) for index in (low[axis], high[axis]))
            guess = (after * block[tuple(low)] + before * block[tuple(high)]) / (before + after)
            good = unfilled & ~np.isnan(guess)
            total[good] += guess[good]
            count[good] += 1
    block[tuple(gaps)] = total / np.maximum(count, 1)
    if count.all():
        return None
    usable = np.ones(block.shape, bool)
    usable[tuple(gaps)] = count > 0
    return usable


def _bin(block: np.ndarray, binning: tuple[int, int]) -> np.ndarray:
    """Block means over the last two axes. What does not fill a block is cut from both ends."""
    for axis, step in zip((-2, -1), binning, strict=True):
        if step > 1:
            lines = np.moveaxis(block, axis, 0)
            first, length = len(lines) % step // 2, len(lines) // step * step
            parts = [lines[first + k : first + length : step] for k in range(step)]
            block = np.moveaxis(sum(parts[1:], parts[0]) / step, 0, axis)
    return block
