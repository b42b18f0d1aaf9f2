"""Finding the shift between images."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

REACH = 0.35  # of an image: beyond such a shift, too little of it overlaps for a match to mean much


def correlation_peaks(
    first: np.ndarray, second: np.ndarray, shape: Sequence[int], reach: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """For (n, rows, columns) pairs: the column and row by which `second` lies beyond `first`, and their correlation.

    The images are padded with zeros to `shape`. Shifts of up to `reach` rows and columns are tried.
    """
    surface = fft.irfft2(fft.rfft2(second, shape) * fft.rfft2(first, shape).conj(), shape)
    lags = [np.arange(-most, most + 1) for most in reach]
    shifts, heights = peaks(surface[:, lags[0]][:, :, lags[1]])
    energy = np.sum(first * first, axis=(1, 2)) * np.sum(second * second, axis=(1, 2))
    return shifts, heights / np.sqrt(energy.astype(np.float64) + 1e-300)


def peaks(surfaces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column and row of each surface's maximum, from its centre and to a fraction of a pixel, and its height."""
    count, rows, cols = surfaces.shape
    each = np.arange(count)
    row, col = np.unravel_index(surfaces.reshape(count, -1).argmax(axis=1), (rows, cols))
    heights = surfaces[each, row, col]
    places = []
    for lines, at in ((surfaces[each, row], col), (surfaces[each, :, col], row)):
        last = lines.shape[1] - 1
        low = lines[each, np.maximum(at - 1, 0)]
        high = lines[each, np.minimum(at + 1, last)]
        bend = np.maximum(2 * heights - low - high, 1e-30)
        places.append(at - last / 2 + np.where((at > 0) & (at < last), (high - low) / (2 * bend), 0))
    return np.column_stack(places), heights
