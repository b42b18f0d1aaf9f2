"""Removing what is fixed to the detector, which a reconstruction turns into rings."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

_STRETCHES = 7  # of the scan. The object's own fine detail differs between them, and the detector's does not
_WIDTH = 5  # pixels. A faulty patch is at most half as wide


def fixed_pattern(stack: Any, report: Callable[[float], None]) -> np.ndarray:
    """The image to subtract from each view of [view, row, column] line integrals, which are read once."""
    count = stack.shape[0]
    patterns = []
    for stretch in np.array_split(np.arange(count), min(_STRETCHES, count)):
        total = np.zeros(stack.shape[1:])
        for view in stretch.tolist():
            total += stack[view : view + 1][0]
            report(view / count)
        patterns.append(_fine_part(total / len(stretch)))
    return np.median(patterns, axis=0).astype(np.float32)


def _fine_part(image: np.ndarray) -> np.ndarray:
    """What stands out across the axis, where the mean of many views is smooth.

    A median follows a slope but hides what lies on it, so the slope is taken out first.
    """
    size = 1, min(_WIDTH, image.shape[1])
    slopes = median_filter(np.diff(image, prepend=image[:, :1]), size, mode="nearest")
    level = image - np.cumsum(slopes, axis=1)
    return level - median_filter(level, size, mode="nearest")
