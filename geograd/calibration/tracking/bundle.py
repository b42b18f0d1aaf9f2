"""Bundle adjustment: the geometry θ and the features' positions X that best explain their tracks.

With q the places at which features were seen and P_v(θ) a view's projection, it minimizes

    Σ_sightings log(1 + |q - P_v(θ) X|² / c²)

by reweighted Gauss-Newton steps (Triggs et al., Bundle Adjustment: A Modern Synthesis, 2000).
The views' angles are held: tracks slide along an outline, and would draw them together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.landmarks import Landmarks
from geograd.calibration.subset import Subset
from geograd.calibration.tracking.coarse_alignment import Sequence
from geograd.calibration.tracking.patches import Tracks
from geograd.numerics.effect import regions

FEWEST_TRACKS = 3  # in every view, so that one false match is outvoted
_LARGEST_MISS = 0.6  # pixels of the images that are tracked; chance matches in noise miss by over one
_ITERATIONS = 12
_OUTLYING = 2.0  # times the median miss, at which a sighting has half its weight
_LEAST_MISS = 0.02  # pixels that interpolation leaves


@dataclass(frozen=True, eq=False)
class Bundle:
    parameters: np.ndarray
    noise: np.ndarray  # the square root of their covariance
    landmarks: Landmarks
    binning: float  # of the images that were tracked
    is_rigid: bool  # whether features that keep their places were followed through every view


def adjust_bundle(subset: Subset, parameters: np.ndarray, sequence: Sequence, tracks: Tracks) -> Bundle:
    unknowns = subset.unknowns
    width = np.where(unknowns.is_view_angle, 1e-3, unknowns.prior_width())
    count = int(tracks.features.max()) + 1
    positions = np.tile(unknowns.centre, (count, 1))
    no_derivatives = np.zeros(0), np.zeros(0)
    sightings = sequence.numbers[tracks.views], tracks.features
    landmarks = Landmarks(positions, regions(count), *sightings, *no_derivatives, sequence.layout.detector)
    for iteration in range(_ITERATIONS + 1):
        misses = landmarks.places(unknowns.nominal.with_vectors(unknowns.posed(parameters))) - tracks.places
        distances = np.linalg.norm(misses, axis=1)
        noise = max(float(np.median(distances)), _LEAST_MISS)
        weights = 1 / (noise**2 + (distances / _OUTLYING) ** 2) if iteration > 1 else np.ones(len(misses))
        # A track drifts as a whole, so the regions are made of whole tracks, by where they lie.
        rank = np.argsort(np.argsort(landmarks.positions @ unknowns.orbit.axis))
        derivatives = {"gradients": weights[:, None] * misses, "hessians": weights[:, None, None] * np.eye(2)}
        landmarks = replace(landmarks, regions=regions(count)[rank], **derivatives)
        expansion = landmarks.expand(unknowns, parameters)
        if iteration == _ITERATIONS:
            break
        # The features must find their places first.
        step = (
            expansion.step_from(parameters, width) if iteration else expansion.steps(0 * parameters + 1e-6).sum(axis=0)
        )
        parameters = parameters + step[: unknowns.size]
        landmarks = landmarks.moved(step, unknowns)

    is_everywhere = np.bincount(tracks.views, minlength=len(sequence.numbers)).min() >= FEWEST_TRACKS
    is_rigid = bool(is_everywhere) and noise < _LARGEST_MISS
    return Bundle(parameters, expansion.covariance_root(width), landmarks, sequence.layout.binning, is_rigid)
