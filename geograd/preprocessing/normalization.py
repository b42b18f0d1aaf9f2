"""Bringing any projections to one form: air at zero, the object positive and about one, bad views left out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from geograd.numerics.separable import along_axes, gaussian_resampler
from geograd.preprocessing.reading import Images

_THUMBNAIL = 40  # pixels along the longer side
_AIR_BAND = 0.1  # of the range: how near to a view's extreme air lies
_AIR_SLOPE = 0.75  # ranges per detector width, which air stays below
_CONTRAST_JUMP = 4  # the factor by which a view's contrast may differ from its neighbours'


@dataclass(frozen=True, eq=False)
class Radiographs:
    images: Images
    has_air: bool  # if so, the object is positive against it
    gain: float  # the user's values are gain * ours + air
    air: np.ndarray  # per view
    bad_views: np.ndarray  # a mask
    truncated: np.ndarray  # (2, 2): whether the object runs off the first and last row, and column

    @property
    def looks_raw(self) -> bool:
        """A dark object on a bright ground, as before the logarithm."""
        return self.has_air and self.gain < 0 and float(np.median(self.air)) > -0.9 * self.gain


def normalize(images: Images) -> Radiographs:
    """Rescales `images` in place."""
    small, usable = _thumbnails(images)
    bad = _bad_views(small, usable)
    low, high = small.min(axis=(1, 2), keepdims=True), small.max(axis=(1, 2), keepdims=True)
    span = float(np.median((high - low)[~bad])) if not bad.all() else 0.0
    if not span > 1e-6 * float(np.median(np.abs(high))):
        raise ValueError("projections show no object: the views are flat, or all their pixels have weight zero")

    slopes = [np.gradient(small, axis=axis) * max(small.shape[1:]) for axis in (1, 2) if small.shape[axis] > 3]
    flat = usable & ~bad[:, None, None] & (sum(slope**2 for slope in slopes) < (_AIR_SLOPE * span) ** 2)
    below, above = (_touching_sides(flat & (np.abs(small - end) < _AIR_BAND * span)) for end in (low, high))
    sign, air = (-1, above) if above.sum() > 2 * below.sum() else (1, below)
    has_air = bool(air.mean() > 0.01)
    if has_air:
        known = np.flatnonzero(air.sum(axis=(1, 2)) >= min(2, air.sum(axis=(1, 2)).max()))
        level = np.interp(np.arange(len(small)), known, [np.median(small[view][air[view]]) for view in known])
    else:
        # Without air, zero is the best guess at it, unless the data lie implausibly far from there.
        sign = -1 if float(np.median(low + high)) < 0 else 1
        nearest = float(np.median(low if sign > 0 else high))
        level = np.full(len(small), np.clip(0, nearest - 3 * span, nearest + 3 * span))

    values, weights = images.values, images.weights
    values -= level[:, None, None].astype(np.float32)
    values *= np.float32(sign / span)
    if bad.any():
        weights = np.ones_like(values) if weights is None else weights
        values[bad], weights[bad] = 0, 0
    if weights is not None:
        weights /= weights.max()
    scaled = (sign * (small - level[:, None, None]) / span * usable)[~bad]
    rims = [[np.take(scaled, end, axis).max(axis=1) for end in (0, -1)] for axis in (1, 2)]
    truncated = np.array([[np.mean(rim > 0.15) > 0.1 for rim in pair] for pair in rims]) | (not has_air)
    return Radiographs(replace(images, weights=weights), has_air, sign * span, level, bad, truncated)


def _thumbnails(images: Images) -> tuple[np.ndarray, np.ndarray]:
    """Small, quiet copies of the views, and which of their pixels have data. The others hold the view's mean."""
    step = max(np.ptp(images.rows), np.ptp(images.cols), 1) / _THUMBNAIL
    matrices = []
    for places in (images.rows, images.cols):
        count = int(np.clip(np.ptp(places) / step, 1, len(places)))
        outputs = places[0] + np.ptp(places) * (np.arange(count) + 0.5) / count
        matrices.append(gaussian_resampler(places, outputs, 0.5 * step, keep_slopes=False))
    if images.weights is None:
        small = along_axes(matrices, images.values).astype(np.float64)
        return small, np.ones(small.shape, bool)
    present = images.weights > 0
    cover = along_axes(matrices, present.astype(np.float32))
    small, usable = along_axes(matrices, images.values * present) / np.maximum(cover, 1e-6), cover > 0.5
    mean = (small * usable).sum(axis=(1, 2), keepdims=True) / np.maximum(usable.sum(axis=(1, 2), keepdims=True), 1)
    return np.where(usable, small, mean), usable


def _bad_views(small: np.ndarray, usable: np.ndarray) -> np.ndarray:
    contrast, present = small.std(axis=(1, 2)), usable.any(axis=(1, 2))
    # A run of blank views can be longer than any window, but has next to no contrast at all.
    good = present & (contrast > 0.01 * np.median(contrast[present] if present.any() else 0))
    around = ndimage.median_filter(contrast[good], 15, mode="reflect")
    good[good] = (contrast[good] * _CONTRAST_JUMP > around) & (contrast[good] < _CONTRAST_JUMP * around)
    return ~good


def _touching_sides(mask: np.ndarray) -> np.ndarray:
    """The regions of each view's mask that reach a corner, as air does and a flat top of the object does not."""
    within_view = np.zeros((3, 3, 3), bool)
    within_view[1] = True
    labels = ndimage.label(mask, within_view)[0]
    rows, cols = (np.r_[: 1 + count // 5, count - 1 - count // 5 : count] for count in mask.shape[1:])
    rim = np.concatenate([labels[:, rows][:, :, [0, -1]].ravel(), labels[:, [0, -1]][:, :, cols].ravel()])
    return np.isin(labels, rim[rim > 0])
