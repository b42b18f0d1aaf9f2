"""Bringing any projections to one form: air at zero, the object positive and about one, bad views left out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from geograd.geometry import Orbit
from geograd.numerics.separable import along_axes, gaussian_resampler
from geograd.preprocessing.bad_views import bad_among
from geograd.preprocessing.reading import Images

_THUMBNAIL = 40  # pixels along the longer side
_AIR_BAND = 0.1  # of the range: how near to a view's extreme air lies
_AIR_SLOPE = 0.75  # ranges per detector width, which air stays below
_NOISE_SLOPE = 0.6  # likewise; thumbnails are blurred until their noise stays below this,
_MOST_WIDENING = 2.5  # but by no more than this many times the usual
NOISE_VIEWS = 8  # in which the noise is measured
_RISE = 3  # pixels of a thumbnail beyond the air, within which the slope must reach
_STEEP = 1.4  # ranges per width, where round a smooth extreme it is still near `_AIR_SLOPE`,
_ABRUPT = 5  # and this many times the air's own, where round a smooth extreme it is about three
_AGREEING_VIEWS = 0.1  # of the scan, most of which must show air for one to count
_LEAST_AIR = 0.01  # of all pixels
_AMPLE_AIR = 0.1  # likewise: with less, a level that varies widely is more likely the object than the flux
_MOST_DRIFT = 0.5  # of the range, by which the flux may raise a view's air
_POSITIVE_ODDS = 2  # line integrals are positive, so a bright ground needs this many times the area to be believed
_FURTHEST_AIR = 3  # ranges from the data, beyond which zero is not air but an offset
_RAW_LEVEL = 0.9  # of the range: counts cannot fall below zero, so their air lies at least about this high
RIM = 0.15  # of the range: where a view's edge passes this, the object is cut off,
_OFTEN = 0.1  # and the scan counts as truncated if that is so in this share of the views


@dataclass(frozen=True, eq=False)
class Radiographs:
    images: Images
    has_air: bool  # if so, the object is positive against it
    gain: float  # the user's values are gain * ours + air
    air: np.ndarray  # per view
    bad_views: np.ndarray  # a mask
    truncated: np.ndarray  # (2, 2): whether the object runs off the first and last row, and column

    def is_whole_across(self, orbit: Orbit) -> bool:
        """Whether the views show the object from side to side."""
        return not self.truncated[1 - orbit.across_rows].any()

    @property
    def looks_raw(self) -> bool:
        """A dark object on a bright ground, as before the logarithm."""
        return self.has_air and self.gain < 0 and float(np.median(self.air)) > -_RAW_LEVEL * self.gain


def normalize(images: Images, angles: np.ndarray | None = None) -> Radiographs:
    """Rescales `images` in place. The `angles` tell which views are neighbours, if their order does not."""
    order = np.arange(len(images.values)) if angles is None else np.argsort(angles, kind="stable")
    small, usable = (each[order] for each in _thumbnails(images))
    bad = bad_among(small, usable)
    low = small.min(axis=(1, 2))
    high = small.max(axis=(1, 2))
    span = float(np.median((high - low)[~bad])) if not bad.all() else 0.0
    if not span > 1e-6 * float(np.median(np.abs(high))):
        raise ValueError("projections show no object: the views are flat, or all their pixels have weight zero")

    # White noise of deviation s, blurred by b pixels, leaves slopes of about 0.28 s / b² per pixel.
    noise = pixel_noise(images.values[order[~bad][:: 1 + len(bad) // NOISE_VIEWS]]) / span
    blur = np.sqrt(0.28 * noise * max(images.values.shape[1:]) / _NOISE_SLOPE)
    if (widening := blur * _THUMBNAIL / (0.5 * max(*images.values.shape[1:], _THUMBNAIL))) > 1:
        small = _thumbnails(images, min(widening, _MOST_WIDENING))[0][order]

    good = order[~bad]
    small, usable, low, high = small[~bad], usable[~bad], low[~bad], high[~bad]
    below, above = (_air(sign * small / span, usable) for sign in (1, -1))
    sign, air = (-1, above) if above.sum() > _POSITIVE_ODDS * below.sum() else (1, below)
    has_air = bool(air.mean() > _LEAST_AIR)
    if has_air:
        level = sign * _air_levels(sign * small, air, span)
    else:
        # Without air, zero is the best guess at it, unless the data lie implausibly far from there.
        sign = -1 if float(np.median(low + high)) < 0 else 1
        nearest = float(np.median(low if sign > 0 else high))
        level = np.full(len(small), np.clip(0, nearest - _FURTHEST_AIR * span, nearest + _FURTHEST_AIR * span))

    scaled = sign * (small - level[:, None, None]) / span * usable
    rims = [[np.take(scaled, end, axis).max(axis=1) for end in (0, -1)] for axis in (1, 2)]
    truncated = np.array([[np.mean(rim > RIM) > _OFTEN for rim in pair] for pair in rims]) | (not has_air)

    levels, bad = np.full(len(order), np.median(level)), np.ones(len(order), bool)
    levels[good], bad[good] = level, False
    values = images.values
    weights = images.weights
    values -= levels[:, None, None].astype(np.float32)
    values *= np.float32(sign / span)
    if bad.any():
        weights = np.ones_like(values) if weights is None else weights
        values[bad], weights[bad] = 0, 0
    if weights is not None:
        weights /= weights.max()
    return Radiographs(replace(images, weights=weights), has_air, sign * span, levels, bad, truncated)


def find_bad_views(images: Images, angles: np.ndarray) -> np.ndarray:
    """A mask of the views that are blank, dark or partly covered."""
    order = np.argsort(angles, kind="stable")
    return bad_among(*(each[order] for each in _thumbnails(images)))[np.argsort(order)]


def pixel_noise(views: np.ndarray) -> float:
    """The standard deviation of independent noise in [view, row, column]."""
    # Differences between views leave out a fixed pattern, and those between pixels most of the object.
    bends = np.diff(np.diff(views, axis=0), 2, axis=1 + int(np.argmax(views.shape[1:])))
    return float(np.median(np.abs(bends))) / (0.6745 * np.sqrt(12)) if bends.size else 0.0


def _air(small: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Where thumbnails of a range of about one show air, if the object is positive.

    Air is level ground at the bottom of the scan's range, that reaches a corner and ends at a steep rise.
    The top of a smooth body, or its thinnest part, is level too, but steepens only gradually.
    """
    slope = np.sqrt(sum(np.gradient(small, axis=axis) ** 2 for axis in (1, 2) if small.shape[axis] > 3))
    slope = np.broadcast_to(slope * max(small.shape[1:]), small.shape)
    lows = small.min(axis=(1, 2), keepdims=True)
    is_low = (small < lows + _AIR_BAND) & (lows < np.percentile(lows[usable.any(axis=(1, 2))], 5) + _MOST_DRIFT)
    ground = _touching_sides(usable & is_low & (slope < _AIR_SLOPE))
    beyond = ndimage.minimum_filter(usable & ~ground, (1, 3, 3))  # without the specks that noise leaves in the ground
    shore = ground & ndimage.maximum_filter(beyond, (1, 5, 5))
    rises = ndimage.maximum_filter(slope * usable, (1, 2 * _RISE + 1, 2 * _RISE + 1))
    ends_abruptly = np.array(
        [
            not edge.any() or np.median(rise[edge]) > max(_STEEP, _ABRUPT * np.median(view[level]))
            for view, rise, level, edge in zip(slope, rises, ground, shore, strict=True)
        ]
    ) & ground.any(axis=(1, 2))
    # Noise and grains let a few views of any scan pass, or fail.
    run = 1 + 2 * max(round(_AGREEING_VIEWS * len(small) / 2), 2)
    ends_abruptly = ndimage.median_filter(ends_abruptly.astype(np.uint8), run, mode="reflect") > 0
    return ground & ends_abruptly[:, None, None]


