"""An estimator's objective to second order, region by region.

With the gradients g_r of the regions, the Hessian H and the prior's precision Λ, region r's share of the Newton step is

    s_r = -(H + Λ)⁻¹ g_r.

The shares add up to the step. Their scatter is the sandwich estimate of its covariance, which needs no model of the
noise (White, Econometrica 48, 1980; by regions, Liang and Zeger, Biometrika 73, 1986).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geograd.numerics.linear_algebra import factorize
from geograd.numerics.standard_errors import independent


@dataclass(frozen=True, eq=False)
class Expansion:
    """Of a negative log-likelihood. After the unknowns come any variables of the estimator's own."""

    gradients: np.ndarray  # (regions, variables)
    hessian: sparse.csc_array
    method: Callable[[sparse.csc_array, np.ndarray], Callable[[np.ndarray], np.ndarray]] = factorize  # of solving

    def steps(self, width: np.ndarray) -> np.ndarray:
        """(regions, variables) shares of the Newton step, under a prior of this `width` about where we are."""
        return -self._solver(self.hessian, width)(self.gradients.T).T

    def step_from(self, parameters: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The whole step, under a prior about the starting geometry."""
        return -self._solver(self.hessian, width)(self.gradients.sum(axis=0) + self._padded(parameters / width**2))

    def covariance_root(self, width: np.ndarray) -> np.ndarray:
        """Rows whose outer products add up to the covariance of the unknowns: the regions', and draws of the prior."""
        count = len(self.gradients)
        scatter = (self.gradients - self.gradients.mean(axis=0)) * np.sqrt(count / max(count - 1, 1))
        return self._solver(self.hessian, width)(np.vstack([scatter, self._padded(independent(1 / width))]).T).T[
            :, : len(width)
        ]

    def solver_within(self, basis: sparse.csr_array, width: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From rows of gradients to their Newton steps, if the unknowns move only along the columns of `basis`.

        The prior's `width` is that of the columns.
        """
        basis = sparse.csr_array(sparse.block_diag([basis, sparse.eye_array(self.hessian.shape[0] - basis.shape[0])]))
        # Columns that the data cannot detect stay at zero.
        is_detected = abs(basis).T @ self.hessian.diagonal() > 0
        basis, width = basis[:, is_detected], width[is_detected[: len(width)]]
        solve = self._solver(sparse.csc_array(basis.T @ self.hessian @ basis), width)
        return lambda gradients: -(basis @ solve(basis.T @ gradients.T)).T

    def _padded(self, array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, self.hessian.shape[0] - array.shape[-1])])

    def _solver(self, hessian: sparse.csc_array, width: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        precision = np.pad(width**-2.0, (0, hessian.shape[0] - len(width)))
        return self.method(hessian, precision + 1e-10 * hessian.diagonal() + 1e-12)
