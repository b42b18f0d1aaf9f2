"""Scans of many small grains, of which nothing is left in a coarse image."""

import numpy as np
from scipy.ndimage import gaussian_filter
from small_scans import SmallScan

from geograd.simulation import circular_scan, misaligned
from geograd.simulation.grains import Grains


def grain_scan(shape=(100, 16, 128), cone=False, turns=0.5, box=(1, 1, 0.12), start=None, sign=1, seed=0, **truth):
    """The grains fill a box with these half sides, in detector widths; by default the sample overfills the view.

    The beam's profile drifts, as it does in a real scan. The arguments are otherwise those of `small_scan`.
    """
    rng = np.random.default_rng(seed)
    views, grid = circular_scan(shape, cone, 2 * np.pi * turns)
    views = views if start is None else start(views)
    truth = {name: value(rng, len(views)) if callable(value) else value for name, value in truth.items()}
    actual = misaligned(views, **truth)
    half = np.multiply(box, shape[2]) * (1, 1, shape[1] > 1)
    grains = Grains.random(rng, half)
    centres = grains.centres
    stack = sign * grains.scan(actual)
    drift = gaussian_filter(rng.normal(size=stack.shape), (10, 10, shape[2] / 8), mode="wrap")
    stack = stack / stack.std() + 0.5 * drift / drift.std() + rng.normal(0, 0.1, stack.shape) + 20
    seen = centres[(np.abs(centres) < 0.35 * np.array([shape[2], shape[2], max(shape[1], 1)])).all(axis=1)]
    return SmallScan(stack.astype(np.float32), views, actual, grid, Grains(seen[:100]), truth)
