"""The joint fit's projector, on this process or split between MPI ranks by view."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from geograd.arrays import Array, to_host
from geograd.calibration.resources import Resources
from geograd.distributed import Pool
from geograd.geometry import Grid, Views
from geograd.projector.whole_views import view_projector


class Projector(Protocol):
    def project(self, volume: Array) -> Array: ...
    def backproject(self, projections: Array) -> Array: ...
    def jacobian(self, volume: Array, tangents: Array) -> tuple[Array, Array]: ...


def projector_on(pool: Pool[Resources], views: Views, grid: Grid, degree: int) -> Projector:
    if pool.ranks.size == 1:
        return view_projector(views, grid, degree, pool.local.backend)
    return _SplitProjector(pool, views, grid, degree)


@dataclass(frozen=True)
class _SplitProjector:
    pool: Pool[Resources]
    views: Views
    grid: Grid
    degree: int

    def project(self, volume: Array) -> Array:
        (values,) = self._call("project", to_host(volume), None)
        return self.pool.local.backend.asarray(np.concatenate(values))

    def backproject(self, projections: Array) -> Array:
        (volumes,) = self._call("backproject", None, to_host(projections))
        return self.pool.local.backend.asarray(sum(volumes))

    def jacobian(self, volume: Array, tangents: Array) -> tuple[Array, Array]:
        outputs = self._call("jacobian", to_host(volume), to_host(tangents))
        values, derivatives = (self.pool.local.backend.asarray(np.concatenate(parts)) for parts in outputs)
        return values, derivatives

    def _call(self, method: str, volume: np.ndarray | None, per_view: np.ndarray | None) -> list[tuple[Array, ...]]:
        """Each output of the method, as its parts from the ranks that have views."""
        runs = self.pool.ranks.split(len(self.views))
        parts = [(self.views[run], None if per_view is None else per_view[run]) for run in runs]
        answers = self.pool.map(_call_on_rank, parts, method, self.grid, self.degree, volume)
        return list(zip(*filter(None, answers), strict=True))


def _call_on_rank(
    local: Resources,
    part: tuple[Views, np.ndarray | None],
    method: str,
    grid: Grid,
    degree: int,
    volume: np.ndarray | None,
) -> list[np.ndarray]:
    views, per_view = part
    if not len(views):
        return []
    arguments = [array for array in (volume, per_view) if array is not None]
    result = getattr(view_projector(views, grid, degree, local.backend), method)(*arguments)
    return [to_host(array) for array in (result if isinstance(result, tuple) else [result])]
