"""Noticing that mpiexec or srun started this process."""

from __future__ import annotations

import os
from typing import Any

from geograd.optional import require


def rank() -> int:
    return _first_of("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def communicator() -> Any:
    """MPI's world, or None for a process on its own."""
    size = _first_of("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
    if size <= 1 and "PMIX_RANK" not in os.environ:
        return None
    world = require("mpi4py.MPI", "running under mpiexec", "mpi4py").COMM_WORLD
    if world.Get_size() < size:
        raise RuntimeError(
            "mpiexec belongs to another MPI library than mpi4py uses, so the ranks cannot see each other"
        )
    return world


def _first_of(*names: str) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 0)
