"""The instrument, in geograd's own terms: its orbit, its faults and its noise."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.spatial.transform import Rotation

from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.misalignments import KINDS, misalign

_SOURCE_DISTANCE = 3  # from the axis, in widths of the field of view: a fan of 19°, as in a laboratory scanner
# The realistic beam:
_SPECTRUM = ((0.35, 1.6), (0.4, 0.85), (0.25, 0.4))  # each energy's share, and its attenuation against the mean
_FOCAL_BLUR = 0.6  # pixels
_SCATTER = 0.06  # of the photons that interact once
_FLICKER = 0.004  # of the flux, from view to view
_LAG = 0.025  # of the view before
_RINGS = 0.003  # of a pixel's gain, that the flat field misses


def circular_scan(shape: tuple[int, int, int], cone: bool = True, arc: float = 2 * np.pi) -> tuple[Views, Grid]:
    """(views, rows, columns) about z, with pixels of length one at the axis, and the grid that they see."""
    count, rows, cols = shape
    distance = _SOURCE_DISTANCE * cols
    first = (0, -distance, 0) if cone else (0, -1, 0)
    frame = np.array([first, (0, distance * cone, 0), (1 + cone, 0, 0), (0, 0, 1 + cone)], float)
    turns = Rotation.from_euler("z", arc * np.arange(count)[:, None] / count).as_matrix()
    grid = Grid((rows, cols, cols) if rows > 1 else (cols, cols))
    return Views(frame @ turns.transpose(0, 2, 1), rows, cols, cone), grid


def misaligned(views: Views, **values: ArrayLike) -> Views:
    """`views` under built-in parameters, each shared or per view."""
    spread: Mapping[str, np.ndarray] = {
        name: np.broadcast_to(
            np.reshape(value, (-1, len(KINDS[name].components))), (len(views), len(KINDS[name].components))
        )
        for name, value in values.items()
    }
    return misalign(views, Orbit.of(views), spread)


def with_noise(projections: np.ndarray, rng: np.random.Generator, photons: float = 1e5) -> np.ndarray:
    """Line integrals as Poisson counts give them, with `photons` per pixel in air."""
    noisy = np.empty_like(projections)
    for image, clean in zip(noisy, projections, strict=True):
        image[...] = np.log(photons / np.maximum(rng.poisson(photons * np.exp(-clean)), 1))
    return noisy


def in_realistic_beam(projections: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Line integrals [view, row, column] as a laboratory's tube and panel would give them, before counting noise."""
    _, rows, cols = projections.shape
    gains = np.exp(rng.normal(0, _RINGS, (rows, cols)))
    measured = np.empty_like(projections)
    afterglow = None
    for image, depth in zip(measured, projections, strict=True):
        primary = gaussian_filter(sum(share * np.exp(-depth * factor) for share, factor in _SPECTRUM), _FOCAL_BLUR)
        scattered = uniform_filter(uniform_filter(primary * depth, cols // 3 + 1), cols // 3 + 1)
        beam = (primary + _SCATTER * scattered) * np.exp(rng.normal(0, _FLICKER))
        afterglow = beam if afterglow is None else beam + _LAG * (afterglow - beam)
        image[...] = -np.log(afterglow * gains)
    return measured
