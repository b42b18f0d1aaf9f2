"""How well a coarse volume, fitted to most of the views, predicts the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.joint.layout import LEAST_WIDTH
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.problem import REFIT_ITERATIONS
from geograd.calibration.subset import Subset, evenly
from geograd.numerics.effect import REGIONS

GOOD_FIT = 0.04  # a relative residual, less noise; a level's own coarseness leaves up to half of this


@dataclass(frozen=True, eq=False)
class Prediction:
    """Squared sizes, as shares of the held-out views' own."""

    errors: np.ndarray  # of each of those views
    noise: float

    @property
    def misfit(self) -> float:
        """The relative error, less a view's own noise and as much again that the volume brings from the others."""
        return float(np.sqrt(max(self.errors.sum() - 2 * self.noise, 0)))

    def exceeds(self, limit: float) -> bool:
        """Or the views are mostly noise. That is known only roughly, so a misfit below it says nothing."""
        return self.noise > 0.5 or self.misfit**2 > max(limit**2, self.noise)


def predict(subset: Subset, parameters: np.ndarray) -> Prediction | None:
    """None with too few views."""
    model = JointModel(replace(subset, degree=1, known=None))  # linear splines are cheap, and good enough here
    layout = model.layout(parameters)
    factor = max(layout.width / LEAST_WIDTH, 1)
    layout = layout.with_support(factor)
    chosen = evenly(model.subset.usable, 3 * LEAST_WIDTH * model.unknowns.orbit.turns)
    if len(chosen) < REGIONS:
        return None
    fitted, held_out = (
        model.problem(layout, factor, views) for views in (np.delete(chosen, np.s_[1::4]), chosen[1::4])
    )
    model.fit_volume(fitted, REFIT_ITERATIONS)
    level = held_out.measurement
    residual = level.project(fitted.volume, model.unknowns.zeros()) - level.data
    errors = level.weighting.energies(level.weighting.unexplained(residual)) / level.weighting.signal
    return Prediction(errors, model.noise_share(level) ** 2)
