"""Each view's shift in a parallel beam, from the first two conditions of Helgason (1965) and Ludwig (1966).

No turn changes the mass of a slice, which is the sum of a row. So the rows' sums show how far a view has risen. And the
centre of mass of any layer of slices is a point of the object, whose image shows how far the view has moved sideways.
Each layer is thus a landmark that is seen in every view, with no need of any texture that could be followed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter

from geograd.calibration.consistency.pairs import has_level_rays, is_rigid
from geograd.calibration.consistency.profiles import FEWEST_SLICES, Profiles
from geograd.calibration.landmarks import Landmarks
from geograd.calibration.protocol import Candidates, Estimator, Fit, Start
from geograd.calibration.subset import Subset
from geograd.calibration.systematic import Systematic
from geograd.numerics.effect import REGIONS
from geograd.numerics.linear_algebra import rms

_FAINT = 0.05  # of the data's range, above which a pixel shows the object
# Of the detector's width:
_MARGIN = 0.02  # beyond that outline, where fainter parts may lie
_AIR = 0.08  # beyond that again, which gives the background
_CONSERVED = 0.03  # the share by which the mass may vary
_ITERATIONS = 4

# A mass that comes and goes moves the centre by its share times its distance. None of this is fitted.
_ERROR_MODEL = {
    "drifting mass": Systematic(shared=1, drift=1),
    "flickering mass": Systematic(jitter=1),
    "pixel": Systematic(shared=0.02, drift=0.02, jitter=0.02),
}


class RowSums(Estimator):
    name = "row sums"
    assumption = "consistency"
    error_model = _ERROR_MODEL

    def starts(self, subset: Subset, candidates: Candidates) -> Iterator[Start]:
        """It needs no start, so its fit is one."""
        if _applies(subset) and (fit := self._fit(subset)) is not None:
            yield Start(fit.parameters, is_trusted=fit.assumption_holds, fit=fit)

    def _fit(self, subset: Subset) -> Fit | None:
        unknowns, images = subset.unknowns, subset.radiographs.images
        across_rows = unknowns.orbit.across_rows
        views = unknowns.orbit.in_turn(subset.usable)
        values = images.values.swapaxes(1, 2) if across_rows else images.values
        moments = np.array([_moments(values[view]) for view in views])
        if (profiles := Profiles.align(moments[:, 0])) is None:
            return None
        edges = _layers(moments[:, 0], profiles)
        masses, firsts, seconds = _sums_between(moments, edges + profiles.shifts[:, None])
        is_seen = np.isfinite(masses) & (masses > 0)
        if not is_seen.any(axis=1).all():
            return None

        products, energies = (
            np.add.reduceat(profiles.slopes * each, edges[:-1], axis=1)
            for each in (profiles.residuals, profiles.slopes)
        )
        heights = (edges[1:] + edges[:-1] - 1) / 2 + profiles.shifts[:, None] - products / (energies + 1e-300)
        places = np.column_stack([firsts[is_seen] / masses[is_seen], heights[is_seen] - (values.shape[1] - 1) / 2])
        typical = np.sum(masses, axis=0, where=is_seen) / np.maximum(is_seen.sum(axis=0), 1)
        in_view, layers = np.nonzero(is_seen)
        weights = np.column_stack([typical[layers] ** 2, energies[is_seen]])
        flip = slice(None, None, -1 if across_rows else 1)
        parameters, noise = _adjust(subset, views[in_view], layers, places[:, flip], weights[:, flip])

        change = np.sum(masses, axis=1, where=is_seen) / (is_seen @ typical) - 1
        flicker = rms(np.diff(change, 2)) / np.sqrt(6)
        binning = images.binning_across(unknowns.orbit)
        radius = binning * np.sqrt(
            abs(np.sum(seconds[is_seen] - firsts[is_seen] * places[:, 0]) / masses[is_seen].sum())
        )
        causes = {
            "drifting mass": radius * np.sqrt(max(rms(change) ** 2 - flicker**2, 0)),
            "flickering mass": radius * flicker,
            "pixel": images.binning,
        }
        return Fit(self, subset, parameters, noise, causes, rms(change) < _CONSERVED)


def _applies(subset: Subset) -> bool:
    unknowns, images = subset.unknowns, subset.radiographs.images
    return (
        any(block.per_view and not block.kind.is_angle for block in unknowns.blocks)
        and not unknowns.nominal.cone
        and subset.is_whole_across
        and len(subset.usable) >= REGIONS
        and images.values.shape[1 + unknowns.orbit.across_rows] >= FEWEST_SLICES
        and (images.weights is None or all(images.weights[view].all() for view in subset.usable))
        and has_level_rays(unknowns)
        and is_rigid(unknowns)
    )


def _moments(image: np.ndarray) -> np.ndarray:
    """(3, rows) moments of each row about the middle, against the air on both sides of the object."""
    rows, cols = image.shape
    occupied = np.flatnonzero(uniform_filter(image, (5, 3)).max(axis=0) > _FAINT)
    margin, air = round(_MARGIN * cols) + 1, round(_AIR * cols) + 1
    first = max(occupied.min(initial=cols // 2) - margin, 1) if occupied.size else 1
    stop = min(occupied.max(initial=cols // 2) + 1 + margin, cols - 1) if occupied.size else cols - 1
    places = np.arange(cols) - (cols - 1) / 2
    sides = slice(max(first - air, 0), first), slice(stop, stop + air)
    left, right = (gaussian_filter1d(image[:, side].mean(axis=1), rows / REGIONS) for side in sides)
    inside = places[first:stop]
    share = np.interp(inside, [places[side].mean() for side in sides], (0, 1))
    powers = inside ** np.arange(3)[:, None]
    return powers @ image[:, first:stop].T - np.outer(powers @ (1 - share), left) - np.outer(powers @ share, right)


def _layers(masses: np.ndarray, profiles: Profiles) -> np.ndarray:
    """The slices at which layers of like mass begin, and the last one ends."""
    slices, rows = np.arange(profiles.slopes.shape[1]), np.arange(masses.shape[1])
    aligned = [np.interp(slices + shift, rows, mass, 0, 0) for shift, mass in zip(profiles.shifts, masses, strict=True)]
    total = np.cumsum(np.maximum(np.mean(aligned, axis=0), 0))
    return np.unique([0, *np.searchsorted(total, total[-1] * np.arange(1, REGIONS) / REGIONS), len(slices)])


def _sums_between(moments: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(3, views, layers) sums from each of a view's `edges` to the next. NaN where that leaves the detector."""
    totals = np.pad(np.cumsum(moments, axis=2), ((0, 0), (0, 0), (1, 0)))
    rows = np.arange(totals.shape[2])
    at_edges = [
        [np.interp(at, rows, line, np.nan, np.nan) for line in own] for at, own in zip(edges, totals, strict=True)
    ]
    return np.diff(at_edges).swapaxes(0, 1)


