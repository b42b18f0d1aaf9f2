"""Aligning profiles along the axis, which look alike in all views."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates

FEWEST_SLICES = 16
_SAMPLES = 200  # finer detail in a profile is mostly noise
_BACKGROUND = 5  # times the finest detail's width. What is broader may be the beam's own drift
_LEAST_OVERLAP = 0.5  # of a profile
_ALIKE = 0.5  # the correlation that nine views in ten must reach; an even rod, or a cone beam, falls short
_CHANCE = 5.5  # over the root of the samples: what the correlation of noise stays below, in Fisher's scale
_ITERATIONS = 3


@dataclass(frozen=True, eq=False)
class Profiles:
    """The last two are (views, slices), over all the slices that any view shows, and zero where a view does not."""

    shifts: np.ndarray  # the sample of each view at which the first slice lies
    residuals: np.ndarray  # from the mean of the other views
    slopes: np.ndarray  # of that mean

    @classmethod
    def align(cls, profiles: np.ndarray) -> Profiles | None:
        """None unless they are alike. Neighbours in (views, samples) `profiles` should show much the same slices."""
        width = max(profiles.shape[1] / _SAMPLES, 1)
        detail = gaussian_filter1d(profiles.astype(float), width, order=1, mode="nearest")
        detail -= gaussian_filter1d(detail, _BACKGROUND * width)
        margin = int(width + 1)
        detail = detail[:, margin:-margin]
        shifts = _chained(detail).astype(float)
        shifts -= shifts.max()
        slices = np.arange(detail.shape[1] - int(shifts.min()))
        for _ in range(_ITERATIONS):
            places = slices + shifts[:, None]
            own = np.array(
                [map_coordinates(*each, mode="nearest") for each in zip(detail, places[:, None], strict=True)]
            )
            is_shown = (places >= 0) & (places <= detail.shape[1] - 1)
            own *= is_shown
            others = is_shown.sum(axis=0) - is_shown
            mean = (own.sum(axis=0) - own) / np.maximum(others, 1)
            is_shown &= (np.roll(others, 1, 1) > 0) & (np.roll(others, -1, 1) > 0)
            residuals, slopes = (own - mean) * is_shown, np.gradient(mean, axis=1) * is_shown
            aligned = cls(shifts + margin, residuals, slopes)
            steps = np.sum(residuals * slopes, axis=1) / (np.sum(slopes**2, axis=1) + 1e-300)
            shifts = shifts - np.clip(steps, -width, width)
        energy = np.sum(own**2 * is_shown, axis=1) * np.sum(mean**2 * is_shown, axis=1)
        likeness = np.sum(own * mean * is_shown, axis=1) / np.sqrt(energy + 1e-300)
        # The best of many shifts makes short profiles alike by chance.
        chance = np.tanh(_CHANCE * np.sqrt(width / detail.shape[1]))
        return aligned if np.percentile(likeness, 10) > _ALIKE and np.median(likeness) > chance else None


def _chained(detail: np.ndarray) -> np.ndarray:
    """Whole shifts. From the middle outwards, each profile is matched with the mean of those before it."""
    from scipy.signal import fftconvolve  # slow to load, and most scans do without it

    views, count = detail.shape
    total, seen = np.zeros((2, 3 * count))
    starts = np.full(views, count)
    for number, view in enumerate(np.argsort(np.abs(np.arange(views) - views // 2), kind="stable")):
        if number:
            mean, is_seen, line = total / np.maximum(seen, 1), seen > 0, detail[view, ::-1]
            kernels = np.array([line, line**2, np.ones(count), np.ones(count)])
            products, own, theirs, overlap = fftconvolve(
                np.array([mean, is_seen, mean**2, is_seen]), kernels, "valid", 1
            )
            # The correlation, by how far it is beyond chance.
            scores = products * np.sqrt(
                np.abs(overlap) / (np.abs(own * theirs) + 1e-9 * np.abs(own * theirs).max() + 1e-300)
            )
            starts[view] = np.argmax(np.where(overlap > _LEAST_OVERLAP * count, scores, -np.inf))
        total[starts[view] : starts[view] + count] += detail[view]
        seen[starts[view] : starts[view] + count] += 1
    return -starts
