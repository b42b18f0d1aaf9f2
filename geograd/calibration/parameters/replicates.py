"""Standard errors by balanced half-samples.

A fit to half of the data lies about one standard error from the fit to all of them. Where the halves
are made of whole regions, that includes whatever bias differs from region to region.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import hadamard

from geograd.calibration.parameters.motion import Motion, least_motion
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.numerics.linear_algebra import rms

REGIONS = 16
_HALVINGS = (1, 2, 4, 7, 11, 13)  # rows of a Hadamard matrix. With six, two errors cover 91% of a t distribution
_POOLING = 0.75  # a few halves say little about one view, so this much of its variance is its set's mean
_UNSEEN = 1e-3  # pixels of motion: what moves the image by less is left to the prior
_PRIOR_DRAWS = 16
_MOSTLY_UNSEEN = 0.2  # of a view's prior variance. The object's pose, shared out over the views, stays below it


def regions(count: int) -> np.ndarray:
    """The region of each of `count` items, whose neighbours in that order are alike."""
    return np.arange(count) * REGIONS // count


def half_samples(count: int) -> np.ndarray:
    """(replicates, count) masks of the items that each replicate leaves out."""
    left_out = hadamard(REGIONS)[list(_HALVINGS)][:, regions(count)] < 0
    return left_out[left_out.any(axis=1)]


def replicate_errors(unknowns: Unknowns, whole: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """One per unknown, from the fit to the `whole` and those to its halves. The pose gets zero."""
    sets = unknowns.per_view_sets()
    whole, *halves = (least_motion(unknowns, point, unknowns.prior_width()) for point in (whole, *replicates))
    variance = np.mean((np.array(halves) - whole) ** 2, axis=0)
    unseen = _unseen_variance(unknowns, whole)
    if sets:
        # Which of a shared and a per-view parameter takes the mean is a convention, as is the pose.
        is_open = unknowns.mask(*sets)
        unseen *= is_open & (unseen > _MOSTLY_UNSEEN * unknowns.prior_width() ** 2)
    for members in sets:
        variance[members] += _POOLING * (variance[members].mean() - variance[members])
    return np.where(np.isinf(unknowns.prior_width()), 0, np.sqrt(variance + unseen))


def replicate_spread(unknowns: Unknowns, whole: np.ndarray, replicates: np.ndarray) -> float:
    """RMS pixels between the images of the fit to the `whole` and of those to its halves."""
    motion = Motion.at(unknowns, whole)
    return rms(np.array([motion.rms(replicate - whole) for replicate in replicates]))


def _unseen_variance(unknowns: Unknowns, point: np.ndarray) -> np.ndarray:
    """Halves agree on what neither can see, such as which of two twin parameters moved. There the prior stands."""
    width = unknowns.prior_width()
    is_pose = np.isinf(width)
    stiffness = (_UNSEEN / width) ** 2 * len(unknowns.nominal)
    solve = Motion.at(unknowns, point).solver(stiffness + 1e-3 * stiffness[~is_pose].min())
    draws = np.random.default_rng(0).normal(size=(_PRIOR_DRAWS, unknowns.size)) * np.where(is_pose, 0, width)
    return np.mean([solve(stiffness * draw) ** 2 for draw in draws], axis=0)
