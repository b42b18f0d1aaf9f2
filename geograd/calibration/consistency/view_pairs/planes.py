"""Matching the planes that pass through the sources of two views.

Such a plane meets either detector in a line. By Grangeat's (1991) formula, the sum along that line of the image's slope
across it depends only on the plane, and so is the same in both views (Aichert et al., IEEE Transactions on Medical
Imaging 34, 2015). The lines are nearly level, so they show mostly how far a view has risen. The formula's weights vary
slowly and are left out, since only the places of the profiles' fine features are used.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from geograd.calibration.consistency.view_pairs.matches import LEAST_SHARE, Matches
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.geometry.views import centred, locate
from geograd.numerics.effect import REGIONS
from geograd.preprocessing.reading import Images
from geograd.projector.rays import project

FEWEST_ROWS = 2 * REGIONS
_APART = np.radians([10, 35, 70, 110, 140])  # near views are the most alike, and distant ones hold a slow drift
_STEEPEST = 0.4  # slope of a line
_SMOOTHING, _BACKGROUND = 1.2, 4.0  # in rows. Beam hardening and scatter change what is broader


def match_planes(bars: Images, views: Views, usable: np.ndarray, orbit: Orbit, is_long: bool) -> Matches:
    """`views` have the pixels of the `bars`. Of an object that `is_long`, only lines from side to side count."""
    azimuth = orbit.azimuth % (2 * np.pi)
    order = usable[np.argsort(azimuth[usable], kind="stable")]
    partners = np.searchsorted(azimuth[order], (azimuth[order, None] + _APART) % (2 * np.pi)) % len(order)
    pairs = np.column_stack([np.repeat(order, len(_APART)), order[partners.ravel()]])
    baselines = unit(np.diff(views.source[pairs], axis=1))
    up = unit(orbit.axis - dot(baselines, orbit.axis)[..., None] * baselines)
    width, height = orbit.pixel_size(views)
    points = orbit.pivots(views).mean(axis=0) + height * centred(views.rows // REGIONS * REGIONS)[:, None] * up

    slopes = ndimage.gaussian_filter1d(bars.values, _SMOOTHING, axis=1, order=1, mode="nearest")
    if bars.weights is not None:
        slopes *= ndimage.minimum_filter1d(bars.weights > 0, 7, axis=1)
    matrices = views.matrices()
    profiles, is_valid = np.zeros((2, *points.shape[:2]), np.float32), np.ones(points.shape[:2], bool)
    for profile, numbers in zip(profiles, pairs.T, strict=True):
        places = locate(matrices[numbers, None], points)
        along = locate(matrices[numbers, None], points + height * baselines) - places
        rises = along[..., 1] / along[..., 0]
        middles = places[..., 1] - rises * places[..., 0]
        is_valid &= np.abs(rises) * height < _STEEPEST * width
        is_valid &= np.abs(middles) + is_long * np.abs(rises) * views.cols / 2 < views.rows / 2 - 2
        profile[:] = _line_sums(slopes, numbers, middles, rises)

    gradients, energies, products, variances = _normal_equations(profiles, is_valid)
    centres = points.reshape(len(pairs), REGIONS, -1, 3).mean(axis=2)
    normals = unit(np.cross(baselines, centres - views.source[pairs[:, :1]]))
    matches = Matches(
        np.repeat(pairs, REGIONS, axis=0),
        centres.reshape(-1, 3),
        (height * dot(normals, up)[..., None] * normals).reshape(-1, 3),
        -gradients / np.maximum(products, 1e-30),
        products**2 / (energies * variances + 1e-60),
        np.tile(np.arange(REGIONS), len(pairs)),
    )
    return matches[products > LEAST_SHARE * energies + 1e-30]


def _line_sums(images: np.ndarray, numbers: np.ndarray, middles: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Over the columns of the images with these `numbers`. The ray tracer takes the images for slices of a volume."""
    slices = np.broadcast_to(centred(len(images))[numbers, None], rises.shape)
    zeros = np.zeros_like(rises)
    rays = np.stack([zeros, middles, slices], axis=-1), np.stack([zeros + 1, rises, zeros], axis=-1)
    return project(images, *rays, basis="linear", grid=Grid(images.shape), device="cpu") / np.hypot(1, rises)


def _normal_equations(profiles: np.ndarray, is_valid: np.ndarray) -> list[np.ndarray]:
    """Of a shift between the two profiles of each pair, region by region; and the variance that it would leave."""
    mask = is_valid.astype(np.float32)
    cover, sums = (ndimage.gaussian_filter1d(each, _BACKGROUND, mode="constant") for each in (mask, profiles * mask))
    profiles = profiles - sums / (cover + 1e-6)
    mask = ndimage.minimum_filter1d(mask, 3, mode="constant")
    near, far = np.gradient(profiles, axis=-1)
    mean, residuals = (near + far) / 2, profiles[0] - profiles[1]
    gradients, energies, products, squares, counts = (
        (each * mask).reshape(len(mask) * REGIONS, -1).sum(axis=1, dtype=float)
        for each in (mean * residuals, mean**2, near * far, residuals**2, 1)
    )
    variances = np.maximum(squares - gradients**2 / (energies + 1e-60), 0) / np.maximum(counts, 1)
    typical = np.median(variances[counts > 1]) if (counts > 1).any() else 0
    return [gradients, energies, products * (counts > 1), variances + typical]
