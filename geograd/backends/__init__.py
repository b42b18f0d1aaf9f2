"""Choosing where the kernels run."""

from __future__ import annotations

from geograd.arrays import Array, on_gpu
from geograd.backends import cuda
from geograd.backends.base import Backend, require_memory
from geograd.backends.cpu import CpuBackend

__all__ = ["Backend", "CpuBackend", "choose_backend", "require_memory"]


def choose_backend(device: str, *arrays: Array) -> Backend:
    """The back end for `device`. With "auto", that is the arrays' own GPU, any working GPU, or the CPU."""
    if not isinstance(device, str) or device not in ("auto", "cpu", "cuda"):
        raise ValueError(f"device must be 'auto', 'cpu' or 'cuda', not {device!r}")
    if device == "cpu":
        return CpuBackend()
    owners = sorted({array.device.id for array in arrays if on_gpu(array)})
    if len(owners) > 1:
        raise ValueError(f"the arrays are on different GPUs, {owners}; move them to one")
    if owners:
        return cuda.CudaBackend(owners[0])
    problem = cuda.problem()
    if problem is None:
        return cuda.CudaBackend()
    if device == "cuda":
        raise RuntimeError(f"device='cuda' cannot be used: {problem}")
    return CpuBackend()
