"""Matching each view's rays in the plane of the orbit with their conjugates, which lie in the views opposite.

The two are the same ray, so beam hardening changes both alike. A view's conjugates are spread over twice the fan's
angle, which ties even a slow drift to the rest of the turn.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from geograd.calibration.consistency.view_pairs.matches import LEAST_SHARE, Matches
from geograd.calibration.consistency.view_pairs.sides import HALF_STRIP
from geograd.geometry import Views
from geograd.geometry.orbit import dot, unit
from geograd.geometry.views import centred, locate
from geograd.numerics.effect import REGIONS
from geograd.preprocessing.reading import Images

# In pixels of the strip. The filters act after the rays are paired: an edge is magnified differently from either side,
# so a filter on the detector would move it differently too.
_SMOOTHING, _BACKGROUND = 1.0, 3.0
_NOISE_WINDOW = (9, 3, 9)  # views, rows and columns; over fewer views, a view that is off would lose its weight
_SHARE_WINDOW = (3, 15)  # views and columns
_MOST_PER_VIEW = 150  # matches, which keeps the cost linear in the views


def match_conjugates(
    strip: Images, views: Views, usable: np.ndarray, axis: np.ndarray, foot: np.ndarray, pixel: float
) -> tuple[Matches, float]:
    """And the two sides' correlation. `views` have the strip's pixels, which are `pixel` wide at the `axis`."""
    outward = views.source[usable] - foot
    outward -= np.outer(dot(outward, axis), axis)
    azimuth = np.arctan2(outward @ np.cross(axis, outward[0]), outward @ outward[0]) % (2 * np.pi)
    order = np.argsort(azimuth)
    numbers, azimuth, outward = usable[order], azimuth[order], outward[order]

    # Each ray is named by its distance from the axis, which its conjugate has with the other sign.
    radius = np.linalg.norm(outward, axis=1, keepdims=True)
    distances = pixel * centred(2 * int(min(views.cols / 2, 0.9 * radius.min() / pixel)))
    fan = np.arcsin(distances / radius)
    outward = unit(outward)[:, None]
    normals = np.cos(fan)[..., None] * np.cross(axis, outward) + np.sin(fan)[..., None] * outward
    points = foot + distances[:, None] * normals
    own, is_valid = _sampled(strip, views, numbers, points, pixel * axis)
    opposite = (azimuth[:, None] + np.pi - 2 * fan) % (2 * np.pi)
    between = np.interp(opposite, np.append(azimuth, 2 * np.pi), np.arange(len(numbers) + 1))

    def mirrored(stack: np.ndarray, step: int) -> np.ndarray:
        return np.take_along_axis(stack[..., ::-1], ((between.astype(int) + step) % len(stack))[:, None], 0)

    before = mirrored(own, 0)
    conjugate = before + (between % 1).astype(np.float32)[:, None] * (mirrored(own, 1) - before)
    gradients, energies, products = _normal_equations(
        own, conjugate, is_valid & mirrored(is_valid, 0) & mirrored(is_valid, 1)
    )

    # A match is a run of columns whose conjugates lie nearest to one view.
    partners = np.round(between).astype(int) % len(numbers)
    starts = np.flatnonzero(np.diff(partners, axis=1, prepend=-1))

    def summed(by_column: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_column.reshape(-1, *by_column.shape[2:]), starts).astype(float)

    sizes, ways = np.linalg.eigh(summed(energies))
    common, total = (
        np.einsum("nik,nij,njk->nk", ways, summed(ndimage.uniform_filter(each, (*_SHARE_WINDOW, 1, 1))), ways)
        for each in (products, energies)
    )
    shares = common / (total + 1e-30)
    offsets = -np.einsum("nik,ni->nk", ways, summed(gradients)) / np.maximum(sizes * shares, 1e-30)
    weights = (sizes * shares**2 * (shares > LEAST_SHARE)).ravel()
    kept = np.argsort(-weights, kind="stable")[: min(_MOST_PER_VIEW * len(numbers), np.sum(weights > 1e-6))]
    run, way = np.divmod(kept, 2)
    places = (summed(points) / summed(np.ones(partners.shape))[:, None])[run]
    matches = Matches(
        numbers[np.column_stack([starts // len(distances), partners.ravel()[starts]])[run]],
        places,
        pixel * (ways[run, 0, way, None] * unit(summed(normals))[run] + ways[run, 1, way, None] * axis),
        offsets[run, way],
        weights[kept],
        (2 * REGIONS * np.linalg.norm(places - foot, axis=1) / distances[-1]).astype(int) % REGIONS,
    )
    share = products[..., 0, 0].sum() / (energies[..., 0, 0].sum() + 1e-30)
    return matches, float(share / (2 - share))


def _sampled(
    strip: Images, views: Views, numbers: np.ndarray, points: np.ndarray, up: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(views, rows, columns) values at the `points` and at steps `up` from them, and whether they were measured."""
    matrices = views.matrices()[numbers, None]
    last = np.array([views.cols, views.rows]) - 1
    level = locate(matrices, points)
    steps = centred(min(2 * HALF_STRIP + 1, views.rows))[:, None, None]
    rise = locate(matrices, points + up) - level
    values = np.zeros((len(numbers), len(steps), points.shape[1]), np.float32)
    is_valid = np.zeros(values.shape, bool)
    for index, number in enumerate(numbers):
        places = (level[index] + last / 2 + steps * rise[index]) * (last > 0)
        at = places[..., 1], places[..., 0]
        values[index] = ndimage.map_coordinates(strip.values[number], at, order=1, mode="nearest")
        is_valid[index] = ((places >= 0) & (places <= last)).all(axis=-1)
        if strip.weights is not None:
            is_valid[index] &= ndimage.map_coordinates(1.0 * (strip.weights[number] == 0), at, order=1) == 0
    return values, ndimage.minimum_filter(is_valid, (1, 3, 7))


def _normal_equations(own: np.ndarray, conjugate: np.ndarray, is_valid: np.ndarray) -> list[np.ndarray]:
    """Of a shift in column and row between the two, for each view and column.

    They are the gradient, the squares of the mean slopes, and the products of the two sides' own slopes. Noise adds to
    the squares but not to the products.
    """
    sides = ndimage.gaussian_filter(np.array([own, conjugate]), _SMOOTHING, axes=(2, 3), mode="nearest", truncate=3)
    sides -= ndimage.gaussian_filter1d(sides, _BACKGROUND, mode="nearest", truncate=3)
    residuals = sides[0] - sides[1]
    variance = ndimage.uniform_filter(residuals**2, _NOISE_WINDOW)
    weights = is_valid / (np.abs(variance) + np.float32(np.median(variance[is_valid]) if is_valid.any() else 0) + 1e-14)
    down = np.gradient(sides, axis=2) if sides.shape[2] > 1 else 0 * sides
    near, far = np.stack([np.gradient(sides, axis=3), down], axis=1)
    mean = (near + far) / 2
    weighted = mean * weights
    return [
        np.einsum("ivrc,vrc->vci", weighted, residuals),
        np.einsum("ivrc,jvrc->vcij", weighted, mean),
        np.einsum("ivrc,jvrc->vcij", near * weights, far),
    ]
