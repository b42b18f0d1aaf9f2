"""How well a coarse volume, fitted to most of the views, predicts the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geograd.arrays import like, namespace, to_host
from geograd.calibration.focus.sharpness import significance
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.model import JointModel
from geograd.numerics.linear_algebra import inner
from geograd.preprocessing.normalization import pixel_noise

_WIDTH = 20  # pixels of the level
_ITERATIONS = 10
_FEWEST_VIEWS = 16  # of which every fourth is held out
_NOISE_VIEWS = 8  # in which the noise is measured
_NOISE_IN_PREDICTION = 2  # times a view's own, since the volume brings the other views' noise with it


@dataclass(frozen=True, eq=False)
class Prediction:
    """Squared sizes, as shares of the held-out views' own."""

    errors: np.ndarray  # of each of those views
    noise: float

    @property
    def misfit(self) -> float:
        """The relative error, less what noise explains, which is no fault of the geometry."""
        return float(np.sqrt(max(self.errors.sum() - _NOISE_IN_PREDICTION * self.noise, 0)))

    def exceeds(self, limit: float) -> bool:
        """The noise is known only roughly, so a misfit below it says nothing."""
        return self.misfit**2 > max(limit**2, self.noise)


def predict(model: JointModel, point: np.ndarray, others: tuple[np.ndarray, ...] = ()) -> list[Prediction]:
    """For `point`, and for `others` near it on the same grid. There are none with too few views, or a known volume."""
    layout = model.layout(point)
    factor = max(layout.schedule.width / _WIDTH, 1)
    layout = layout.with_support(factor)
    chosen = layout.schedule.views(factor / 2, every_view=False)
    if model.known is not None or len(chosen) < _FEWEST_VIEWS:
        return []
    empty, held_out = (
        model.problem(layout, factor, views, degree=1) for views in (np.delete(chosen, np.s_[1::4]), chosen[1::4])
    )
    noise = noise_share(model, held_out.measurement) ** 2
    predictions = []
    for each in (point, *others):
        fitted = model.about(empty, each)
        model.fit_volume(fitted, _ITERATIONS)
        level = model.about(held_out, each).measurement
        residual = level.project(fitted.volume, model.unknowns.zeros()) - level.data
        errors = to_host((residual * level.weigh(residual)).sum(axis=(1, 2))) / level.weighting.signal
        predictions.append(Prediction(errors, noise))
    return predictions


def prediction_lead(model: JointModel, point: np.ndarray, rival: np.ndarray) -> float | None:
    """By how many standard errors `point` predicts the held-out views better, if there are any."""
    predictions = predict(model, point, (rival,))
    return significance(predictions[1].errors - predictions[0].errors) if predictions else None


def noise_share(model: JointModel, level: Level) -> float:
    """The relative residual that independent noise, as strong as the images show, leaves at this level."""
    images = model.radiographs.images
    chosen = level.sampling.chosen
    sample = images.values[chosen[:: 1 + len(chosen) // _NOISE_VIEWS]]
    noise = pixel_noise(sample) * np.random.default_rng(0).standard_normal(sample.shape, np.float32)
    sampling = replace(level.sampling, chosen=np.arange(len(sample)))
    blurred = like(sampling.resample(replace(images, values=noise, weights=None))[0], level.data)
    tiled = namespace(blurred).concatenate([blurred] * -(-len(chosen) // len(sample)))[: len(chosen)]
    return level.relative(0.5 * inner(tiled, level.weighting.within_views(tiled)))
