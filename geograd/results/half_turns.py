"""The resolution of a full turn, from the Fourier ring correlation of the slices that its two halves give.

Opposite halves see a wrong axis, a drift or a jitter differently. Even and odd views would share the first two.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from geograd.geometry import Grid, Orbit
from geograd.results.imaging import Imaging
from geograd.results.record import ScanRecord

THRESHOLD = 1 / 7  # the usual one for two halves of the data (Rosenthal and Henderson, 2003)
_WIDEST_GAP = np.radians(20)
_SIDES = (24, 256)  # the least and most pixels across the square that is compared
_RING = 3  # samples of the spectrum wide


@dataclass(frozen=True, eq=False)
class HalfTurns:
    frequencies: np.ndarray  # in cycles per detector pixel
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, record: ScanRecord, imaging: Imaging, near: np.ndarray) -> HalfTurns | None:
        """In a square as `near` to that point as both halves see. None unless the views go round a level circle."""
        views = record.views
        orbit = Orbit.of(views, record.grid.centre_in_space)
        numbers = record.used
        azimuth = (orbit.azimuth[numbers] - orbit.azimuth[0] + 1e-6) % (2 * np.pi)
        gaps = np.diff(np.sort(azimuth), append=azimuth.min() + 2 * np.pi)
        pixel = float(orbit.pixel_size(views)[int(orbit.across_rows)])
        radius = (views.rows if orbit.across_rows else views.cols) / 2 - abs(orbit.axis_pixel(views))
        side = int(min(_SIDES[1], np.sqrt(2) * radius))
        climb = np.ptp(orbit.pivots(record.nominal)[:, 2])
        if gaps.max() > _WIDEST_GAP or orbit.axis[2] != 1 or climb > pixel * _SIDES[0] or side < _SIDES[0]:
            return None

        ndim = record.grid.ndim
        aside = near[:2] - orbit.point[:2]
        aside *= min(1, pixel * (radius - side / np.sqrt(2)) / (np.linalg.norm(aside) + 1e-300))
        grid = Grid((1, side, side)[-ndim:], pixel, [*(orbit.point[:2] + aside), *near[2:ndim]])
        halves = numbers[azimuth < np.pi], numbers[azimuth >= np.pi]
        curves = []
        for geometry in (record.nominal, views):
            slices = [imaging.unbinned_fdk(geometry, grid, among=half) for half in halves]
            if slices[0] is None or slices[1] is None:
                return None
            curves.append(_ring_correlation(slices[0][0].squeeze(), slices[1][0].squeeze()))
        return cls((np.arange(len(curves[0])) + 1) * _RING / side, *curves)

    def resolution(self, correlations: np.ndarray) -> float:
        """The finest period, in pixels, down to which the halves agree. It is 2 if they do all the way."""
        below = np.flatnonzero(correlations < THRESHOLD)
        if not below.size:
            return 2.0
        ends = [below[0], max(below[0] - 1, 0)]
        return max(1 / float(np.interp(THRESHOLD, correlations[ends], self.frequencies[ends])), 2.0)


def _ring_correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """From the first ring beyond the mean, out to the sampling limit."""
    side = len(one)
    window = np.outer(*[np.hanning(side) ** 0.5] * 2)
    first, second = (fft.fft2((image - np.average(image, weights=window)) * window) for image in (one, other))
    steps = fft.fftfreq(side, 1 / side)
    rings = np.round(np.hypot(steps, steps[:, None]) / _RING).astype(int).ravel()
    cross, *powers = (
        np.bincount(rings, (a * b.conj()).real.ravel())[1 : side // 2 // _RING + 1]
        for a, b in ((first, second), (first, first), (second, second))
    )
    return cross / np.sqrt(powers[0] * powers[1] + 1e-300)
