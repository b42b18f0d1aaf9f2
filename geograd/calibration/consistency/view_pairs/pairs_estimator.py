"""The consistency of pairs of views as an estimator, from coarse images to the finest that the work allows.

With d the offsets of the matches, J their Jacobian and Λ the prior's precision, each step δ minimizes

    Σ log(1 + w (d + J δ)² / c²)  +  (θ + δ)ᵀ Λ (θ + δ).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from geograd.calibration.consistency.pairs import Turn
from geograd.calibration.consistency.view_pairs.conjugates import match_conjugates
from geograd.calibration.consistency.view_pairs.matches import Matches
from geograd.calibration.consistency.view_pairs.planes import FEWEST_ROWS, match_planes
from geograd.calibration.consistency.view_pairs.sides import Sides
from geograd.calibration.estimate import TOLERANCE
from geograd.calibration.parameters.motion import width_from_spread
from geograd.calibration.protocol import Candidates, Diagnostics, Estimator, Fit, Start
from geograd.calibration.subset import NARROWEST, Subset
from geograd.calibration.systematic import Systematic, systematic_error
from geograd.numerics.effect import REGIONS
from geograd.numerics.expansion import Expansion
from geograd.numerics.linear_algebra import conjugate_gradients

_WORK = 4e5  # views times columns, on the first subset
_ITERATIONS = 4  # at each resolution
_REWEIGHTINGS = 3
_CLOSE_MATCH = 0.6  # the correlation of conjugate rays
_OUTLYING = 2.0  # standard errors, at which a match has half its weight
_MEDIAN_SQUARE = 0.45  # of a standard normal variable
# In the images' pixels:
_SETTLED = 0.08  # the step after such a one is far smaller
_LEAST_MISS = 0.03  # which interpolation leaves in any match
_LEAST_WIDTH = 1.0  # of the prior
_FIRST_CHANGE = 0.12  # that is assumed of the coarsest fit

# None of this is fitted.
_ERROR_MODEL = {
    "pixel": Systematic(shared=0.01, drift=0.015, jitter=0.02),
    # A pixel's own blur moves an edge, and by more in the view that magnifies it less. That error falls with the
    # pixel's size, and so shows in the change since the coarser fit.
    "change": Systematic(drift=0.5),
    "unpaired": Systematic(drift=0.15, jitter=0.1),
}


class ViewPairs(Estimator):
    name = "view pairs"
    assumption = "consistency"
    error_model = _ERROR_MODEL
    reads_full_resolution = True

    def starts(self, subset: Subset, candidates: Candidates) -> Iterator[Start]:
        """Rays that match their conjugates in every view prove a start far more cheaply than its sharpness would."""
        start = candidates.trusted[0] if candidates.trusted else candidates.given
        fit = self.fit(subset, start.parameters, None)
        if fit is not None and fit.estimate.error < TOLERANCE:
            yield Start(fit.parameters, is_proven=True, fit=fit)

    def expected_error(self, subset: Subset, start: np.ndarray) -> float:
        return math.hypot(*systematic_error(self.error_model, {"pixel": _binnings(subset)[-1]}))

    def fit(self, subset: Subset, start: np.ndarray, previous: Fit | None) -> Fit | None:
        if not _applies(subset):
            return None
        binnings = _binnings(subset)
        if previous is not None:
            has_more_views = len(subset.chosen) > len(previous.subset.chosen)
            binnings = [each for each in binnings if each < previous.causes["pixel"] + has_more_views]
        fits: list[Fit] = []
        last = previous
        for binning in binnings:
            fit = self._fit_binned(subset, binning, start)
            # The finest images are noisy even where they match, so the coarsest must show that they do.
            if fit is None or not (fit.assumption_holds or last):
                break
            if last is not None:
                change = fit.estimate.motion.rms(fit.estimate.split(fit.parameters - last.parameters)[0])
                fit = replace(fit, causes={**fit.causes, "change": change}, assumption_holds=True)
            fits.append(fit)
            last, start = fit, fit.parameters
        return min(fits, key=lambda fit: fit.estimate.error, default=None)

    def _fit_binned(self, subset: Subset, binning: int, parameters: np.ndarray) -> Fit | None:
        unknowns = subset.unknowns
        orbit = unknowns.orbit
        foot = orbit.point + np.mean((unknowns.nominal.source - orbit.point) @ orbit.axis) * orbit.axis
        sides = Sides.read(subset, binning, foot)
        for _ in range(_ITERATIONS):
            tangents = unknowns.tangents(parameters).without(unknowns.is_pose)
            views = unknowns.nominal.with_vectors(tangents.vectors)
            strip, bars = (sides.detector(images, views) for images in (sides.strip, sides.bars))
            pixel = binning * unknowns.pixel
            conjugates, correlation = match_conjugates(sides.strip, strip, subset.usable, orbit.axis, foot, pixel)
            if len(conjugates) < len(subset.usable):
                return None
            kinds = [conjugates]
            if bars.rows >= FEWEST_ROWS:
                planes = match_planes(sides.bars, bars, subset.usable, orbit, subset.is_long)
                kinds += [planes] if len(planes) else []
            width = width_from_spread(unknowns, parameters, _LEAST_WIDTH * binning)
            step, expansion = _robust_step(kinds, Matches.join(kinds).jacobian(views, tangents), parameters, width)
            parameters = parameters + step
            if (movement := subset.motion(parameters).rms(step)) < _SETTLED * binning:
                break
        # What is still to come of a fit that has not settled is about as much as its last step.
        noise = np.vstack([expansion.covariance_root(width), step * (movement >= _SETTLED * binning)])
        # An offset detector has conjugates only in its overlap, whose narrow fan hardly holds a drift.
        overlap = max(1 - 2 * abs(orbit.axis_pixel(views)) / unknowns.shape[0], 0.05)
        causes = {"pixel": binning, "change": _FIRST_CHANGE * binning, "unpaired": binning * (1 / overlap - 1)}
        return Fit(self, subset, parameters, noise, causes, correlation > _CLOSE_MATCH, Diagnostics(shows_angles=True))


def _applies(subset: Subset) -> bool:
    """A match does not tell how deep its feature lies, and so is blind to a view's angle.

    Vertical shifts need the planes, and so enough rows.
    """
    unknowns = subset.unknowns
    views = unknowns.nominal
    is_shifted = bool(unknowns.per_view_sets()) and not unknowns.is_view_angle.any() and unknowns.custom is None
    has_rows = unknowns.planar or unknowns.shape[1] >= FEWEST_ROWS
    return (
        is_shifted
        and has_rows
        and views.cone
        and views.radius is None
        and Turn.of(subset, needs_level_rays=True) is not None
    )


def _binnings(subset: Subset) -> list[int]:
    """From coarse to fine. Those that are finer than the subset's images are read again."""
    width, height = subset.unknowns.shape
    kept = subset.radiographs.images.binning_across(subset.unknowns.orbit)
    every = {*(2**power for power in range(kept.bit_length() - 1)), *(kept * 2**power for power in range(12))}
    least = len(subset.chosen) * width / (_WORK * math.sqrt(subset.size))
    # A coarse image needs rows enough for the planes, if a fine one has them.
    most = min(width / (2 * NARROWEST), height / FEWEST_ROWS if height >= FEWEST_ROWS else np.inf)
    affordable = sorted(each for each in every if each >= least)
    return [each for each in affordable[::-1] if each <= most] or affordable[:1]


