"""Filters and resampling as one small matrix per axis, which either array library can apply."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.fft import dct

from geograd.arrays import Array, namespace


def along_axes(matrices: Sequence[Array], array: Array) -> Array:
    """Apply one matrix along each of the last two or three axes of `array`."""
    *outer, rows, cols = matrices
    result = (array.reshape(-1, array.shape[-1]) @ cols.T).reshape(*array.shape[:-1], -1)
    result = namespace(array).matmul(rows, result)
    for matrix in outer:
        result = (matrix @ result.reshape(result.shape[0], -1)).reshape(-1, *result.shape[1:])
    return result


def cosine_transform(count: int) -> np.ndarray:
    """The orthonormal DCT. Filters built on it mirror the edges, and so do not ring at truncated ones."""
    return dct(np.eye(count, dtype=np.float32), norm="ortho", axis=0)


def gaussian_resampler(inputs: np.ndarray, outputs: np.ndarray, sigma: float, keep_slopes: bool = True) -> np.ndarray:
    """Samples at positions `outputs` of a Gaussian blur of samples at `inputs`.

    Near an end the Gaussian is cut off, which would shift the image. `keep_slopes` corrects the
    weights there so that a straight line stays one, at the price of some negative weights.
    """
    lag = inputs - outputs[:, None]
    exponent = -0.5 * (lag / sigma) ** 2
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    if keep_slopes:
        mean = np.sum(weights * lag, axis=1, keepdims=True)
        variance = np.sum(weights * (lag - mean) ** 2, axis=1, keepdims=True)
        weights = weights * (1 - mean * (lag - mean) / (variance + 1e-6 * sigma**2))
    # Subnormal numbers slow matrix products many times over.
    return np.where(np.abs(weights) < 1e-12, 0, weights).astype(np.float32)
