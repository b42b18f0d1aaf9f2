"""Continuing rows that end inside the object, whose cut the ramp filter would take for a bright rim."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from geograd.arrays import Array, like, namespace, to_host
from geograd.backends import Backend
from geograd.geometry import Orbit
from geograd.reconstruction.upright import Upright

_EDGE = 0.1  # of a row: the stretch at each end whose level and slope are fitted
_CUT = 0.05  # of the scan's peak, above which a row's end lies in the object
_ABOVE_NOISE = 5  # standard errors of that level
_OFTEN = 0.02  # of the rows, which must be cut for the scan to count as truncated
_BACKGROUND = 0.5  # of the peak: an end that is level and below this is air with an offset
_LONGEST = 0.75  # of a row, by which each end is extended at most
_SMOOTHED_ROWS = 9  # the slope is noisy, and its noise would streak the slices
_SAMPLED_VIEWS = 12  # that tell whether a scan is truncated
_SAMPLED_ROWS = 64  # of each


@dataclass(frozen=True)
class Extension:
    """Each row goes on as the shadow of the cylinder about the axis that has its level and slope at the end."""

    width: int  # columns added on each side
    axis: float  # the column on which it falls
    inset: int  # columns at each end that resampling may have left incomplete

    @property
    def margin(self) -> int:
        """The rows to either side that a row's extension depends on."""
        return _SMOOTHED_ROWS // 2

    @classmethod
    def for_stack(cls, stack: Array, upright: Upright, near: np.ndarray, backend: Backend) -> Extension | None:
        """None if it is not truncated. `near` is a point of the volume, to find the axis by."""
        views = upright.views
        sampled = np.unique(np.linspace(0, len(views) - 1, _SAMPLED_VIEWS).astype(int)).tolist()
        rows = slice(views.rows // _SAMPLED_ROWS // 2, None, -(-views.rows // _SAMPLED_ROWS))
        sample = [to_host(upright.take(stack, slice(view, view + 1), backend, rows)) for view in sampled]
        axis = Orbit.of(views, near).axis_pixel(views) + (views.cols - 1) / 2
        return cls.for_scan(np.concatenate(sample), axis, 2 * upright.resamples)

    @classmethod
    def for_scan(cls, sample: np.ndarray, axis: float, inset: int) -> Extension | None:
        """From a few views. None if they are not truncated."""
        if sample.shape[2] < 8 + 2 * inset:
            return None
        sample = sample[:, :, inset : sample.shape[2] - inset]
        peak = float(np.percentile(sample, 99.5))
        for side in (sample[:, :, ::-1], sample):
            edge = side[:, :, -_edge_length(side) :]
            level, slope = _line(edge)
            noise = float(np.median(np.abs(np.diff(edge, 2)))) / np.sqrt(edge.shape[2])
            is_air = abs(np.median(slope)) * sample.shape[2] < _CUT * peak and np.percentile(level, 98) < min(
                _BACKGROUND * peak, np.median(level) + _CUT * peak + _ABOVE_NOISE * noise
            )
            if not is_air and np.mean(level > _CUT * peak + _ABOVE_NOISE * noise) > _OFTEN:
                return cls(round(_LONGEST * sample.shape[2]), axis, inset)
        return None

    def apply(self, images: Array, weights: Array, past_ends: Array | None = None) -> Array:
        """The weighted images, `width` wider on each side. An end's weight goes on with it, unless two are given."""
        xp = namespace(images)
        last = images.shape[2] - 1 - self.inset
        length = _edge_length(images)
        beyond = like(np.arange(1, self.width + self.inset + 1, dtype=np.float32), images)
        tails = []
        for end, step in ((self.inset, -1), (last, 1)):
            edge = to_host(images[:, :, min(end, end - step * (length - 1)) :][:, :, :length])[:, :, ::step]
            radius = max(abs(end - self.axis), 1.0)
            level, reach = _cylinder(edge, radius, self.width)
            level, reach = (like(part[:, :, None].astype(np.float32), images) for part in (level, reach))
            fall = beyond * (2 * radius + beyond) / (reach * (2 * radius + reach))
            inner = end - step  # the outermost ray has no confidence, and so half the weight whatever its opposite
            weight = weights[:, :, inner : inner + 1] if past_ends is None else past_ends[:, :, max(step, 0), None]
            tails.append(level * weight * xp.sqrt(xp.maximum(1 - fall, 0)))
        middle = (images * weights)[:, :, self.inset : last + 1]
        return xp.concatenate([tails[0][:, :, ::-1], middle, tails[1]], axis=2)


def _edge_length(images: Array) -> int:
    return max(round(_EDGE * images.shape[2]), 3)


def _line(edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares value at the last column, and slope."""
    lags = np.arange(edge.shape[2]) - (edge.shape[2] - 1) / 2
    slope = edge @ lags / (lags @ lags)
    return edge.mean(axis=2) + slope * lags[-1], slope


def _cylinder(edge: np.ndarray, radius: float, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """The level at the last column, which is `radius` from the axis, and how much further the shadow reaches.

    A cylinder's shadow squared falls linearly in the squared distance from the axis.
    """
    level = np.maximum(edge[:, :, -1], 0)
    squares = np.maximum(edge, 0).astype(np.float64) ** 2
    end, slope = (uniform_filter1d(part, _SMOOTHED_ROWS, axis=1, mode="nearest") for part in _line(squares))
    fall = np.maximum(-slope, 1e-300) / max(2 * radius - (edge.shape[2] - 1), 1)
    reach = np.sqrt(radius**2 + np.clip(end, 0, fall * longest * (2 * radius + longest)) / fall) - radius
    return level, np.maximum(reach, 1)
