"""The parts of the views that are compared, at one resolution and with the axis along their columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.subset import Subset
from geograd.geometry import Views
from geograd.geometry.views import centred
from geograd.preprocessing.reading import Images

HALF_STRIP = 11  # rows on either side of the orbit's plane, within which conjugate rays nearly coincide
_ROOM = 8  # further rows, for the views to move in
_BARS = 48  # across the detector. A line at the steepest slope that is used crosses a few rows in each


@dataclass(frozen=True, eq=False)
class Sides:
    strip: Images  # the rows about the plane of the source's orbit
    bars: Images  # all rows, in a few wide columns
    is_transposed: bool

    @classmethod
    def read(cls, subset: Subset, binning: int, foot: np.ndarray) -> Sides:
        """`foot` is where the orbit's plane meets the axis."""
        unknowns = subset.unknowns
        is_transposed = unknowns.orbit.across_rows
        width, height = unknowns.shape
        rise = min(binning, height)
        middle = np.median(unknowns.nominal.locate(foot[None])[:, 0, 1 - is_transposed])
        near = np.flatnonzero(np.abs(centred(height) - middle) < rise * (HALF_STRIP + _ROOM))
        in_order = unknowns.orbit.as_rows_and_columns
        strip = subset.read(subset.chosen, in_order(rise, binning), in_order(slice(near[0], near[-1] + 1), slice(None)))
        kept = subset.radiographs.images.binning_across(unknowns.orbit)
        bars = subset.read(subset.chosen, in_order(rise, kept * max(width // (kept * _BARS), 1)))
        return cls(_upright(strip, is_transposed), _upright(bars, is_transposed), is_transposed)

    def detector(self, images: Images, views: Views) -> Views:
        """The scan's `views`, with the pixels of the strip or the bars."""
        return images.detector(views.transposed() if self.is_transposed else views)


def _upright(images: Images, is_transposed: bool) -> Images:
    if not is_transposed:
        return images
    weights = None if images.weights is None else images.weights.swapaxes(1, 2)
    return replace(images, values=images.values.swapaxes(1, 2), weights=weights, rows=images.cols, cols=images.rows)
