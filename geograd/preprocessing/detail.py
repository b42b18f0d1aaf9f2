"""Keeping one band of a view's detail, at equal strength everywhere, so that no outline outweighs the grains."""

from __future__ import annotations

import numpy as np
from scipy.fft import fftfreq, next_fast_len, rfftfreq

from geograd.arrays import Array, like, namespace, scipy_for

# All in pixels of the images that are filtered.
_SMOOTHING = 0.7  # a Gaussian that leaves little at the sampling limit, so that bilinear interpolation is near exact
_BACKGROUND = 5.0  # a Gaussian that takes with it the beam's drift, and what lies outside the field of view
_PADDING = 12  # over twice that
_POWER_WINDOW = 16  # holds several periods of the band, so the gain does not follow single grains
_POWER_FLOOR = 0.1  # of a view's mean power: air and its noise are not raised further
_OFFSET_WINDOW = 7  # about a period. An uneven gain leaves offsets, which a backprojection would pile up
_TAPER = 3.0
_PATTERN_WIDTH = 5  # a fixed pattern is at most half as wide as this; a wider part of the mean view is the object's


def fine_part(images: Array) -> Array:
    """What a median filter removes: of a scan's mean view, the rings, but not the object's outline."""
    size = [min(_PATTERN_WIDTH, count - 1 + count % 2) for count in images.shape[-2:]]
    return images - scipy_for(images)[1].median_filter(images, size, mode="nearest", axes=(-2, -1))


def band_of_detail(values: Array, weights: Array | None, directions: np.ndarray | None) -> Array:
    """Of [view, row, column] images, with values of about one. It fades towards the edges and towards gaps.

    `directions` are (views, 2) unit steps in column and row, along which a ramp filter is applied.
    Without them, the ramp is the same in all directions.
    """
    xp = namespace(values)
    fft, ndimage = scipy_for(values)
    _, rows, cols = values.shape
    axes = [axis for axis in (1, 2) if values.shape[axis] > 1]
    fade = like(np.outer(_taper(rows), _taper(cols)), values)
    if weights is not None:
        values, cover = _filled(values, weights > 0, axes)
        fade = fade * weights * xp.clip(2 * cover - 1, 0, 1) ** 2

    margins = [min(_PADDING, count - 1) for count in (rows, cols)]
    shape = [next_fast_len(count + 2 * margin, True) for count, margin in zip((rows, cols), margins, strict=True)]
    widths = [(0, 0), (margins[0], shape[0] - rows - margins[0]), (margins[1], shape[1] - cols - margins[1])]
    # An odd reflection keeps the slope at a truncated edge, where an even one would make a ridge.
    spectrum = fft.rfft2(xp.pad(values, widths, "reflect", reflect_type="odd"))
    down = like(fftfreq(shape[0]).astype(np.float32)[:, None], values)
    across = like(rfftfreq(shape[1]).astype(np.float32), values)
    exponent = (down**2 + across**2) * np.float32(-2 * np.pi**2)
    # The floor keeps subnormal numbers, which are slow, out of the transform.
    spectrum *= xp.exp(exponent * _SMOOTHING**2) - xp.exp(xp.maximum(exponent * _BACKGROUND**2, -30))
    if directions is None:
        spectrum *= xp.hypot(down, across)
    else:
        steps = like(directions.astype(np.float32)[:, :, None, None], values)
        spectrum *= xp.abs(steps[:, 0] * across + steps[:, 1] * down)
    detail = fft.irfft2(spectrum, shape)[:, margins[0] : margins[0] + rows, margins[1] : margins[1] + cols]

    power = xp.maximum(ndimage.uniform_filter(detail * detail, _POWER_WINDOW, axes=axes), 0)
    detail = detail / xp.sqrt(power + _POWER_FLOOR * power.mean(axis=(1, 2), keepdims=True) + np.float32(1e-35))
    offset = ndimage.uniform_filter(detail, _OFFSET_WINDOW, axes=axes)
    detail -= ndimage.uniform_filter(offset, _OFFSET_WINDOW, axes=axes)
    return detail * fade


def _filled(values: Array, present: Array, axes: list[int]) -> tuple[Array, Array]:
    """The values with their gaps filled smoothly, and how much of each pixel's neighbourhood has data."""
    xp, ndimage = namespace(values), scipy_for(values)[1]
    mask = present.astype(np.float32)
    if present.all():
        return values, mask
    known = values * mask
    guess = known.sum(axis=(1, 2), keepdims=True) / xp.maximum(mask.sum(axis=(1, 2), keepdims=True), 1)
    for width in (_BACKGROUND, _TAPER / 2):
        cover = ndimage.gaussian_filter(mask, width, axes=axes)
        guess = (ndimage.gaussian_filter(known, width, axes=axes) + 1e-2 * guess) / (cover + 1e-2)
    return xp.where(present, values, guess), cover


def _taper(count: int) -> np.ndarray:
    depth = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    return (np.sin(np.pi / 2 * np.minimum(depth / min(_TAPER, count / 4), 1)) ** 2).astype(np.float32)
