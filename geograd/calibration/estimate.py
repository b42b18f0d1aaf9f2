"""A geometry with its uncertainty, and the limits that it is judged by."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geograd.calibration.parameters.motion import Motion
from geograd.calibration.subset import Subset
from geograd.numerics.effect import SIGNIFICANT

# Standard errors that must fit within the tolerance. An RMS over many views strays less than a few numbers do.
SHARED_MARGIN, PER_VIEW_MARGIN = 2, 1.5
# In pixels:
TOLERANCE = 0.5  # a geometry that may be further off than this is not reliable
WORTH_NAMING = 0.2  # a fault this large is named, even if it does no harm
NEGLIGIBLE = 0.1  # nobody could see so small an error in a reconstruction
TARGET = 0.02  # the standard error that is sought at an effort of one


@dataclass(frozen=True, eq=False)
class Estimate:
    subset: Subset
    parameters: np.ndarray
    covariance_root: np.ndarray  # rows whose outer products add up to the covariance

    @cached_property
    def motion(self) -> Motion:
        return self.subset.motion(self.parameters)

    @cached_property
    def error(self) -> float:
        """The standard error, as RMS motion of the object's image in pixels."""
        return max(self.motion.rms(self.covariance_root), 1e-9)

    def distance(self, parameters: np.ndarray) -> float:
        """From another geometry, in the same unit."""
        return self.motion.rms(parameters - self.parameters)

    def agrees_with(self, other: Estimate) -> bool:
        return is_within_errors(self.distance(other.parameters), self.error, other.error)

    def split(self, steps: np.ndarray) -> np.ndarray:
        """Into their trend and their jitter."""
        return self.subset.split(steps, self.parameters)


def target_error(effort: float) -> float:
    return TARGET / math.sqrt(max(effort, 1))


def is_within_errors(distance: float, *errors: float) -> bool:
    """Whether chance explains the distance between two estimates, or it is too small to matter."""
    return distance < max(SIGNIFICANT * math.hypot(*errors), NEGLIGIBLE)
