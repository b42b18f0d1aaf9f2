"""Splitting a change of the unknowns into its trend over the turn, and the jitter about that."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from geograd.calibration.parameters.unknowns import Unknowns, cubic_splines

_PIECES = 8  # of a cubic spline in each turn, which then follows any move of the object to a thousandth
_UNSEEN = 0.01  # of the usual squared motion: a trend that moves the image by less is left as it is


def trend_and_jitter(unknowns: Unknowns, steps: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(2, ..., unknowns) parts that add up to `steps`. Shared and smoothed unknowns are all trend.

    The trend is fitted to the views with the `usable` numbers, since the others' values mean nothing.
    """
    trend = np.array(steps, float)
    spans, splines = _splines(unknowns)
    if spans:
        fit = np.linalg.pinv(splines[usable], 1e-6)
        for span in spans:
            trend[..., span] = trend[..., span][..., usable] @ fit.T @ splines.T
    return np.array([trend, steps - trend])


def orthogonal_parts(unknowns: Unknowns, parts: np.ndarray, metric: sparse.csc_array) -> np.ndarray:
    """Trend and jitter, with all that a trend could do of the jitter's motion moved to the trend.

    A shift of the object along the beam is unseen, but its trend and its jitter each move the image, in opposite ways.
    """
    spans, splines = _splines(unknowns)
    if not spans:
        return parts
    basis = np.hstack([sparse.eye_array(unknowns.size, len(splines), k=-span.start) @ splines for span in spans])
    gradients = metric @ basis
    curvature = basis.T @ gradients
    ridge = (_UNSEEN * curvature.diagonal().mean() + 1e-30) * np.eye(len(curvature))
    moved = parts[1] @ gradients @ np.linalg.solve(curvature + ridge, basis.T)
    return np.array([parts[0] + moved, parts[1] - moved])


def second_differences(unknowns: Unknowns, steps: np.ndarray, views: np.ndarray) -> np.ndarray:
    """How far the steps of these `views`, in this order, stray from their neighbours' mean. All else is zero."""
    differences = np.zeros_like(steps)
    for block in unknowns.blocks:
        if block.spread.shape[1] == len(unknowns.nominal):
            members = block.span.start + views
            differences[..., members[1:-1]] = -np.diff(steps[..., members], 2) / 2
    return differences


def _splines(unknowns: Unknowns) -> tuple[list[slice], np.ndarray]:
    """The unknowns that have a value for each view, and the (views, knots) splines of their trends."""
    azimuth = unknowns.orbit.azimuth
    pieces = _PIECES * unknowns.orbit.turns
    spans = [block.span for block in unknowns.blocks if block.spread.shape[1] == len(azimuth) > pieces + 3]
    places = (azimuth - azimuth.min()) / (np.ptp(azimuth) + 1e-9)
    return spans, cubic_splines(places, pieces).toarray() if spans else np.zeros((len(azimuth), 0))
