"""FDK of a volume that need not fit in memory, slab by slab, with the ranks taking the slabs in turn."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from geograd.arrays import Array, to_host
from geograd.distributed import Pool
from geograd.geometry import Grid
from geograd.progress import within
from geograd.reconstruction.fdk import Fdk
from geograd.reconstruction.orbit_parts import part_of

_MESSAGE = 2**26  # bytes of slices that a rank hands over at once, so that rank 0 holds only its own slab


@dataclass(eq=False)
class SlabWorker:
    """What each rank has."""

    fdk: Fdk
    report: Callable[[float], None] | None = None
    slab: Array | None = None


def slices_of(
    grid: Grid, pool: Pool[SlabWorker], memory: float, report: Callable[[float], None]
) -> Iterator[np.ndarray]:
    """On rank 0, in order. No slab has more than `memory` bytes, unless one slice has."""
    if grid.ndim == 2:
        yield to_host(pool.local.fdk.volume(grid, report))
        return
    count, rows, cols = grid.shape
    ranks = pool.ranks.size
    rounds = math.ceil(min(4 * math.prod(grid.shape) / memory, count) / ranks)
    slabs = [range(*ends) for ends in pairwise(count * part // (rounds * ranks) for part in range(rounds * ranks + 1))]
    step = max(_MESSAGE // (4 * rows * cols), 1) if ranks > 1 else 1
    for done in range(rounds):
        shares = slabs[done * ranks : (done + 1) * ranks]
        pool.local.report = within(report, done / rounds, (done + 1) / rounds)
        pool.map(_make, [part_of(grid, [levels, range(rows), range(cols)]) if levels else None for levels in shares])
        for rank, levels in enumerate(shares):
            for first in range(0, len(levels), step):
                asked = [slice(first, first + step) if other == rank else None for other in range(ranks)]
                yield from pool.map(_hand_over, asked)[rank]


def _make(worker: SlabWorker, grid: Grid | None) -> None:
    worker.slab = None  # so that the last one is freed first
    worker.slab = grid and worker.fdk.volume(grid, worker.report)


def _hand_over(worker: SlabWorker, levels: slice | None) -> np.ndarray:
    """A copy, so that nothing keeps this slab while the next is made."""
    return np.empty(0) if levels is None or worker.slab is None else to_host(worker.slab[levels]).copy()
