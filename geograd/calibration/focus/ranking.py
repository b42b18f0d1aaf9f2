"""Comparing geometries that may be far apart, by their sharpness against a decoy's in each band."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.sharpness import Measure, decoy, significance

_CELLS = 300  # per band, at most


class Rating:
    """`moments` has, for each band, those of the point and of its decoy."""

    def __init__(self, model: FocusModel, point: np.ndarray) -> None:
        views = model.views(point)
        self.moments = []
        for binning in model.coarse_binnings:
            band = model.band(binning, views)
            probe = model.probe_sample(band, views, min(_CELLS, model.cell_count))
            self.moments.append(np.array([probe.moments(v) for v in (views, decoy(views, model.unknowns.orbit, band))]))

    @property
    def clarity(self) -> float:
        """By how many standard errors it is sharper than its decoy in the finest band."""
        return significance(_gains(self.moments[-1], self.moments[-1]))


def compare(ratings: Sequence[Rating]) -> tuple[np.ndarray, np.ndarray]:
    """By how much each is sharper than its decoy, on one scale for all, and the standard error of that.

    Bands count by the square root of their cells, since a coarse one has too few to say much.
    """
    total = np.zeros(len(ratings))
    variance = np.zeros(len(ratings))
    for band in zip(*(rating.moments[::-1] for rating in ratings), strict=False):  # those that all have
        sharpest = max(band, key=lambda pair: pair[0, 2].mean())
        weight = np.sqrt(np.median([pair.shape[-1] for pair in band]) / _CELLS)
        for index, pair in enumerate(band):
            gains = weight * _gains(pair, sharpest)
            total[index] += gains.mean()
            variance[index] += gains.var() / len(gains)
    return total, np.sqrt(variance)


def _gains(pair: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Of each cell over the decoy, with whichever sign of the skew gives more."""
    scores = [Measure.suited_to(reference[0], sign).scores(pair) for sign in (-1, 1)]
    return max((own - other for own, other in scores), key=np.mean)
