"""Inner products and sparse solves."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from geograd.arrays import Array, namespace, on_gpu

Parts: TypeAlias = list[Array]  # a vector, as arrays that may live on different devices
_SOLVED = 1e-5  # of the first residual
_MOST_ITERATIONS = 300


def inner(a: Array, b: Array) -> float:
    return float(inner_on_device(a, b))


def inner_on_device(a: Array, b: Array) -> Array:
    """A number that stays on the arrays' device, so that nothing waits for it."""
    # A GPU sums in a tree, which is precise enough, and CuPy takes long to compile a sum that changes the type.
    return (a * b).sum() if on_gpu(a) else float((a * b).sum(dtype=np.float64))


def inner_of_parts(a: Parts, b: Parts) -> float:
    return sum(inner(first, second) for first, second in zip(a, b, strict=True))


def add_scaled(a: Parts, factor: float, b: Parts) -> Parts:
    return [first + factor * second for first, second in zip(a, b, strict=True)]


def sums_by_place(places: Array, values: Array, count: int) -> Array:
    """As `np.bincount`. CuPy's own takes seconds to compile, and waits for the device to check the places."""
    if not on_gpu(values):
        return np.bincount(places, values, count)
    sums = namespace(values).zeros(count)
    namespace(values).add.at(sums, places, values)
    return sums


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def factorize(matrix: sparse.csc_array, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with their sum, which is positive definite. Without pivoting, a few dense rows cause no fill."""
    total = sparse.csc_array(matrix + sparse.diags_array(diagonal))
    if total.nnz > len(diagonal) ** 2 / 3:  # as with landmarks, each of which many views see
        return partial(lu_solve, lu_factor(total.toarray(), overwrite_a=True, check_finite=False), check_finite=False)
    # The densest rows go last. SuperLU's own orderings take a time that grows as the square of their length.
    order = np.argsort(np.diff(total.indptr), kind="stable")
    back = np.argsort(order)
    factors = splu(total[order][:, order], permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda right: factors.solve(right[order])[back]


def conjugate_gradients(matrix: sparse.csc_array, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """As `factorize`, for a large matrix whose factors would be full. SciPy's own takes one right side at a time."""
    total = sparse.csr_array(matrix + sparse.diags_array(diagonal))
    scale = 1 / total.diagonal()[:, None]

    def solve(right: np.ndarray) -> np.ndarray:
        residual = right.reshape(len(right), -1).astype(float)
        solution, direction = np.zeros_like(residual), scale * residual
        size = first = np.sum(residual * direction, axis=0)
        for _ in range(_MOST_ITERATIONS):
            if (size <= _SOLVED**2 * first).all():
                break
            image = total @ direction
            length = size / (np.sum(direction * image, axis=0) + 1e-300)
            solution += length * direction
            residual -= length * image
            size, last = np.sum(scale * residual**2, axis=0), size
            direction = scale * residual + size / (last + 1e-300) * direction
        return solution.reshape(right.shape)

    return solve
