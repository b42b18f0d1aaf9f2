"""The volume x that minimizes |A x - b|², for orbits on which FDK is only approximate.

A is the ray tracer and b the projections. The method is CGLS, conjugate gradients on the normal equations (Hestenes and
Stiefel, 1952). It starts from zero, and stopping early is its only regularization.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from geograd.arrays import Array, to_host
from geograd.backends import Backend, require_memory
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.box import Box
from geograd.geometry.field_of_view import seen_box
from geograd.numerics.linear_algebra import inner
from geograd.preprocessing.reading import batches
from geograd.projector.splines import BASES, to_values
from geograd.projector.whole_views import CurvedProjector, FlatProjector, view_projector
from geograd.reconstruction.truncation import Extension
from geograd.reconstruction.upright import Upright


class LeastSquares:
    """It solves on a grid that also holds all else that the rays cross, which would otherwise pile up at the edges."""

    def __init__(self, stack: Array, views: Views, wanted: Grid, degree: int, backend: Backend) -> None:
        self._stack = stack
        self._degree = degree
        self._backend = backend
        orbit = Orbit.of(views, wanted.centre_in_space)
        is_truncated = Extension.for_stack(stack, Upright(views, orbit), wanted.centre_in_space, backend) is not None
        self.grid, self._wanted = _padded(wanted, seen_box(views, orbit, is_truncated, min(wanted.spacing)))
        # Three volumes and two stacks last, and one more of each comes and goes.
        size = 4 * (4 * math.prod(self.grid.shape) + 3 * math.prod(views.shape))
        require_memory(backend, size, f"least squares on {' x '.join(map(str, self.grid.shape))} voxels")
        self._projector = view_projector(views, self.grid, degree, backend)

    def solve(self, iterations: int, report: Callable[[float], None]) -> tuple[np.ndarray, float]:
        """The wanted voxels' values, and the share of the projections that is left unexplained."""
        residual = self._backend.xp.empty(self._projector.views.shape, np.float32)
        for batch in batches(residual.shape):
            residual[batch] = self._backend.asarray(self._stack[batch])
        whole = inner(residual, residual)
        coefficients = _cgls(self._projector, residual, iterations, report)
        values = to_values(to_host(coefficients), BASES[self._degree])
        return values[self._wanted], math.sqrt(inner(residual, residual) / whole) if whole else 0.0


def _cgls(
    projector: FlatProjector | CurvedProjector, residual: Array, iterations: int, report: Callable[[float], None]
) -> Array:
    """`residual` starts as the projections, and is updated in place."""
    # Lengths count in voxels, so that no unit takes their sixth power out of float32's range.
    per_voxel = np.float32(1 / min(projector.grid.spacing))
    volume, direction = (projector.backend.xp.zeros(projector.grid.shape, np.float32) for _ in range(2))
    last = math.inf
    for done in range(iterations):
        descent = projector.backproject(residual)
        descent *= per_voxel
        steepness = inner(descent, descent)
        if not steepness:
            break
        direction *= np.float32(steepness / last)
        direction += descent
        last = steepness
        report((done + 0.5) / iterations)
        change = projector.project(direction)
        change *= per_voxel
        step = np.float32(steepness / inner(change, change))
        volume += step * direction
        change *= step
        residual -= change
        del descent, change
        report((done + 1) / iterations)
    volume *= per_voxel
    return volume


def _padded(grid: Grid, box: Box) -> tuple[Grid, tuple[slice, ...]]:
    """`grid` with whole voxels added until it holds `box`, and where it lies in that."""
    own = Box.of(grid)
    below, above = (
        np.maximum(np.ceil(gap[: grid.ndim] / grid.spacing), 0).astype(int)
        for gap in (own.low - box.low, box.high - own.high)
    )
    padded = Grid(grid.shape + (below + above)[::-1], grid.spacing, grid.centre + (above - below) * grid.spacing / 2)
    return padded, tuple(slice(first, first + count) for first, count in zip(below[::-1], grid.shape, strict=True))
