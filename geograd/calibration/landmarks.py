"""Data that place the images of small parts of the object, whose own positions are unknown.

Tracked patches are such landmarks, and so are the regions that autofocus looks at. With the positions as
variables, what only moves or bends the object has no curvature, as in the bundle adjustment of photogrammetry.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geograd.calibration.parameters.unknowns import NUDGE, Unknowns
from geograd.geometry import Views
from geograd.geometry.views import locate
from geograd.numerics.expansion import Expansion
from geograd.numerics.linear_algebra import block_diagonal


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Each sighting is of one landmark in one view."""

    positions: np.ndarray  # (landmarks, 3)
    regions: np.ndarray  # of each landmark
    views: np.ndarray  # of each sighting
    sighted: np.ndarray  # likewise, the landmark
    gradients: np.ndarray  # (sightings, 2) of the objective in the column and row
    hessians: np.ndarray  # (sightings, 2, 2)
    detector: Callable[[Views], Views]  # gives the scan's views the pixels that those are counted in

    def places(self, views: Views, shift: np.ndarray | float = 0) -> np.ndarray:
        """(sightings, 2) columns and rows, from the centre."""
        return locate(self.detector(views).matrices()[self.views], (self.positions + shift)[self.sighted])

    def moved(self, step: np.ndarray, unknowns: Unknowns) -> Landmarks:
        """By their part of a step in the variables of `expand`."""
        return replace(self, positions=self.positions + unknowns.pixel * step[unknowns.size :].reshape(-1, 3))

    def expand(self, unknowns: Unknowns, parameters: np.ndarray) -> Expansion:
        """After the unknowns come the landmarks' positions, in pixels. They stand in for the pose."""
        tangents = unknowns.tangents(parameters).without(unknowns.is_pose)
        views = unknowns.nominal.with_vectors(tangents.vectors)
        places = self.places(views)
        moved = (views.with_vectors(views.vectors + NUDGE * each) for each in tangents.directions.swapaxes(0, 1))
        by_view = _columns([self.places(each) - places for each in moved], self.views, len(views))
        shifts = NUDGE * unknowns.pixel * np.eye(3)
        by_landmark = _columns(
            [self.places(views, each) - places for each in shifts], self.sighted, len(self.positions)
        )
        jacobian = sparse.hstack([by_view @ tangents.amounts, by_landmark], format="csr")

        owners = np.repeat(self.regions[self.sighted], 2)
        gradients = sparse.csr_array((self.gradients.ravel(), (owners, np.arange(len(owners))))) @ jacobian
        # Few views leave a landmark's depth open, so it is held as loosely as a shared parameter is.
        damping = np.r_[unknowns.zeros(), np.full(self.positions.size, unknowns.shared_width**-2.0)]
        hessian = jacobian.T @ (block_diagonal(self.hessians) @ jacobian) + sparse.diags_array(damping)
        return Expansion(gradients.toarray(), sparse.csc_array(hessian))


def _columns(changes: list[np.ndarray], owners: np.ndarray, total: int) -> sparse.csr_array:
    """The derivatives in the few numbers of each sighting's owner, as columns for all `total` owners."""
    slopes = np.stack(changes, axis=-1) / NUDGE
    count, _, each = slopes.shape
    return sparse.bsr_array((slopes, owners, np.arange(count + 1)), shape=(2 * count, each * total)).tocsr()
