"""Comparing the detail of two volumes on one grid: at every shift, and to second order about none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from geograd.geometry import Grid
from geograd.numerics.effect import REGIONS

_TILE = 6  # voxels along each side
_AS_HIGH = 0.9  # of the highest correlation, which a nearer shift needs to be taken instead
_LEAST_OVERLAP = 0.3  # of the voxels that overlap with no shift
_LEAST_MISFIT = 0.02  # of a tile's energy, which the two volumes' own artefacts leave


@dataclass(frozen=True, eq=False)
class Comparison:
    """In the pose of the second volume: a shift in pixels, and a turn in pixels at the `reach` from the `centre`."""

    gradients: np.ndarray  # (regions, 6)
    hessian: np.ndarray
    correlation: float
    telling: np.ndarray  # the place of the tiles that hold the pose most firmly


def best_shift(volumes: list[np.ndarray], masks: list[np.ndarray], reach: np.ndarray) -> np.ndarray:
    """Whole voxels by which to move the second volume, in the array's order, by normalized correlation."""
    shape = [fft.next_fast_len(int(count), True) for count in volumes[0].shape + reach]
    first, second = (
        [fft.rfftn(mask * volume.astype(float) ** power, shape) for power in range(3)]
        for volume, mask in zip(volumes, masks, strict=True)
    )
    shifts = np.stack(np.meshgrid(*(np.arange(-most, most + 1) for most in reach), indexing="ij"), axis=-1)
    shifts = shifts.reshape(-1, 3)
    overlap, products, own, theirs = (
        fft.irfftn(first[one] * second[other].conj(), shape)[tuple(shifts.T)]
        for one, other in ((0, 0), (1, 1), (2, 0), (0, 2))
    )
    # The floor keeps an overlap of nothing but air from matching by chance.
    energy = np.sqrt(np.abs(own * theirs))
    scores = products / (energy + 0.1 * energy.max() + 1e-300) * (overlap > _LEAST_OVERLAP * overlap[len(shifts) // 2])
    # An object that is alike all along the axis matches at any height, and must then stay where it is.
    good = shifts[scores >= min(_AS_HIGH * scores.max(), scores.max())]
    return good[np.argmin(np.linalg.norm(good, axis=1))]


def compare(first: np.ndarray, second: np.ndarray, grid: Grid, centre: np.ndarray, reach: float) -> Comparison:
    """Each has a volume's detail and its slopes per pixel, and is zero where the two have no voxels in common."""
    starts = [np.arange(0, count, _TILE) for count in grid.shape]

    def by_tile(values: np.ndarray) -> np.ndarray:
        for axis, own in enumerate(starts):
            values = np.add.reduceat(values, own, axis)
        return values.ravel().astype(float)

    (one, *near), (other, *far) = first, second
    own, theirs, products = by_tile(one * one), by_tile(other * other), by_tile(one * other)
    correlations = products / np.sqrt(own * theirs + 1e-300)
    gains = np.sqrt(own / (theirs + 1e-300))
    counts = np.maximum(by_tile(1.0 * (one != 0)), 1)
    variances = own * (2 - 2 * correlations + _LEAST_MISFIT) / counts
    likeness = np.maximum(correlations, 0) ** 2
    # Faint tiles, as of the air, show only artefacts, however well those agree.
    usual = np.average(variances, weights=likeness * np.sqrt(own) + 1e-300)
    weights = likeness / (variances + usual + 1e-300)

    # Each volume gives the slopes with its own noise, which drops out of their product.
    curvatures = np.array([[by_tile(a * b) for b in far] for a in near]) * gains * weights
    gradients = [
        by_tile(a * one) + gains * (by_tile(b * one) - by_tile(a * other)) - gains**2 * by_tile(b * other)
        for a, b in zip(near, far, strict=True)
    ]
    lines = [grid.coordinates(axis).reshape(-1, *[1] * axis) for axis in range(3)]
    strength = near[0] ** 2 + near[1] ** 2 + near[2] ** 2
    places = np.column_stack(
        [by_tile(strength * (line - at).astype("f4")) for line, at in zip(lines, centre, strict=True)]
    )
    places /= by_tile(strength)[:, None] + 1e-300
    # (tiles, 6, 3): how each part of the pose moves a tile.
    moves = np.concatenate([np.tile(np.eye(3), (len(places), 1, 1)), np.cross(np.eye(3), places[:, None] / reach)], 1)
    hessian = np.einsum("tai,ijt,tbj->ab", moves, curvatures, moves)
    sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)

    firmness = np.maximum(np.trace(curvatures), 0) + 1e-300
    region = np.minimum(REGIONS * (np.cumsum(firmness) - firmness / 2) / firmness.sum(), REGIONS - 1).astype(int)
    by_region = (region == np.unique(region)[:, None]) @ np.einsum("tai,it->ta", moves, gradients * weights / 2)
    correlation = np.sum(products * gains) / (own.sum() + 1e-300)
    layers = firmness.reshape([len(each) for each in starts])
    best = [np.argmax(layers.sum(axis=tuple({0, 1, 2} - {axis}))) for axis in (2, 1, 0)]
    telling = grid.origin + np.minimum((np.array(best) + 0.5) * _TILE, np.array(grid.shape[::-1]) - 1) * grid.spacing
    return Comparison(by_region, axes * np.maximum(sizes, 0) @ axes.T, float(correlation), telling)
