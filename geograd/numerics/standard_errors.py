"""Standard errors from the square root of a covariance: rows whose outer products add up to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from geograd.numerics.effect import REGIONS
from geograd.numerics.linear_algebra import factorize

_POOLING = 0.6  # a few rows say little about one view, so this much of its variance is what is usual in its set
_OUTLYING = 10  # times the median variance: a view that the data hardly hold keeps its own
_LIKENESS = 0.95  # the share of a change in the image that counts as undoing it


def independent(sizes: np.ndarray) -> np.ndarray:
    """Such rows for independent errors of these sizes. They are a few random draws, which keeps the cost linear."""
    return sizes * np.random.default_rng(0).choice([-1, 1], (REGIONS, len(sizes))) / np.sqrt(REGIONS)


def draws(root: np.ndarray) -> np.ndarray:
    """A few rows with the same covariance: exactly if its rank allows that, and else on average."""
    count = REGIONS
    if len(root) <= count:
        return root
    sizes, axes = np.linalg.svd(root, full_matrices=False)[1:]
    rows, half = sizes[:, None] * axes, count // 2
    if len(rows) <= count:
        return rows
    signs = np.random.default_rng(0).choice([-1, 1], (count - half, len(rows) - half))
    return np.vstack([rows[:half], signs @ rows[half:] / np.sqrt(count - half)])


def standard_errors(root: np.ndarray, sets: Sequence[np.ndarray], metric: sparse.csc_array) -> np.ndarray:
    """One per unknown. `sets` lists those that come in many alike, as one a view does, and `metric` measures a step.

    What the other unknowns can mimic is a matter of convention, and no error of a set's member.
    """
    variance = np.sum(root**2, axis=0)
    if sets:
        local = np.concatenate(sets)
        mimicked = _mimicked(metric, local)
        variance[local] = np.sum((root[:, local] - root[:, local] @ mimicked @ mimicked.T) ** 2, axis=0)
    for members in sets:
        own = variance[members]
        is_usual = own <= _OUTLYING * np.median(own)
        variance[members] += _POOLING * (own[is_usual].mean() - own) * is_usual
    return np.sqrt(variance)


def _mimicked(metric: sparse.csc_array, local: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the per-view changes that the other unknowns can nearly undo."""
    diagonal = metric.diagonal()
    others = np.setdiff1d(np.flatnonzero(diagonal > 0), local)
    if not others.size:
        return np.zeros((len(local), 0))
    sizes, axes = np.linalg.eigh(metric[others][:, others].toarray())
    whitening = (axes / np.sqrt(np.maximum(sizes, 1e-300)))[:, sizes > 1e-4 * sizes.max()]
    coupling = metric[local][:, others].toarray() @ whitening
    ridge = np.full(len(local), 1e-4 * diagonal[local].mean() + 1e-30)
    imitations = factorize(sparse.csc_array(metric[local][:, local]), ridge)(coupling)
    likeness, mixes = np.linalg.eigh(coupling.T @ imitations)
    return np.linalg.qr(imitations @ mixes[:, likeness > _LIKENESS])[0]
