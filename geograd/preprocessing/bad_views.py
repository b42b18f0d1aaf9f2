"""Finding the views that are blank, dark or partly covered, from thumbnails in the order of their angles."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy import ndimage

_BLANK = 0.01  # of the typical contrast
_NEIGHBOURHOOD = 15  # views
_CONTRAST_JUMP = 4  # the factor by which a view's contrast may differ from its neighbours',
_CONTRAST_STEP = 3  # and that within which it changes steadily
# Of the range of values in a clear view:
_DEEP = 2  # a shadow is at least this deep somewhere,
_WIDE = 0.25  # and this deep on average, in one of its views
_ONE_WAY = 0.25  # of its depth, by which the rest of the view may have changed the other way
_LAG = 0.03  # of the views, within which a shadow must reach that depth
_CLIMB = 5  # times the usual change of level over that many views, which a range counts as at least
_UNLIKE = 0.5  # the correlation with the last clear view that a shadow's first view must stay below


def bad_among(thumbnails: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A mask of the views. `usable` tells which of their pixels have data."""
    contrast = thumbnails.std(axis=(1, 2))
    present = usable.any(axis=(1, 2))
    # A run of blank views can be longer than any window, but has next to no contrast at all.
    good = present & (contrast > _BLANK * np.median(contrast[present] if present.any() else 0))
    good[good] = ~_shadowed(thumbnails[good], usable[good], _is_usual(contrast[good]))
    good[good] = _is_usual(contrast[good])
    return ~good


def _is_usual(contrast: np.ndarray) -> np.ndarray:
    """Near that of the views around, or reached from such a view by small steps, as when a plate turns edge on."""
    logs = np.log(contrast)
    is_near = np.abs(logs - ndimage.median_filter(logs, _NEIGHBOURHOOD, mode="reflect")) < np.log(_CONTRAST_JUMP)
    runs = np.cumsum(np.abs(np.diff(logs, prepend=logs[:1])) > np.log(_CONTRAST_STEP))
    return np.isin(runs, runs[is_near])


def _shadowed(thumbnails: np.ndarray, usable: np.ndarray, is_usual: np.ndarray) -> np.ndarray:
    """The views that have lost some or all of the beam, as behind a post, a grid bar or a shutter.

    Each is compared with a clear one shortly before it, going outwards from a typical view. A shadow changes a view one
    way only, and adds much to it. A plate that turns edge on adds nothing, and a change of flux keeps the view's shape.
    """
    count = len(thumbnails)
    is_deep, is_wide = np.zeros((2, count), bool)
    if is_usual.sum() < 3:
        return is_deep
    ranges = np.ptp(thumbnails, axis=(1, 2))
    usual_range = np.median(ranges)
    levels = thumbnails.mean(axis=(1, 2))
    oddness = np.abs(levels - np.median(levels)) + np.abs(ranges - usual_range)
    typical = int(np.argmin(np.where(is_usual, oddness, np.inf)))
    lag = max(int(_LAG * count), 1)
    # A plain slab has next to no range, but its level climbs as it turns.
    least_range = max(usual_range, _CLIMB * np.median(np.abs(levels[lag:] - levels[:-lag])))
    for step, stop in ((1, count), (-1, -1)):
        clear = deque([typical], lag)
        for view in range(typical + step, stop, step):
            shared = usable[view] & usable[clear[0]]
            here = thumbnails[view][shared]
            change = (here - thumbnails[clear[0]][shared]) / max(ranges[clear[0]], least_range)
            if here.size > 1 and _is_deep(change):
                is_reshaped = np.ptp(change) > _DEEP or not _are_alike(here, thumbnails[clear[-1]][shared])
                is_deep[view] = is_reshaped or is_deep[view - step]
                is_wide[view] = abs(change.mean()) > _WIDE
            if is_usual[view] and not is_deep[view]:
                clear.append(view)
    shadowed = ndimage.binary_propagation(is_deep & is_wide, mask=is_deep)
    return shadowed & (shadowed.mean() < 0.5)  # or else the typical view was not a clear one


def _is_deep(change: np.ndarray) -> bool:
    """In either sense, since it is not yet known whether the values are intensities."""
    least, most = sorted([change.max(), -change.min()])
    return bool(most > _DEEP and least < _ONE_WAY * most)


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    one, other = one - one.mean(), other - other.mean()
    return bool(one @ other > _UNLIKE * np.linalg.norm(one) * np.linalg.norm(other))