def _robust_step(
    kinds: list[Matches], jacobian: sparse.csr_array, parameters: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, Expansion]:
    """And the expansion about its end. Each kind of match is weighted by its own misses."""
    matches = Matches.join(kinds)
    ends = np.cumsum([len(kind) for kind in kinds])[:-1]
    by_region = sparse.csr_array(
        (np.ones(len(matches)), (matches.regions, np.arange(len(matches)))), (REGIONS, len(matches))
    )
    misses = matches.offsets
    for _ in range(_REWEIGHTINGS):
        variances = [_variances(kind.weights, own) for kind, own in zip(kinds, np.split(misses, ends), strict=True)]
        weights = 1 / (np.concatenate(variances) + (misses / _OUTLYING) ** 2)
        weighted = jacobian * weights[:, None]
        hessian = sparse.csc_array(jacobian.T @ weighted)
        expansion = Expansion((matches.offsets @ weighted)[None], hessian, conjugate_gradients)
        step = expansion.step_from(parameters, width)
        misses = matches.offsets + jacobian @ step
    return step, replace(expansion, gradients=((by_region * misses) @ weighted).toarray())


def _variances(weights: np.ndarray, misses: np.ndarray) -> np.ndarray:
    squares = weights * misses**2
    order = np.argsort(squares)
    total = np.cumsum(np.sqrt(weights[order]))
    median = squares[order[np.searchsorted(total, total[-1] / 2)]]
    return median / (_MEDIAN_SQUARE * weights) + _LEAST_MISS**2
