"""The shared parameters under which `Pairs` match, by Gauss-Newton steps on grids from coarse to fine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from geograd.calibration.consistency.pairs import Opposites, Pairs
from geograd.calibration.parameters.unknowns import NUDGE, Unknowns
from geograd.calibration.subset import NARROWEST, Subset
from geograd.numerics.effect import REGIONS, regions
from geograd.numerics.expansion import Expansion

_BACKGROUND = 13  # steps: a window whose mean holds the beam's own profile and drift
_ITERATIONS = 8
_SETTLED = 0.04  # steps; the move after such a one is far smaller
# Correlations of the two sides' slopes:
_MATCH = 0.15  # below this, they show nothing in common
_CLOSE_MATCH = 0.6  # unrelated views of one outline stay below this
_COARSE_BIAS = 1.5  # times the error: a coarser grid has more of the bias that scatter and a cone beam leave


@dataclass(frozen=True, eq=False)
class MirrorFit:
    parameters: np.ndarray
    noise: np.ndarray  # the square root of their covariance
    step: int  # of the grid, in pixels
    is_close: bool  # whether the two sides match on this grid
    pairs: Pairs


def fit_mirror(subset: Subset, source: Opposites, lines: int | None, start: np.ndarray) -> list[MirrorFit]:
    """On each grid that is precise, with the finest last. `lines` are those of the `Pairs`."""
    unknowns = subset.unknowns
    finest = subset.radiographs.images.binning_across(unknowns.orbit)
    first = unknowns.of_views(np.arange(1))
    fits, least = [], np.inf
    for power in range(max(int(np.log2(unknowns.shape[0] / finest / NARROWEST)), 0), -1, -1):
        step = finest * 2**power
        found = _fit_on_grid(Pairs(source, step, first.views(start), lines), step, first, start)
        if found is not None and (noise := subset.motion(found.parameters).rms(found.noise)) < _COARSE_BIAS * least:
            fits.append(found)
            least, start = max(noise, 1e-9), found.parameters
    return fits


def _fit_on_grid(pairs: Pairs, step: int, first: Unknowns, parameters: np.ndarray) -> MirrorFit | None:
    width = first.prior_width()
    for _ in range(_ITERATIONS):
        expansion, match = _expand(pairs, first, parameters)
        if expansion is None:
            return None
        move = expansion.step_from(parameters, width)
        parameters = parameters + move * min(1, 2 * step / max(np.abs(move).max(), 1e-300))
        if np.abs(move).max() < _SETTLED * step:
            return MirrorFit(parameters, expansion.covariance_root(width), step, match > _CLOSE_MATCH, pairs)
    return None


def expand_in(pairs: Pairs, unknowns: Unknowns, parameters: np.ndarray) -> Expansion:
    """For any unknowns of the subset. Only the shared ones change it."""
    blank = Expansion(np.zeros((REGIONS, unknowns.size)), sparse.csc_array((unknowns.size, unknowns.size)))
    return _expand(pairs, unknowns.of_views(np.arange(1)), parameters)[0] or blank


def _expand(pairs: Pairs, unknowns: Unknowns, parameters: np.ndarray) -> tuple[Expansion | None, float]:
    """None if the two sides have nothing in common; and their slopes' correlation. `unknowns` are of one view."""
    view = unknowns.views(parameters)
    values, weights = pairs.values(view)
    used = slice(len(np.trim_zeros(weights.sum(axis=(0, 1)), "b")))
    values, weights = values[..., used], weights[..., used]
    if values.shape[-1] < 2:
        return None, 0
    if pairs.is_level:  # what is fixed to the detector drops out
        values = values - values.mean(axis=1, keepdims=True)

    def smoothed(images: np.ndarray) -> np.ndarray:
        axes = (-1,) if pairs.is_level else (-2, -1)
        return ndimage.uniform_filter(images * weights, _BACKGROUND, mode="constant", axes=axes) / cover

    cover = np.float32(1)
    cover = np.maximum(smoothed(np.ones_like(weights)), np.float32(1e-6))
    residual = values[0] - values[1]
    residual -= smoothed(residual)
    variance = smoothed(residual**2).mean(axis=0, keepdims=True)
    trust = weights / (variance + np.average(variance, weights=weights.mean(axis=0, keepdims=True) + 1e-30) + 1e-14)

    # Each side gives the residual's derivatives with its own noise, which drops out of their product.
    shared = sparse.eye_array(unknowns.size, format="csr")[np.flatnonzero(unknowns.is_shared)]
    jacobians = _jacobians(pairs, unknowns, parameters, values, shared.toarray())
    jacobians -= smoothed(jacobians)
    near, far = jacobians.reshape(2, jacobians.shape[1], -1)
    weighted = (near + far) / 2 * trust.ravel()
    hessian = ((near * trust.ravel()) @ far.T).astype(float)
    hessian = (hessian + hessian.T) / 2
    energy = np.sum(weighted * (near + far) / 2, axis=1)
    share = np.trace(hessian) / max(energy.sum(), 1e-300)
    match = float(share / (2 - share))
    if not match > _MATCH:
        return None, match

    count, rows, cols = weights.shape
    side = 1 if rows == 1 else round(np.sqrt(REGIONS))
    tiles = (np.arange(rows) * side // rows)[:, None] + side * (regions(cols) // side)
    region = np.broadcast_to(regions(count)[:, None, None] if pairs.is_level else tiles, weights.shape).ravel()
    gradients = np.column_stack([np.bincount(region, each * residual.ravel(), REGIONS) for each in weighted])
    # The fit follows a region that holds much of the detail, whose own gradient then shows little of its error.
    leverage = np.bincount(region, np.sum(weighted * (near + far) / 2, axis=0), REGIONS) / energy.sum()
    gradients += (gradients - np.outer(leverage, gradients.sum(axis=0))) * (leverage / (1.001 - leverage))[:, None]
    gradients -= (gradients.sum(axis=0) - weighted @ residual.ravel()) / REGIONS
    sizes, axes = np.linalg.eigh(hessian)
    root = (axes * np.sqrt(np.maximum(sizes, 0))).T
    # An outline lies in too few regions to show its noise. Pairs of opposite gradients add that, and no step.
    gradients = np.vstack([gradients, 1.2 * root, -1.2 * root])
    hessian = sparse.csr_array(root.T @ root)
    return Expansion(gradients @ shared, sparse.csc_array(shared.T @ hessian @ shared)), match


def _jacobians(
    pairs: Pairs, unknowns: Unknowns, parameters: np.ndarray, values: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """(2, directions, views, along, across) derivatives of the sides' difference, from either side's slopes."""
    cols = values.shape[-1]
    places = pairs.places(unknowns.views(parameters))[:, :, :cols]
    axes = [axis for axis in (-2, -1) if values.shape[axis] > 1]
    # From a move on the detector to steps of the grid. It is nearly the same everywhere, but for the mirror.
    spans = [np.diff(places, axis=axis - 1).mean(axis=(1, 2)) for axis in axes]
    to_steps = np.linalg.pinv(np.stack(spans, axis=1))
    slopes = [np.gradient(values, axis=axis) for axis in axes]
    jacobians = np.zeros((2, len(directions), *values.shape[1:]), np.float32)
    for index, nudge in enumerate(NUDGE * directions):
        moves = (pairs.places(unknowns.views(parameters + nudge))[:, :, :cols] - places) @ to_steps[:, None] / NUDGE
        for slope, move in zip(slopes, np.moveaxis(moves[0] - moves[1], -1, 0), strict=True):
            jacobians[:, index] += slope * move.astype(np.float32)
    return jacobians
