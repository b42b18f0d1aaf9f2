"""Scans of many small grains, of which nothing is left in a coarse image."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from small_scans import SmallScan

from geograd.simulation import circular_scan, misaligned

_SIGMA = 1.2  # of a grain, in pixels
_MARGIN = 4


@dataclass
class Grains:
    centres: np.ndarray


def grain_images(views, centres):
    """Each grain is a Gaussian, spread onto a grid of half pixels and then blurred."""
    shape = np.array([views.rows, views.cols]) + 2 * _MARGIN
    images = np.zeros((len(views), *2 * shape))
    for view, image in enumerate(images):
        places = 2 * (views[view : view + 1].locate(centres)[0, :, ::-1] + (shape - 1) / 2)
        places = places[((places >= 0) & (places < 2 * shape - 1)).all(axis=1)]
        corner = places.astype(int)
        for step in ((0, 0), (0, 1), (1, 0), (1, 1)):
            np.add.at(image, tuple((corner + step).T), np.prod(1 - np.abs(places - corner - step), axis=1))
    blurred = gaussian_filter(images, 2 * _SIGMA, axes=(1, 2), truncate=3)[:, ::2, ::2]
    return blurred[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].astype(np.float32)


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
    centres = rng.uniform(-half, half, (round(np.prod(np.maximum(2 * half, 4)) / 400), 3))
    stack = sign * grain_images(actual, centres)
    drift = gaussian_filter(rng.normal(size=stack.shape), (10, 10, shape[2] / 8), mode="wrap")
    stack = stack / stack.std() + 0.5 * drift / drift.std() + rng.normal(0, 0.1, stack.shape) + 20
    seen = centres[(np.abs(centres) < 0.35 * np.array([shape[2], shape[2], max(shape[1], 1)])).all(axis=1)]
    return SmallScan(stack.astype(np.float32), views, actual, grid, Grains(seen[:100]), truth)
