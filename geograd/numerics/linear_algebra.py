"""Inner products and sparse solves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geograd.arrays import Array, on_gpu


def inner(a: Array, b: Array) -> float:
    # A GPU sums in a tree, which is precise enough, and CuPy takes long to compile a sum that changes the type.
    return float((a * b).sum() if on_gpu(a) else (a * b).sum(dtype=np.float64))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def factorize(matrix: sparse.csc_array, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with their sum, which is positive definite. Without pivoting, a few dense rows cause no fill."""
    total = sparse.csc_array(matrix + sparse.diags_array(diagonal))
    return splu(total, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
