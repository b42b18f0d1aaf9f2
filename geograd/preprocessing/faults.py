"""Finding dead pixels and zingers, and filling them from their neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

# In the data's range. An edge in the object can come close to these, but not pass them on all sides of a pixel.
_DEAD = 0.03  # how far the average of a pixel that never changes may stand out from its neighbours'
_ZINGER = 0.15  # likewise, for any pixel in one view
_FROZEN = 1e-3  # the change over all views below which a pixel counts as never changing
_SINGLE_ROW_CAUTION = 3  # times `_ZINGER`: in a single row, a thin grain looks much like one
# In the median step between neighbours, which for normal noise is about its standard deviation.
_DEAD_NOISE = 4
_ZINGER_NOISE = 8  # every pixel of every view is tested, so chance must be far rarer
_WHOLE_LINE = 0.9  # of its pixels
_MENDED = 2  # lines; narrower runs are found and filled as dead pixels are
_WIDEST_GAP = 0.1  # of the detector
_RANGE_PERCENTILES = (0.5, 99.9)  # which the faults themselves do not reach


@dataclass(frozen=True, eq=False)
class PixelFaults:
    dead: np.ndarray  # (rows, columns)
    jump: float  # by which a pixel must pass all its neighbours to count as a zinger
    dead_rows: tuple[int, ...] = ()
    dead_cols: tuple[int, ...] = ()

    @classmethod
    def find(cls, sample: np.ndarray) -> PixelFaults:
        """From a few views, with NaN where a pixel cannot be used."""
        usable = np.isfinite(sample)
        if not usable.any():
            return cls(np.zeros(sample.shape[1:], bool), np.inf)
        filled = np.where(usable, sample, np.median(sample[usable][:: 1 + sample.size // 2**18]))
        thinned = filled.reshape(len(filled), -1)[:, :: 1 + filled[0].size // 2**14]
        span = float(np.median(np.ptp(np.percentile(thinned, _RANGE_PERCENTILES, axis=1), axis=0)))
        steps = np.abs(np.diff(filled[:, :: 1 + filled.shape[1] // 32], axis=2))
        noise = float(np.median(steps)) if steps.size else 0.0
        typical = np.median(filled, axis=0)
        has_rows = len(typical) > 2
        excess = np.abs(typical - median_filter(typical, (3, 3) if has_rows else (1, 5), mode="nearest"))
        frozen = np.ptp(filled, axis=0) <= _FROZEN * span
        dead = excess > np.where(frozen, _DEAD, _ZINGER) * span + _DEAD_NOISE * noise
        jump = _ZINGER * span * (1 if has_rows else _SINGLE_ROW_CAUTION) + _ZINGER_NOISE * noise
        if not span > 0:
            return cls(np.zeros_like(dead), np.inf)
        stuck = (np.ptp(filled, axis=0) == 0) & usable.any(axis=0) & (len(sample) > 2)
        least_step = 0 if noise > 0 else _DEAD * span  # in a simulation without noise, air does not change either
        rows, cols = (_dead_lines(*pair, least_step) for pair in ((stuck, typical), (stuck.T, typical.T)))
        dead[rows] = dead[:, cols] = True
        return cls(dead, jump, tuple(rows.tolist()), tuple(cols.tolist()))

    def mend(self, block: np.ndarray) -> np.ndarray | None:
        """Fill these faults in `block`, and its NaN, as `fill_gaps` does."""
        block[:, self.dead] = np.nan
        block[_zingers(block, self.jump)] = np.nan
        return fill_gaps(block)


def _dead_lines(stuck: np.ndarray, typical: np.ndarray, least_step: float) -> np.ndarray:
    """The rows, in narrow runs between live ones, that never change and stand out, as between a detector's tiles."""
    labels, _ = label(stuck.mean(axis=1) > _WHOLE_LINE)
    found: list[int] = []
    for (run,) in find_objects(labels):
        if run.start > 0 and run.stop < len(stuck) and _MENDED < run.stop - run.start <= _WIDEST_GAP * len(stuck):
            steps = np.abs(typical[[run.start - 1, run.stop]] - typical[[run.start, run.stop - 1]])
            found += range(run.start, run.stop) if np.median(steps, axis=1).min() > least_step else []
    return np.array(found, int)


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


def fill_gaps(block: np.ndarray) -> np.ndarray | None:
    """Fill gaps up to two pixels wide from both sides, and zero the rest; return which are usable, unless all."""
    gaps = np.array(np.nonzero(np.isnan(block)))
    total = np.zeros(gaps.shape[1], np.float32)
    count = np.zeros_like(total)
    for before, after in ((1, 1), (1, 2), (2, 1)):
        unfilled = count == 0
        for axis in (1, 2):
            low = gaps.copy()
            high = gaps.copy()
            # At the detector's edge, the one neighbour stands in for both.
            last = block.shape[axis] - 1
            low[axis] = np.clip(np.abs(gaps[axis] - before), 0, last)
            high[axis] = np.clip(last - np.abs(last - gaps[axis] - after), 0, last)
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
