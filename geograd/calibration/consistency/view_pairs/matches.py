"""Places at which two views show the same thing, and how far apart their geometry puts it."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.parameters.unknowns import NUDGE
from geograd.geometry import Views
from geograd.geometry.orbit import unit
from geograd.geometry.views import locate

LEAST_SHARE = 0.3  # of a place's squared slopes that both views must have in common; the rest is noise


@dataclass(frozen=True, eq=False)
class Matches:
    """Each is one number: how much further along a normal the first view sees the object than the second does."""

    views: np.ndarray  # (n, 2)
    points: np.ndarray  # (n, 3), near which that was measured
    normals: np.ndarray  # (n, 3) at right angles to both views' rays, and as long as the offsets' unit
    offsets: np.ndarray
    weights: np.ndarray  # inverse variances, up to a factor
    regions: np.ndarray

    @classmethod
    def join(cls, parts: list[Matches]) -> Matches:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, chosen: np.ndarray) -> Matches:
        return Matches(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def jacobian(self, views: Views, tangents: Tangents) -> sparse.csr_array:
        """Of the offsets in the unknowns. `views` have the vectors of the `tangents`."""
        count, k = tangents.directions.shape[:2]
        matrices = views.matrices()
        moved = [
            views.with_vectors(views.vectors + NUDGE * way).matrices() for way in tangents.directions.swapaxes(0, 1)
        ]
        slopes = []
        for own, sign in zip(self.views.T, (-1, 1), strict=True):
            here = matrices[own]
            places = locate(here, self.points)
            aside = np.cross(unit(self.points - views.source[own]), self.normals)
            along, across = (locate(here, self.points + NUDGE * step) - places for step in (self.normals, aside))
            # From a move on the detector to its part along the normal.
            readout = across[:, ::-1] * (1, -1)
            readout /= sign * np.sum(readout * along, axis=1, keepdims=True)
            slopes += [np.sum(readout * (locate(each[own], self.points) - places), axis=1) for each in moved]
        columns = (k * self.views[:, :, None] + np.arange(k)).ravel()
        entries = np.column_stack(slopes).ravel(), columns, 2 * k * np.arange(len(self) + 1)
        return sparse.csr_array(entries, (len(self), count * k)) @ tangents.amounts
