"""What each rank works with, and the sharing of a scan's views between ranks."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geograd.arrays import Array, to_host
from geograd.backends import Backend
from geograd.calibration.request import Request
from geograd.distributed import Ranks
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.reading import Images, ViewReader

_FINGERPRINT = 32  # pixels along each side


@dataclass(frozen=True, eq=False)
class OwnViews:
    """One rank's part of a subset."""

    run: slice  # within the subset
    images: Images  # as they are kept
    reader: ViewReader  # for finer detail than that
    faults: PixelFaults
    cache: dict[Any, Any] = field(default_factory=dict)  # only of what can be made again
    batches: dict[int, Any] = field(default_factory=dict)  # of views from any rank, while an estimator needs them


@dataclass(eq=False)
class Resources:
    backend: Backend
    stack: Array
    weights: Array | None
    owned: range  # the views of the scan that this rank reads
    first: int  # the view of the scan that its stack starts with
    subsets: dict[int, OwnViews] = field(default_factory=dict)  # by their keys

    @classmethod
    def share(cls, request: Request, backend: Backend, ranks: Ranks) -> Resources:
        """Every rank calls this, with the whole scan or with its own run of views."""
        total = len(request.views)
        ranks.require_alike("the geometries", request.views.vectors)
        counts = ranks.allgather(request.stack.shape[0])
        if all(count == total for count in counts):
            if ranks.size > 1:
                ranks.require_alike("the projections", ranks.run(lambda: _fingerprint(request.stack, ranks)))
            return cls(backend, request.stack, request.weights, range(total)[ranks.split(total)[ranks.rank]], 0)
        if sum(counts) != total:
            raise ValueError(f"projections has {' + '.join(map(str, counts))} views, but the geometry has {total}")
        first = sum(counts[: ranks.rank])
        return cls(backend, request.stack, request.weights, range(first, first + counts[ranks.rank]), first)

    def clear_caches(self) -> None:
        for own in self.subsets.values():
            own.cache.clear()

    def reader_of(self, chosen: np.ndarray) -> ViewReader:
        """For those of these views of the scan that are this rank's."""
        own = chosen[(chosen >= self.owned.start) & (chosen < self.owned.stop)]
        return ViewReader(self.stack, self.weights, own - self.first)


def _fingerprint(stack: Array, ranks: Ranks) -> np.ndarray:
    """Some pixels of rank 0's views. A rank may leave the others' views blank, which then count as NaN."""
    share = range(stack.shape[0])[ranks.split(stack.shape[0])[0]]
    pixels = [slice(None, None, 1 + count // _FINGERPRINT) for count in stack.shape[1:]]
    views = [to_host(stack[slice(view, view + 1), *pixels]).astype(float) for view in share[:: 1 + len(share) // 3]]
    return np.array([view + (np.nan if (view == view.flat[0]).all() else 0) for view in views])
