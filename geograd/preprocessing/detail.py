"""Keeping one band of a view's detail, at equal strength everywhere, so that no outline outweighs the grains."""

from __future__ import annotations

import numpy as np
from scipy.fft import fftfreq, next_fast_len, rfftfreq
from scipy.ndimage import gaussian_filter1d, median_filter, uniform_filter1d

from geograd.arrays import Array, like, namespace
from geograd.numerics.fourier import irfft, rfft
from geograd.numerics.line_filters import along_lines

# All in pixels of the images that are filtered.
_SMOOTHING = 0.7  # a Gaussian that leaves little at the sampling limit, so that bilinear interpolation is near exact
_BACKGROUND = 5.0  # a Gaussian that takes with it the beam's drift, and what lies outside the field of view
_PADDING = 12  # over twice that
_POWER_WINDOW = 16  # holds several periods of the band, so the gain does not follow single grains
_POWER_FLOOR = 0.1  # of a view's mean power: air and its noise are not raised further
_OFFSET_WINDOW = 7  # about a period. An uneven gain leaves offsets, which a backprojection would pile up
_TAPER = 3.0
_PATTERN_WIDTH = 5  # a fixed pattern is at most half as wide as this; a wider part of the mean view is the object's


def fine_part(images: np.ndarray) -> np.ndarray:
    """What a median filter removes: of a scan's mean view, the rings, but not the object's outline."""
    size = [min(_PATTERN_WIDTH, count - 1 + count % 2) for count in images.shape[-2:]]
    return images - median_filter(images, size, mode="nearest", axes=(-2, -1))


def band_of_detail(values: Array, weights: Array | None, directions: np.ndarray | None) -> Array:
    """Of [view, row, column] images, with values of about one. It fades towards the edges and towards gaps.

    `directions` are (views, 2) unit steps in column and row, along which a ramp filter is applied.
    Without them, the ramp is the same in all directions.
    """
    xp = namespace(values)
    count, rows, cols = values.shape
    axes = [axis for axis in (1, 2) if values.shape[axis] > 1]
    fade = like(np.outer(_taper(rows), _taper(cols)), values)
    if weights is not None:
        values, cover = filled(values, weights > 0, axes)
        fade = fade * weights * xp.clip(2 * cover - 1, 0, 1) ** 2

    padded = along_lines(_oddly_reflected, values, axes)
    shape = padded.shape[1:]
    spectrum = rfft(padded, shape)
    spectrum *= _response(shape, directions, values)
    top, left = _margin(rows), _margin(cols)
    detail = xp.ascontiguousarray(irfft(spectrum, shape)[:, top : top + rows, left : left + cols])

    power = xp.maximum(along_lines(uniform_filter1d, detail * detail, axes, _POWER_WINDOW), 0)
    floor = power.reshape(count, -1).mean(axis=1) * _POWER_FLOOR + 1e-35
    detail /= xp.sqrt(power + floor[:, None, None])
    detail -= along_lines(uniform_filter1d, detail, 2 * axes, _OFFSET_WINDOW)
    return detail * fade


def _margin(count: int) -> int:
    return min(_PADDING, count - 1)


def _oddly_reflected(lines: np.ndarray, axis: int) -> np.ndarray:
    """Padded for the transform. An odd reflection keeps the slope at a truncated edge; an even one makes a ridge."""
    count = lines.shape[axis]
    widths = [(0, 0)] * lines.ndim
    widths[axis] = _margin(count), next_fast_len(count + 2 * _margin(count), True) - count - _margin(count)
    return np.pad(lines, widths, "reflect", reflect_type="odd")


def _response(shape: tuple[int, int], directions: np.ndarray | None, template: Array) -> Array:
    """The band-pass filter times each view's ramp."""
    down, across = fftfreq(shape[0]).astype(np.float32)[:, None], rfftfreq(shape[1]).astype(np.float32)
    exponent = (down**2 + across**2) * np.float32(-2 * np.pi**2)
    # The floor keeps subnormal numbers, which are slow, out of the transform.
    band = np.exp(exponent * _SMOOTHING**2) - np.exp(np.maximum(exponent * _BACKGROUND**2, -30))
    if directions is None:
        return like(band * np.hypot(down, across), template)
    steps = directions.astype(np.float32)
    slopes = np.stack([band * across, band * down])
    response = namespace(template).abs(like(steps, template) @ like(slopes.reshape(2, -1), template))
    response = response.reshape(len(steps), *band.shape)
    if shape[1] % 2 == 0:
        # The last column stands for both signs of its frequency. The mean of their ramps keeps the spectrum Hermitian.
        response[:, :, -1] = like(np.abs(steps[:, :, None] * slopes[:, :, -1]).max(axis=1), template)
    return response


def filled(values: Array, present: Array, axes: list[int]) -> tuple[Array, Array]:
    """The values with their gaps filled smoothly, and how much of each pixel's neighbourhood has data."""
    xp = namespace(values)
    mask = present.astype(np.float32)
    if mask.min() > 0:
        return values, mask
    known = values * mask
    guess = known.sum(axis=(1, 2), keepdims=True) / xp.maximum(mask.sum(axis=(1, 2), keepdims=True), 1)
    for width in (_BACKGROUND, _TAPER / 2):
        cover = along_lines(gaussian_filter1d, mask, axes, width)
        guess = (along_lines(gaussian_filter1d, known, axes, width) + 1e-2 * guess) / (cover + 1e-2)
    return xp.where(present, values, guess), cover


def _taper(count: int) -> np.ndarray:
    depth = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    return (np.sin(np.pi / 2 * np.minimum(depth / min(_TAPER, count / 4), 1)) ** 2).astype(np.float32)
