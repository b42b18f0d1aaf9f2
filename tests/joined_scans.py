"""Small simulated scans of one object on several circles."""

import numpy as np
from small_scans import SmallScan

from geograd import Grid
from geograd.simulation import Phantom, circular_scan, misaligned, with_noise


def joined_scan(heights=(-8, 8), shape=(40, 24, 32), cone=True, turns=1, offsets=None, seed=3, photons=1e5, **truth):
    """And each view's circle. A true value is one for all, or a list with one for each circle."""
    rng, (one, grid) = np.random.default_rng(seed), circular_scan(shape, cone, 2 * np.pi * turns)
    circles = [one.translated(np.array([0, 0, height])) for height in heights]
    if offsets is not None:
        circles = [each.with_images_shifted(np.array([[by, 0]])) for each, by in zip(circles, offsets, strict=True)]
    labels = np.repeat(np.arange(len(circles)), len(one))
    truth = {name: np.array(value)[labels] if isinstance(value, list) else value for name, value in truth.items()}
    views = one.with_vectors(np.concatenate([each.vectors for each in circles]))
    tall = int(np.ptp(heights)) + shape[1]
    wide = shape[2] + 2 * (0 if offsets is None else max(offsets))
    phantom = Phantom.random(rng, (0.34 * wide, 0.28 * wide, 0.44 * tall), 30 * len(circles), planar=shape[1] <= 2)
    grid = Grid((tall, wide, wide)[-grid.ndim :])
    actual = misaligned(views, **truth)
    return SmallScan(with_noise(phantom.scan(actual), rng, photons), views, actual, grid, phantom, truth), labels


def save_each(scan, labels):
    """In the present folder, with one table of all their vectors. It gives the files' names."""
    names = [f"part{number}.npy" for number in np.unique(labels)]
    for number, name in enumerate(names):
        np.save(name, scan.stack[labels == number])
    np.savetxt("vectors.txt", scan.geometry[0]["Vectors"])
    return names