def _adjust(
    subset: Subset, views: np.ndarray, layers: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters and their noise, from sightings of the layers with relative `weights` in column and row."""
    unknowns = subset.unknowns
    layers = np.unique(layers, return_inverse=True)[1]
    count = layers.max() + 1
    detector = subset.radiographs.images.detector
    none = np.zeros(0)
    landmarks = Landmarks(np.tile(unknowns.centre, (count, 1)), np.arange(count), views, layers, none, none, detector)
    weights = weights / (weights.mean(axis=0) + 1e-300)
    parameters = unknowns.zeros()
    for iteration in range(_ITERATIONS):
        misses = landmarks.places(unknowns.views(parameters)) - places
        scaled = weights / (np.mean(weights * misses**2, axis=0) + 1e-6) if iteration else weights
        landmarks = replace(landmarks, gradients=scaled * misses, hessians=scaled[:, :, None] * np.eye(2))
        expansion = landmarks.expand(unknowns, parameters)
        # Centres of mass lie too near the axis to show a view's angle.
        step = expansion.step_from(parameters, np.where(unknowns.is_view_angle, 1e-3, unknowns.prior_width()))
        parameters = parameters + step[: unknowns.size]
        landmarks = landmarks.moved(step, unknowns)
    return parameters, expansion.covariance_root(unknowns.prior_width())
