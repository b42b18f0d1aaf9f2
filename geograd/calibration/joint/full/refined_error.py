"""The error of a fit that goes on from an earlier answer, and ends before all has settled.

A fine volume can imitate much of a change in the geometry, and its noise poses as detail. So the Hessian promises more
than the fit achieves, and only the distance that the fit has moved shows what it has gained. A better estimate from the
same data has a variance that is smaller by its squared distance from the worse one (Hausman, 1978).
"""

from __future__ import annotations

import math

import numpy as np

from geograd.calibration.estimate import Estimate
from geograd.calibration.joint.full.stages import StageFit
from geograd.calibration.joint.problem import geometry_solver
from geograd.calibration.joint.uncertainty import prior_gradients
from geograd.calibration.parameters.unknowns import Unknowns

_STILL_TO_COME = 0.35  # of the move so far


def refined_covariance_root(start: Estimate, fit: StageFit, unknowns: Unknowns, unexplained: float) -> np.ndarray:
    """Its own noise, what is left of the start's error, and the part of its move that may be wrong.

    `unexplained` is the share of the residual's energy that is not noise. A like share of the move may only have
    served to hide that.
    """
    noise = _noise(fit, unknowns)
    move = start.motion.holding_object(fit.parameters - start.parameters)
    rows = [noise, math.sqrt(_STILL_TO_COME**2 + unexplained) * move]
    for parts in zip(*map(start.split, (start.covariance_root, move, noise)), strict=True):  # trend, then jitter
        before, moved, own = (start.motion.rms(part) ** 2 for part in parts)
        left = max(before - (1 - unexplained) * moved - own, 0)
        rows.append(parts[0] * math.sqrt(left / max(before, 1e-300)))
    return np.vstack(rows)


def _noise(fit: StageFit, unknowns: Unknowns) -> np.ndarray:
    """With the volume held, which makes it a lower bound."""
    survey = fit.survey
    solve = geometry_solver(fit.prior, survey.hessian)
    since_survey = fit.losses[-1] / math.sqrt(max(survey.energy, 1e-300) / survey.signal)
    of_prior = prior_gradients(fit.prior, unknowns.per_view_sets(), np.random.default_rng(0))
    return np.vstack([solve(rows.T).T / math.sqrt(len(rows)) for rows in (since_survey * survey.draws, of_prior)])
