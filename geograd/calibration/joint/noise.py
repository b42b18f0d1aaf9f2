"""How much of a level's residual the images' noise accounts for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geograd.arrays import namespace
from geograd.backends import Backend
from geograd.calibration.joint.sampling import Sampling
from geograd.calibration.joint.weighting import Weighting
from geograd.calibration.subset import evenly
from geograd.numerics.linear_algebra import inner
from geograd.preprocessing.normalization import NOISE_VIEWS, pixel_noise
from geograd.preprocessing.reading import Images


def noise_share(images: Images, sampling: Sampling, weighting: Weighting, backend: Backend) -> float:
    """The relative residual that independent noise, as strong as the images show, leaves after this `sampling`."""
    chosen = sampling.chosen
    some = images.values[evenly(chosen, NOISE_VIEWS)]
    noise = pixel_noise(some) * np.random.default_rng(0).standard_normal(some.shape, np.float32)
    of_noise = replace(sampling, chosen=np.arange(len(some)))
    blurred = of_noise.resample(replace(images, values=noise, weights=None), backend)[0]
    tiled = namespace(blurred).tile(blurred, (-(-len(chosen) // len(some)), 1, 1))[: len(chosen)]
    return float(np.sqrt(max(inner(tiled, weighting.within_views(tiled)), 0) / weighting.signal))
