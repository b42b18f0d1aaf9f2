"""The sharpness of geometries that may be far apart, each against its own control geometry."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from geograd.calibration.autofocus.pyramid import FIRST_ROIS, AutofocusModel
from geograd.calibration.autofocus.sharpness import Measure, control_geometry
from geograd.numerics.effect import Effect


class Rating:
    """`moments` has, for each band, those of the geometry and of its control."""

    def __init__(self, model: AutofocusModel, parameters: np.ndarray) -> None:
        self.parameters = parameters
        views = model.views(parameters)
        self.moments = []
        for binning in model.coarse_binnings:
            band = model.band(binning, views)
            probe = model.survey(band, views, FIRST_ROIS[False])
            control = control_geometry(views, model.unknowns.orbit, band)
            self.moments.append(np.array([probe.moments(views), probe.moments(control)]))

    @property
    def finest(self) -> Effect:
        """By how much it is sharper than its control in the finest band."""
        return _gain(self.moments[-1], self.moments[-1])


def on_one_scale(ratings: Sequence[Rating]) -> list[Effect]:
    """By how much each is sharper than its control, over all bands.

    Bands count by the square root of their ROIs, since a coarse one has too few to say much.
    """
    sizes, variances = np.zeros((2, len(ratings)))
    for band in zip(*(rating.moments[::-1] for rating in ratings), strict=False):  # those that all have
        sharpest = max(band, key=lambda pair: pair[0, 2].mean())
        weight = np.sqrt(np.median([pair.shape[-1] for pair in band]) / FIRST_ROIS[False])
        for index, pair in enumerate(band):
            gain = _gain(pair, sharpest)
            sizes[index] += weight * gain.size
            variances[index] += (weight * gain.error) ** 2
    return list(map(Effect, sizes, np.sqrt(variances)))


def _gain(pair: np.ndarray, reference: np.ndarray) -> Effect:
    """Over the control, with whichever sign of the skew gives more."""
    scores = [Measure.suited_to(reference[0], sign).scores(pair) for sign in (-1, 1)]
    return Effect.mean(max((own - other for own, other in scores), key=np.mean))
