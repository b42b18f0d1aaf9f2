"""The error that an estimator's own approximations leave, however many photons there are.

Its size is modelled as the root of a sum of squares: one term for each cause, such as a coarse grid or an outline. An
estimator measures the causes on the scan at hand, and `benchmarks/replay.py` fits their coefficients on simulated
scans. The same model widens a fit's error bars and weighs a score test.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from geograd.calibration.subset import Subset
from geograd.numerics.standard_errors import independent

# Pixels per unit. A parameter that moves the image by less, as a detector's yaw does, errs no more than one that does.
_WEAK = 0.2


class Systematic(NamedTuple):
    """Standard errors, as the RMS motion of the object's image in pixels. Infinite where the estimator is blind."""

    shared: float = 0  # of each parameter that has one value for all views
    drift: float = 0  # of the trend in the views' shifts
    angles: float = 0  # of the trend in their angles
    jitter: float = 0  # of how each view's shifts, or its angles, differ from its neighbours'


ErrorModel = Mapping[str, Systematic]  # by cause, the error that one unit of it leaves


def systematic_error(model: ErrorModel, causes: Mapping[str, float]) -> Systematic:
    terms = [np.multiply(model[name], amount) for name, amount in causes.items() if amount and name in model]
    return Systematic(*np.linalg.norm(np.array([Systematic(), *terms]), axis=0).tolist())


def as_covariance_root(systematic: Systematic, subset: Subset, parameters: np.ndarray) -> np.ndarray:
    """Errors of the unknowns that move the image by that much. None is larger than the prior allows."""
    unknowns = subset.unknowns
    motion = subset.motion(parameters)
    sizes = unknowns.zeros()
    for index in np.flatnonzero(unknowns.is_shared).tolist():
        per_unit = max(motion.rms(np.eye(1, unknowns.size, index)), _WEAK)
        sizes[index] = min(systematic.shared / per_unit, unknowns.shared_width)
    roots = [independent(sizes)]
    is_shift = unknowns.is_per_view & ~unknowns.is_view_angle
    for members, of_trend in ((is_shift, systematic.drift), (unknowns.is_view_angle, systematic.angles)):
        parts = subset.split(independent(1.0 * members), parameters) if members.any() else ()
        for part, size in zip(parts, (of_trend, systematic.jitter), strict=False):
            if part.any():
                roots.append(part * min(size / max(motion.rms(part), 1e-9), unknowns.shared_width))
    return np.vstack(roots)
