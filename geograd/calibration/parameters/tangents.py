"""The views near one geometry, to first order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geograd.numerics.linear_algebra import block_diagonal


@dataclass(frozen=True, eq=False)
class Tangents:
    """Each view moves along a few tangents, by amounts linear in the unknowns."""

    vectors: np.ndarray  # (views, 4, 3)
    directions: np.ndarray  # (views, k, 4, 3)
    amounts: sparse.csr_array  # (views * k, unknowns)

    def moved(self, step: np.ndarray) -> np.ndarray:
        amounts = (self.amounts @ step).reshape(self.directions.shape[:2])
        return self.vectors + np.einsum("vk,vkij->vij", amounts, self.directions)

    def normal_matrix(self, blocks: np.ndarray) -> sparse.csc_array:
        """A quadratic form in the unknowns, from its (views, k, k) blocks in the tangents."""
        return sparse.csc_array(self.amounts.T @ block_diagonal(blocks) @ self.amounts)

    def subset(self, chosen: np.ndarray) -> Tangents:
        k = self.directions.shape[1]
        rows = (chosen[:, None] * k + np.arange(k)).ravel()
        return Tangents(self.vectors[chosen], self.directions[chosen], self.amounts[rows])

    def without(self, is_held: np.ndarray) -> Tangents:
        """With these unknowns held, and only the directions that the others move along."""
        count, k = self.directions.shape[:2]
        amounts = sparse.csr_array(self.amounts @ sparse.diags_array(1.0 * ~is_held))
        is_used = (abs(amounts).sum(axis=1) > 0).reshape(count, k).any(axis=0)
        return Tangents(self.vectors, self.directions[:, is_used], amounts[np.tile(is_used, count)])
