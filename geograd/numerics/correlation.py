"""Finding the shift between images."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from geograd.arrays import Array, like, namespace, scipy_for, to_host

REACH = 0.35  # of an image: beyond such a shift, too little of it overlaps for a match to mean much


def correlation_peaks(
    first: Array, second: Array, shape: Sequence[int], reach: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """For (n, rows, columns) pairs: the column and row by which `second` lies beyond `first`, and their correlation.

    The images are padded with zeros to `shape`. Shifts of up to `reach` rows and columns are tried.
    """
    shifts, heights = peaks(correlations(first, second, shape, reach))
    energy = to_host((first * first).sum(axis=(1, 2)) * (second * second).sum(axis=(1, 2)))
    return shifts, heights / np.sqrt(energy.astype(np.float64) + 1e-300)


def correlations(first: Array, second: Array, shape: Sequence[int], reach: Sequence[int]) -> Array:
    """Likewise, the sums of products at every shift, with no shift in the middle."""
    fft = scipy_for(second)[0]
    surfaces = fft.irfft2(fft.rfft2(second, tuple(shape)) * fft.rfft2(first, tuple(shape)).conj(), tuple(shape))
    rows, cols = (like(np.arange(-most, most + 1) % count, second) for most, count in zip(reach, shape, strict=True))
    return surfaces[:, rows][:, :, cols]


def peaks(surfaces: Array) -> tuple[np.ndarray, np.ndarray]:
    """The column and row of each surface's maximum, from its centre and to a fraction of a pixel, and its height."""
    count, _, cols = surfaces.shape
    each = namespace(surfaces).arange(count)
    highest = surfaces.reshape(count, -1).argmax(axis=1)
    across, down = to_host(surfaces[each, highest // cols]), to_host(surfaces[each, :, highest % cols])
    row, col = np.divmod(to_host(highest), cols)
    each = np.arange(count)
    heights = across[each, col]
    places = []
    for lines, at in ((across, col), (down, row)):
        last = lines.shape[1] - 1
        low = lines[each, np.maximum(at - 1, 0)]
        high = lines[each, np.minimum(at + 1, last)]
        bend = np.maximum(2 * heights - low - high, 1e-30)
        places.append(at - last / 2 + np.where((at > 0) & (at < last), (high - low) / (2 * bend), 0))
    return np.column_stack(places), heights
