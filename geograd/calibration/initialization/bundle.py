"""Bundle adjustment: the unknowns and the features' positions that best explain their tracks."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from geograd.calibration.initialization.neighbours import Sequence
from geograd.calibration.initialization.tracks import Tracks
from geograd.calibration.parameters.proposal import TRACKS, Proposal
from geograd.calibration.parameters.replicates import half_samples, replicate_errors, replicate_spread
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.numerics.linear_algebra import factorize

_ITERATIONS = 12
_OUTLYING = 2.0  # times the median miss, at which a sighting has half its weight
_LEAST_MISS = 0.02  # pixels: no track is trusted beyond this
_COMMON_MISS = 0.08  # pixels by which all of a view's tracks err alike, which their halves cannot show
_DEPTH = 0.25  # of the detector's width: a loose prior on the features, whose depth a short track leaves open
_NUDGE = 1e-3  # pixels, for differences


def adjust_bundle(unknowns: Unknowns, start: np.ndarray, sequence: Sequence, tracks: Tracks) -> tuple[Proposal, float]:
    """The proposal, and the tracks' median miss, by Gauss-Newton steps with Cauchy weights."""
    point = start.copy()
    seen_in = sequence.numbers[tracks.views]
    count = int(tracks.features.max()) + 1
    features = np.zeros((count, 3))  # from the centre, in pixels
    stiffness = np.concatenate(
        [unknowns.prior_width() ** -2.0, np.full(3 * count, (_DEPTH * unknowns.shape[0]) ** -2.0)]
    )
    sightings = np.arange(2 * len(seen_in)).reshape(-1, 2, 1)
    weights = np.ones(len(seen_in))
    noise = 1.0

    def locate(vectors: np.ndarray, positions: np.ndarray) -> np.ndarray:
        matrices = sequence.layout.detector(unknowns.nominal.with_vectors(vectors)).matrices()[seen_in]
        world = unknowns.centre + unknowns.pixel * positions[tracks.features]
        mapped = np.einsum("nij,nj->ni", matrices[..., :3], world) + matrices[..., 3]
        return mapped[:, :2] / mapped[:, 2:]

    def scatter(slopes: list[np.ndarray], owners: np.ndarray, total: int) -> sparse.csr_array:
        """The derivatives in each sighting's owner's few numbers, as columns for all `total` owners."""
        values = np.stack(slopes, axis=-1) / _NUDGE
        rows, columns = np.broadcast_arrays(
            sightings, (len(slopes) * owners[:, None] + np.arange(len(slopes)))[:, None]
        )
        return sparse.csr_array(
            (values.ravel(), (rows.ravel(), columns.ravel())), (rows.shape[0] * 2, total * len(slopes))
        )

    for iteration in range(_ITERATIONS):
        tangents = unknowns.tangents(point)
        places = locate(tangents.vectors, features)
        misses = tracks.places - places
        if iteration > 1:
            distances = np.linalg.norm(misses, axis=1)
            noise = max(float(np.median(distances)), _LEAST_MISS)
            weights = 1 / (1 + (distances / (_OUTLYING * noise)) ** 2)
        by_view = [locate(tangents.vectors + _NUDGE * d, features) - places for d in tangents.directions.swapaxes(0, 1)]
        by_feature = [locate(tangents.vectors, features + _NUDGE * axis) - places for axis in np.eye(3)]
        geometry = scatter(by_view, seen_in, len(unknowns.nominal)) @ tangents.amounts
        moving = np.isfinite(unknowns.prior_width()) & (iteration > 0)  # the features must find their places first
        jacobian = sparse.hstack(
            [geometry @ sparse.diags_array(moving * 1.0), scatter(by_feature, tracks.features, count)]
        )
        here = np.concatenate([point * moving, features.ravel()])
        step = _step(jacobian, misses, weights / noise**2, stiffness, here)
        point = point + step[: unknowns.size]
        features = features + step[unknowns.size :].reshape(-1, 3)

    # A track drifts as a whole, so the halves are made of whole tracks, by where they lie.
    rank = np.argsort(np.argsort(features @ unknowns.orbit.axis))
    halves = [
        _step(jacobian, misses, 2 * weights * ~left_out[rank[tracks.features]] / noise**2, stiffness, here) - step
        for left_out in half_samples(count)
    ]
    replicates = point + np.reshape(halves, (-1, len(step)))[:, : unknowns.size]
    binning = np.mean(sequence.layout.detector(unknowns.nominal).pitch / unknowns.nominal.pitch)
    common = _COMMON_MISS * binning * unknowns.mask(*unknowns.per_view_sets())
    errors = np.hypot(replicate_errors(unknowns, point, replicates), common)
    return Proposal(TRACKS, point, False, errors, replicate_spread(unknowns, point, replicates)), noise


def _step(
    jacobian: sparse.csr_array, misses: np.ndarray, weights: np.ndarray, stiffness: np.ndarray, here: np.ndarray
) -> np.ndarray:
    weighted = jacobian.T @ sparse.diags_array(np.repeat(weights, 2))
    solve = factorize(sparse.csc_array(weighted @ jacobian), stiffness + 1e-9)
    return solve(weighted @ misses.ravel() - stiffness * here)
