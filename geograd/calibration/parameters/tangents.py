"""The views near a point, to first order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Tangents:
    """The views near a point: each view moves along a few tangents, by amounts linear in the unknowns."""

    vectors: np.ndarray  # (views, 4, 3)
    directions: np.ndarray  # (views, k, 4, 3)
    amounts: sparse.csr_array  # (views * k, unknowns)

    def moved(self, step: np.ndarray) -> np.ndarray:
        amounts = (self.amounts @ step).reshape(self.directions.shape[:2])
        return self.vectors + np.einsum("vk,vkij->vij", amounts, self.directions)

    def normal_matrix(self, blocks: np.ndarray) -> sparse.csc_array:
        """A quadratic form in the unknowns, from its (views, k, k) blocks in the tangents."""
        count = len(blocks)
        diagonal = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
        return sparse.csc_array(self.amounts.T @ diagonal.tocsr() @ self.amounts)

    def subset(self, chosen: np.ndarray) -> Tangents:
        k = self.directions.shape[1]
        rows = (chosen[:, None] * k + np.arange(k)).ravel()
        return Tangents(self.vectors[chosen], self.directions[chosen], self.amounts[rows])
