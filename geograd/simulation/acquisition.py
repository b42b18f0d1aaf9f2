"""The instrument, in geograd's own terms: its orbit, its faults and its noise."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.misalignments import KINDS, misalign

_SOURCE_DISTANCE = 3  # from the axis, in widths of the field of view: a fan of 19°, as in a laboratory scanner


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
