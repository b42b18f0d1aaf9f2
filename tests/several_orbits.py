"""Geometries of several circular orbits."""

from dataclasses import replace

import numpy as np

from geograd.simulation import circular_scan, misaligned


def orbit(shape=(48, 24, 48), cone=True, *, height=0, offset=0, lift=0, arc=360, start=0, zoom=1):
    """`height` moves source and detector; `offset` and `lift` move the detector, in pixels. Angles are in degrees."""
    views = circular_scan(shape, cone, arc=np.radians(arc))[0]
    if zoom != 1:
        views = views.translated(views.source * (1 / zoom - 1))
    views = views.with_detector(centre=views.centre + offset * views.u + lift * views.v)
    return views.rotated(np.radians([0, 0, start]), np.zeros(3)).translated(np.array([0, 0, height]))


def joined(orbits):
    """The views of all, and the number of each one's orbit."""
    views = replace(orbits[0], vectors=np.concatenate([each.vectors for each in orbits]))
    if views.radius is not None:
        views = replace(views, radius=np.concatenate([each.radius for each in orbits]))
    return views, np.repeat(np.arange(len(orbits)), [len(each) for each in orbits])


def calibrated(views, rng, jitter=0.5):
    """With a shift and a roll of its own, and shaking."""
    flat = views.rows > 1
    shaken = misaligned(
        views,
        detector_roll=rng.normal(0, 0.01) * flat,
        detector_shift=rng.normal(0, jitter, (len(views), 2)) * (1, flat),
    )
    return shaken.translated(rng.normal(0, 1, 3) * (1, 1, flat))