def _air_levels(small: np.ndarray, air: np.ndarray, span: float) -> np.ndarray:
    """Of each view. A level patch of the object can still pass for air, but not at the same height from all sides."""
    areas = air.sum(axis=(1, 2))
    known = np.flatnonzero(areas >= min(2, areas.max()))
    levels = np.array([np.median(small[view][air[view]]) for view in known])
    lowest = np.percentile(levels, 10)
    if air.mean() < _AMPLE_AIR and np.percentile(levels, 90) - lowest > _AIR_BAND * span:
        return np.full(len(small), lowest)
    return np.interp(np.arange(len(small)), known, levels)


def _thumbnails(images: Images, widening: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """Small, quiet copies of the views, and which of their pixels have data. The others hold the view's mean."""
    step = max(np.ptp(images.rows), np.ptp(images.cols), 1) / _THUMBNAIL
    matrices = []
    for places in (images.rows, images.cols):
        count = int(np.clip(np.ptp(places) / step, 1, len(places)))
        outputs = places[0] + np.ptp(places) * (np.arange(count) + 0.5) / count
        matrices.append(gaussian_resampler(places, outputs, 0.5 * widening * step, keep_slopes=False))
    if images.weights is None:
        small = along_axes(matrices, images.values).astype(np.float64)
        return small, np.ones(small.shape, bool)
    present = images.weights > 0
    cover = along_axes(matrices, present.astype(np.float32))
    small = along_axes(matrices, images.values * present) / np.maximum(cover, 1e-6)
    usable = cover > 0.5
    if 0 < (never := ~usable.any(axis=0)).mean() < 1:  # air, or the object, goes on behind a fixed border
        nearest = ndimage.distance_transform_edt(never, return_distances=False, return_indices=True)
        small, usable = small[:, *nearest], usable[:, *nearest]
    mean = (small * usable).sum(axis=(1, 2), keepdims=True) / np.maximum(usable.sum(axis=(1, 2), keepdims=True), 1)
    return np.where(usable, small, mean), usable


def _touching_sides(mask: np.ndarray) -> np.ndarray:
    """The regions of each view's mask that reach a corner, as air does and a flat top of the object does not."""
    within_view = np.zeros((3, 3, 3), bool)
    within_view[1] = True
    labels = ndimage.label(mask, within_view)[0]
    rows, cols = (np.r_[: 1 + count // 5, count - 1 - count // 5 : count] for count in mask.shape[1:])
    rim = np.concatenate([labels[:, rows][:, :, [0, -1]].ravel(), labels[:, [0, -1]][:, :, cols].ravel()])
    return np.isin(labels, rim[rim > 0])
