"""The parts of a turn that an orbit's views stand for."""

from __future__ import annotations

import numpy as np

_ARC_TAPER = np.radians(30)  # over which a short scan's ends fade, since the ramp filter turns a step into streaks
_TURN = 2 * np.pi
# A gap between views is an arc that was not scanned, rather than sparse sampling, if it passes both of a pair:
_HOLES = ((5, np.radians(10)), (1.5, 0.75 * np.pi))  # a multiple of the usual gap, and an angle
_USUAL_GAP = 80  # the percentile; repeated turns leave many gaps of nothing, so it is in the upper half
_REPEAT = 0.01  # of the usual gap, below which two views are at the same angle
_LONE_VIEW_ARC = np.radians(1)  # for views with no neighbour to measure a step by


def coverage(azimuth: np.ndarray) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """The arc that each view stands for, and the start and length of each arc that was not scanned."""
    order = np.argsort(azimuth)
    gaps = np.diff(azimuth[order], append=azimuth[order[0]] + _TURN)
    usual = float(np.percentile(np.sort(gaps)[:-1], _USUAL_GAP)) if len(gaps) > 1 else 0.0
    is_hole = gaps > min(max(multiple * usual, angle) for multiple, angle in _HOLES)
    inner = gaps[~is_hole & (gaps > _REPEAT * usual)]
    step = float(inner.mean()) if inner.size else _LONE_VIEW_ARC
    reach = np.where(is_hole, step, gaps) / 2
    arcs = np.empty(len(azimuth))
    arcs[order] = reach + np.roll(reach, 1)
    return arcs, [(azimuth[order[i]] + step / 2, gaps[i] - step) for i in np.flatnonzero(is_hole)]


def faded_at_holes(value: np.ndarray, azimuth: np.ndarray, holes: list[tuple[float, float]]) -> np.ndarray:
    """`value` within the scanned arcs, falling smoothly to zero at their ends."""
    for start, length in holes:
        past = (azimuth - start - length) % _TURN
        value = value * fade(np.minimum(past, _TURN - length - past) / _ARC_TAPER)
    return value


def fade(x: np.ndarray) -> np.ndarray:
    """Zero up to 0, and one from 1 on."""
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
