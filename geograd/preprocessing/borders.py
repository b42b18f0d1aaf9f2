"""Finding a fixed border that hides part of every view: blades, slits, a round field, or padding."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

_OPAQUE = 0.7  # of the range, which a collimator's shadow passes in every view
_STEP = 0.15  # of the range, by which the image must leap at a border
_LEVEL = 0.9  # of the leap at twice the depth. An outline goes on rising, as a square root does, and stays below this
_WIDEST_PENUMBRA = 0.03  # of the detector
_RIM = 3  # pixels by which a shadow's edge may be ragged
_GRID = 256  # pixels along a side that suffice to tell


def find_border(views: np.ndarray, is_noisy: bool) -> np.ndarray | None:
    """A (rows, columns) mask, from a few views. Without noise, air does not change from view to view either."""
    border: np.ndarray = (
        _repeated(views) | _repeated(views.swapaxes(1, 2)).T if is_noisy else np.zeros(views.shape[1:], bool)
    )
    steps = [1 + count // (2 * _GRID) for count in views.shape[1:]]
    small = views[:, :: steps[0], :: steps[1]]
    low, high = np.percentile(np.median(small, axis=0), [0.5, 99.5])
    is_opaque = ndimage.median_filter(small.min(axis=0), 3, mode="nearest") > low + _OPAQUE * (high - low)
    for region in (_round_a_field(_at_corners(is_opaque)), _at_corners((np.ptp(small, axis=0) == 0) & is_noisy)):
        if (found := _with_penumbra(region, small, high - low)) is not None:
            border |= np.kron(found, np.ones(steps, bool))[: views.shape[1], : views.shape[2]]
    return border if 0 < border.mean() < _LEVEL else None


def describe_border(border: np.ndarray) -> str:
    parts = []
    for name, lines in (("rows", border.all(axis=1)), ("columns", border.all(axis=0))):
        runs = [run for (run,) in ndimage.find_objects(ndimage.label(lines)[0])]
        parts += [f"{name} " + " and ".join(f"{run.start} to {run.stop - 1}" for run in runs)] * bool(runs)
    is_straight = (border == (np.all(border, 1, keepdims=True) | border.all(axis=0))).mean() > 0.99
    return ", ".join(parts) if parts and is_straight else f"{border.mean():.0%} of the pixels, round the field of view"


def _repeated(views: np.ndarray) -> np.ndarray:
    """The outer columns that are copies of the next one in, though they change from view to view."""
    mask = np.zeros(views.shape[1:], bool)
    for columns, marks in ((views, mask), (views[..., ::-1], mask[:, ::-1])):
        count = 0
        while count + 1 < columns.shape[2] and np.array_equal(columns[..., count], columns[..., count + 1]):
            count += 1
        marks[:, :count] = 1 < count < columns.shape[2] // 2 and np.ptp(columns[..., 0], axis=0).any()
    return mask


def _at_corners(region: np.ndarray) -> np.ndarray:
    labels = ndimage.label(region)[0]
    corners = labels[np.ix_([0, -1], [0, -1])]
    return np.isin(labels, corners[corners > 0])


def _round_a_field(shadow: np.ndarray) -> np.ndarray:
    """Blades and apertures leave a convex field. What juts into that is an object, such as one with a flat end."""
    if not shadow.any() or shadow.all():
        return shadow
    field = np.argwhere(~shadow & ~ndimage.binary_erosion(~shadow))
    sides = ConvexHull((field[:, None] + [(0, 0), (0, 0.1), (0.1, 0)]).reshape(-1, 2)).equations  # also of one row
    places = np.argwhere(shadow)
    outside = np.full(len(places), -np.inf)
    for *normal, offset in sides:
        outside = np.maximum(outside, places @ normal + offset)
    juts = np.zeros_like(shadow)
    juts[shadow] = outside < -_RIM
    # An object in a corner is left with a long cut, and a blade that an object touches with a short one.
    kept = shadow & ~juts
    cut, edge = (np.count_nonzero(ndimage.binary_dilation(beside) & kept) for beside in (juts, ~shadow))
    return kept & (cut < edge / 2)


def _with_penumbra(region: np.ndarray, views: np.ndarray, span: float) -> np.ndarray | None:
    """`region` and its edge, if every view leaps at that edge, and is level beyond it."""
    if not region.any() or region.all():
        return None
    depth = np.ceil(ndimage.distance_transform_edt(~region)).astype(int)
    rim = region & (ndimage.distance_transform_edt(region) <= _RIM)
    # A shadow is even, unlike the thick side of a round object, whose layers leap too.
    inner = views.mean(axis=0)[region & ~rim]
    unevenness = np.ptp(np.percentile(inner, [10, 90])) if inner.size else 0
    least_leap = np.abs(views - np.median(views[:, rim])).min(axis=0)
    leaps = np.bincount(depth.ravel(), least_leap.ravel()) / np.maximum(np.bincount(depth.ravel()), 1)
    for width in range(1, min(max(round(_WIDEST_PENUMBRA * max(region.shape)), 3) + 1, (len(leaps) - 1) // 2)):
        if leaps[width] > max(_STEP * span, 2 * unevenness, _LEVEL * leaps[2 * width + 1]):
            return depth <= 2 * width  # the last tenth of a shadow can be much against the object
    return None
