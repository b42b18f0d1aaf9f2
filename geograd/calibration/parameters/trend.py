"""Splitting a change of the unknowns into its trend over the turn, and the jitter about that."""

from __future__ import annotations

import numpy as np

from geograd.calibration.parameters.unknowns import Unknowns, cubic_splines

_PIECES = 8  # of a cubic spline in each turn, which then follows any move of the object to a thousandth


def trend_and_jitter(unknowns: Unknowns, steps: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(2, ..., unknowns) parts that add up to `steps`. Shared and smoothed unknowns are all trend.

    The trend is fitted to the views with the `usable` numbers, since the others' values mean nothing.
    """
    azimuth = unknowns.orbit.azimuth
    pieces = _PIECES * unknowns.orbit.turns
    spans = [group.span for group in unknowns.groups if group.spread.shape[1] == len(azimuth) > pieces + 3]
    trend = np.array(steps, float)
    if spans:
        splines = cubic_splines((azimuth - azimuth.min()) / (np.ptp(azimuth) + 1e-9), pieces).toarray()
        fit = np.linalg.pinv(splines[usable], 1e-6)
        for span in spans:
            trend[..., span] = trend[..., span][..., usable] @ fit.T @ splines.T
    return np.array([trend, steps - trend])


def second_differences(unknowns: Unknowns, steps: np.ndarray, views: np.ndarray) -> np.ndarray:
    """How far the steps of these `views`, in this order, stray from their neighbours' mean. All else is zero."""
    differences = np.zeros_like(steps)
    for group in unknowns.groups:
        if group.spread.shape[1] == len(unknowns.nominal):
            members = group.span.start + views
            differences[..., members[1:-1]] = -np.diff(steps[..., members], 2) / 2
    return differences
