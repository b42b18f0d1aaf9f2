"""Removing what is fixed to the detector, which a reconstruction turns into rings."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

_STRETCHES = 9  # of the scan. The object's own fine detail differs between them, and the detector's does not
_SLOPE_WIDTH = 5  # pixels
_RIPPLE_WIDTH = 1 / 24  # of the detector; what is broader may be the object
_LEAST_RIPPLE_WIDTH = 7  # pixels, within which a cubic leaves something over
_EDGE = 4  # times the usual ripple, above which it is an edge of the object that lies round the axis


def fixed_pattern(stack: Any, report: Callable[[float], None]) -> np.ndarray:
    """The image to subtract from each view of [view, row, column] line integrals, which are read once.

    It has two parts: lone pixels that stand out by any amount, and a faint ripple of the whole detector.
    """
    count = stack.shape[0]
    mean, patterns = np.zeros(stack.shape[1:]), []
    for stretch in np.array_split(np.arange(count), min(_STRETCHES, count)):
        total = np.zeros_like(mean)
        for view in stretch.tolist():
            total += stack[view : view + 1][0]
            report(view / count)
        patterns.append(_fine_part(total / len(stretch)))
        mean += total / count
    lone = np.median(patterns, axis=0)
    # An offset that is no larger than its spread between the stretches is at most half believed.
    doubt = np.median(np.abs(patterns - lone), axis=0)
    lone *= lone**2 / (lone**2 + doubt**2 + 1e-30)
    return (lone + _ripple(mean - lone)).astype(np.float32)


def _ripple(mean: np.ndarray) -> np.ndarray:
    """What a smooth curve misses of the mean view, away from the object's edges."""
    from scipy.signal import savgol_filter  # slow to load, and most runs do without it

    width = 2 * round(_RIPPLE_WIDTH * mean.shape[1] / 2 - 0.5) + 1
    if width < _LEAST_RIPPLE_WIDTH:
        return np.zeros_like(mean)
    ripple = mean - savgol_filter(mean, width, 3)
    usual = 1.48 * np.median(np.abs(ripple)) + 1e-12
    return ripple / (1 + (maximum_filter1d(np.abs(ripple), width // 2) / (_EDGE * usual)) ** 4)


def _fine_part(image: np.ndarray) -> np.ndarray:
    """How far each pixel stands out across the axis, where the mean of many views is smooth.

    Two faulty pixels side by side look like a thin wall, unless they stand out along the axis too.
    """
    alone, in_pairs, along = _standing_out(image, 3), _standing_out(image, 5), _standing_out(image.T, 3).T
    both_ways = np.clip(along, np.minimum(in_pairs, 0), np.maximum(in_pairs, 0))
    return np.where(np.abs(both_ways) > np.abs(alone), both_ways, alone)


def _standing_out(image: np.ndarray, width: int) -> np.ndarray:
    """From a median along the rows. That follows a slope but hides what lies on it, so the slope is taken out first."""
    slopes = median_filter(np.diff(image, prepend=image[:, :1]), (1, _SLOPE_WIDTH), mode="nearest")
    level = image - np.cumsum(slopes, axis=1)
    return level - median_filter(level, (1, width), mode="nearest")
