"""Which parts of the residual count, and how much."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from geograd.arrays import Array, like, namespace, to_host
from geograd.numerics.linear_algebra import inner, inner_on_device
from geograd.numerics.separable import along_axes, cosine_transform

_ROLL_OFF = 0.8  # in the level's pixels: near the grid's limit the residual is the model's own error
_OUTLYING_VIEW = 10  # times the median energy
_GOOD_FIT = 0.01  # a view's residual against its signal, which is no fault however well the others fit
_OUTLYING_PIXEL = 5  # times the RMS
_RAMP_KNEE = 1.5  # cosine terms: below it the ramp levels off, so that the lowest frequencies still count
_RING_EXCESS = 3  # by chance, the mean over views can hold this many times one view's share of the energy
_LEAST_COMMON_WEIGHT = 0.02  # the volume's round part shows only in that mean, and must stay fitted
_FEWEST_FOR_RINGS = 9  # views; the mean of fewer is mostly the object


class Trust(NamedTuple):
    """What a weighting has learnt from a residual."""

    views: np.ndarray
    pixels: Array | None  # the square roots of their weights, with the views' and the user's own
    ring_discount: float  # the share that is taken off the pattern common to all views


class Weighting:
    """A symmetric operator on residuals [view, row, column].

    It applies the pixels' weights and a band-pass filter, and leaves out what flux drift (an offset
    per view), rings (a pattern common to all views) and beam hardening can explain. Hardening needs the
    data's `squares`.
    """

    def __init__(
        self, data: Array, squares: Array | None, weights: Array | None, across_rows: bool, trust: Trust | None = None
    ) -> None:
        self.data = data
        self._squares = squares
        self._given = weights
        rows, cols = data.shape[1:]
        self._filters = [like(_filter(rows, across_rows), data), like(_filter(cols, not across_rows), data)]
        self._follow(trust or Trust(np.ones(len(data)), weights, 0))

    def __call__(self, residual: Array) -> Array:
        weighted = self._without_hardening(residual)
        if self._squares is None:
            return weighted
        return weighted - self._hardening * inner_on_device(self._hardening, residual)

    def within_views(self, images: Array) -> Array:
        """The part that treats each view alone, which is nearly all of it."""
        return self._spread(along_axes(self._filters, self._gather(images)))

    def energies(self, images: Array) -> np.ndarray:
        """Of each view, as weighted."""
        return to_host((images * self.within_views(images)).sum(axis=(1, 2))).astype(float)

    def unexplained(self, residual: Array) -> Array:
        """The residual less what beam hardening and flux drift explain."""
        if self._squares is not None:
            residual = residual - self._curve * inner(self._hardening, residual)
        return self._without_offsets(residual)

    def adapt(self, unexplained: Array) -> None:
        """Distrust the views, pixels and fixed pattern that stand out in this residual."""
        xp = namespace(unexplained)
        centred = unexplained if self._given is None else unexplained * self._given
        energy = to_host((centred * along_axes(self._filters, centred)).sum(axis=(1, 2))).astype(float)
        if not energy.max() > 0:
            return
        typical = max(float(np.median(energy[energy > 0])), _GOOD_FIT**2 * self.signal / len(energy))
        views = np.minimum(1, _OUTLYING_VIEW * typical / np.maximum(energy, 1e-300))
        squared = centred * centred
        variance = to_host(squared.mean(axis=(1, 2)))
        limit = _OUTLYING_PIXEL**2 * np.maximum(variance, np.median(variance[variance > 0]))
        trust = like(views[:, None, None].astype(np.float32), centred)
        trust = trust / xp.sqrt(1 + squared / like(limit[:, None, None], centred))
        centred = centred * trust
        mean = centred.mean(axis=0, keepdims=True)
        common = len(centred) * inner(mean, along_axes(self._filters, mean))
        rest = inner(centred, along_axes(self._filters, centred)) - common
        # Independent errors would leave the mean over views one view's share of the energy.
        discount = 0.0
        if len(centred) >= _FEWEST_FOR_RINGS:
            expected = _RING_EXCESS * rest / (len(centred) - 1)
            discount = max(1 - max(expected / max(common, 1e-300), _LEAST_COMMON_WEIGHT), 0)
        self._follow(Trust(views, trust if self._given is None else trust * self._given, discount))

    def _follow(self, trust: Trust) -> None:
        xp = namespace(self.data)
        self.trust = trust
        count, weights = len(self.data), trust.pixels
        discounts = np.full(count, trust.ring_discount / count, np.float32)
        self._discounts = like(discounts, self.data) if trust.ring_discount else None
        self._weights = like(np.ones((count, 1, 1), np.float32), self.data) if weights is None else weights
        squared = xp.broadcast_to(self._weights * self._weights, self.data.shape)
        self._shares = squared / xp.maximum(squared.sum(axis=(1, 2), keepdims=True), 1e-30)
        # Rings are discounted in the residual alone: most of the signal is common to all views too.
        self.signal = max(inner(self.data, self.within_views(self.data)), 1e-300)
        if self._squares is None:
            return
        # Hardening is the data's square, less the part that only rescales them, at unit length.
        weighted = self._without_hardening(self.data)
        energy = max(inner(self.data, weighted), 1e-30)
        curve = self._squares - self.data * (inner(self._squares, weighted) / energy)
        length = inner(curve, self._without_hardening(curve))
        self._curve = curve * (length**-0.5 if length > 1e-6 * energy else 0.0)
        self._hardening = self._without_hardening(self._curve)

    def _without_hardening(self, residual: Array) -> Array:
        filtered = along_axes(self._filters, self._gather(residual))
        if self._discounts is not None:
            filtered -= (self._discounts @ filtered.reshape(len(filtered), -1)).reshape(filtered.shape[1:])
        return self._spread(filtered)

    def _gather(self, residual: Array) -> Array:
        return self._weights * self._without_offsets(residual)

    def _without_offsets(self, residual: Array) -> Array:
        count = len(residual)
        return residual - namespace(residual).matmul(residual.reshape(count, 1, -1), self._shares.reshape(count, -1, 1))

    def _spread(self, filtered: Array) -> Array:
        weighted = self._weights * filtered
        return weighted - self._shares * weighted.sum(axis=(1, 2), keepdims=True)


@lru_cache(maxsize=4)
def _filter(count: int, is_ramp: bool) -> np.ndarray:
    """A ramp lies across the axis, since backgrounds and scatter spoil the lowest frequencies."""
    transform = cosine_transform(count)
    index = np.arange(count)
    gain = (np.hypot(index, _RAMP_KNEE) / count) ** is_ramp * np.exp(-((_ROLL_OFF * np.pi * index / count) ** 2))
    return ((transform.T * gain) @ transform).astype(np.float32)
