"""Sharing a calibration between MPI ranks.

Every rank reads and bins its own views. Rank 0 then runs the solver, and the others serve it: each
projector call is split between all ranks by view. One rank deciding everything keeps unlike
machines, which round differently, from going separate ways.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from geograd.arrays import Array, to_host
from geograd.backends import Backend, CpuBackend, cuda
from geograd.backends.cpu import allowed_cores
from geograd.calibration.level import ProjectorFactory
from geograd.geometry import Grid, Views
from geograd.projector.views import view_projector

T = TypeVar("T")


class Team:
    """The ranks of `comm`, or this process alone. An error on one rank is raised on all."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not all(hasattr(comm, name) for name in ("Get_rank", "Get_size", "allgather")):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        # This wrapper sends arrays without copying them, and past 2 GiB.
        self._comm: Any = import_module("mpi4py.util.pkl5").Intracomm(comm) if self.size > 1 else None

    def share(self, count: int) -> range:
        """This rank's run of `count` views."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def attempt(self, work: Callable[[], T]) -> T:
        """Do `work` on every rank, and keep its result there."""
        if self.size == 1:
            return work()
        result, error = _outcome(work)
        failures = self._comm.allgather(None if error is None else _Failure.of(error, self.rank))
        if error is not None:
            raise error
        for failure in filter(None, failures):
            raise failure.error()
        return result

    def exchange(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value] if self.size == 1 else self._comm.allgather(value)

    def collect(self, value: T) -> list[T]:
        """Every rank's value on rank 0; an empty list elsewhere."""
        return [value] if self.size == 1 else self._comm.gather(value) or []

    def place(self, backend: Backend, pinned: bool) -> Backend:
        """Give ranks that share a machine its GPUs in turn, unless `pinned` by their arrays, or a part of its cores."""
        if self.size == 1:
            return backend
        here = import_module("mpi4py.MPI").Get_processor_name(), sorted(allowed_cores())
        places = self.exchange(here)
        if isinstance(backend, CpuBackend):
            backend.threads = min(backend.threads, max(1, len(here[1]) // places.count(here)))
            return backend
        earlier = sum(machine == here[0] for machine, _ in places[: self.rank])
        return backend if pinned else cuda.CudaBackend(earlier % backend.xp.cuda.runtime.getDeviceCount())

    def lead(self, work: Callable[[ProjectorFactory], T], backend: Backend) -> T | None:
        """Do `work` on rank 0, with projectors that the other ranks serve until it ends."""
        if self.size == 1:
            return work(view_projector)

        def serve() -> None:
            while (request := self._comm.bcast(None)) is not None:
                self._answer(request, backend)

        def direct() -> T:
            try:
                return work(lambda *setting: _SharedProjector(self, *setting))
            finally:
                self._comm.bcast(None)

        return self.attempt(direct if self.rank == 0 else serve)

    def ask(self, request: _Request, per_view: np.ndarray | None, backend: Backend) -> list[Any]:
        """From rank 0: every rank's answer for its views. `per_view` is split between them."""
        self._comm.bcast(request)
        count = len(request.views)
        bounds = [count * rank // self.size for rank in range(1, self.size)]
        answers = self._answer(request, backend, [None] * self.size if per_view is None else np.split(per_view, bounds))
        for answer in answers:
            if isinstance(answer, _Failure):
                raise answer.error()
        return [answer for answer in answers if answer is not None]

    def _answer(self, request: _Request, backend: Backend, parts: list[Any] | None = None) -> list[Any]:
        part, own = self._comm.scatter(parts), self.share(len(request.views))

        def compute() -> list[np.ndarray] | None:
            if not own:
                return None
            projector = view_projector(request.views[own.start : own.stop], request.grid, request.degree, backend)
            result = getattr(projector, request.operation)(*(a for a in (request.volume, part) if a is not None))
            return [to_host(array) for array in (result if isinstance(result, tuple) else [result])]

        result, error = _outcome(compute)
        return self.collect(result if error is None else _Failure.of(error, self.rank))


@dataclass(frozen=True)
class _Request:
    operation: str
    views: Views
    grid: Grid
    degree: int
    volume: np.ndarray | None


@dataclass(frozen=True)
class _SharedProjector:
    team: Team
    views: Views
    grid: Grid
    degree: int
    backend: Backend

    def project(self, volume: Array) -> Array:
        return self.backend.asarray(np.concatenate(self._ask("project", to_host(volume), None)[0]))

    def backproject(self, projections: Array) -> Array:
        return self.backend.asarray(sum(self._ask("backproject", None, to_host(projections))[0]))

    def jacobian(self, volume: Array, tangents: np.ndarray) -> tuple[Array, Array]:
        values, derivatives = map(np.concatenate, self._ask("jacobian", to_host(volume), tangents))
        return self.backend.asarray(values), self.backend.asarray(derivatives)

    def _ask(self, operation: str, volume: np.ndarray | None, per_view: np.ndarray | None) -> list[tuple[Any, ...]]:
        request = _Request(operation, self.views, self.grid, self.degree, volume)
        return list(zip(*self.team.ask(request, per_view, self.backend), strict=True))


@dataclass(frozen=True)
class _Failure:
    """An exception in a form that any rank can receive."""

    kind: type[BaseException]
    message: str

    @classmethod
    def of(cls, error: BaseException, rank: int) -> _Failure:
        kinds = (ValueError, TypeError, MemoryError, OSError, ImportError, KeyboardInterrupt)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        return cls(kind, str(error) if str(error).startswith("rank ") else f"rank {rank}: {error}")

    def error(self) -> BaseException:
        return self.kind(self.message)


def _outcome(work: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    try:
        return work(), None
    except (Exception, KeyboardInterrupt) as error:
        return None, error
