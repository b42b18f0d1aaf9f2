import numpy as np
import pytest
from scipy import sparse

from geograd.numerics.linear_algebra import conjugate_gradients, factorize


@pytest.mark.parametrize("method", [conjugate_gradients, factorize])
def test_a_sparse_system_is_solved_for_one_right_side_or_many(rng, method):
    root = sparse.random_array((200, 60), density=0.05, rng=rng)
    matrix, diagonal = sparse.csc_array(root.T @ root), rng.uniform(0.1, 10, 60)
    right = rng.normal(size=(60, 3)) * (1, 0, 1e-9)
    expected = np.linalg.solve(matrix.toarray() + np.diag(diagonal), right)
    solve = method(matrix, diagonal)
    assert (np.abs(solve(right) - expected) <= 1e-4 * np.abs(expected).max(axis=0)).all()
    np.testing.assert_allclose(solve(right[:, 0]), expected[:, 0], atol=1e-4)
