"""The kernels on a GPU, as CuPy RawKernels."""

from __future__ import annotations

import re
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from geograd.arrays import Array, on_gpu

BLOCK = 128
_POINTS_PER_THREAD = 64  # in the focus gradient, so that a block's reduction is a small part of its work
_SLICES_PER_THREAD = 8  # in FDK, which then reads a view's matrix once for them all
_ELEMENTS_PER_PIECE = 2**23  # enough to fill a GPU, with room for a few temporary arrays
_KERNELS = Path(__file__).parents[1] / "kernels"
_CELLS_PER_LAUNCH = 2**31
_PATIENCE = 1.0  # seconds
_COMPILING = "geograd: preparing the GPU. The first run compiles its kernels, which CuPy keeps for later runs."


@cache
def source() -> str:
    """The launchers with their headers pasted in, since CuPy's cache does not see included files."""
    text = (_KERNELS / "launch_cuda.cu").read_text("utf-8")
    return re.sub(r'^#include "(.+)"$', lambda line: (_KERNELS / line[1]).read_text("utf-8"), text, flags=re.M)


def options(dim: int, degree: int) -> tuple[str, ...]:
    macros = {"DIM": dim, "DEGREE": degree, "BLOCK": BLOCK, "POINTS_PER_THREAD": _POINTS_PER_THREAD}
    macros["SLICES_PER_THREAD"] = _SLICES_PER_THREAD
    return "--std=c++17", *(f"-DGG_{name}={value}" for name, value in macros.items())


def take_turn(turn: int) -> None:
    """Make one of the GPUs current for good, before any is probed. Even a visit to another would claim that one."""
    with suppress(Exception):  # `problem` says what is wrong
        cuda = import_module("cupy").cuda
        cuda.Device(turn % cuda.runtime.getDeviceCount()).use()


@cache
def problem() -> str | None:
    """Why there is no working GPU, or None if the current one works."""
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        if error.name == "cupy":
            return "CuPy is not installed; install geograd's cuda12 or cuda13 extra"
        return f"CuPy cannot be imported ({error})"
    try:
        if not cupy.cuda.runtime.getDeviceCount():
            return "CuPy finds no GPU"
    except Exception as error:  # with no driver, even counting the devices raises
        return f"CuPy finds no GPU or driver ({error})"
    notice = threading.Timer(_PATIENCE, lambda: print(_COMPILING, file=sys.stderr))
    try:
        cupy.empty(1, np.float32)  # starts the device, which takes a while on every run
        notice.start()
        _kernel("backproject_voxels", 2, 0).compile()
        ones = cupy.ones((2, 2), np.float32)
        float(cupy.fft.irfft(cupy.fft.rfft(ones @ ones)).sum())
    except Exception as error:
        reason = f"CuPy finds a GPU, but one of CUDA's libraries (NVRTC, cuBLAS, cuFFT) fails on it: {error}"
        warnings.warn(f"The GPU is not used. {reason}", stacklevel=2)
        return reason
    finally:
        notice.cancel()
    return None


def description() -> str:
    cuda = import_module("cupy").cuda
    device = cuda.runtime.getDeviceProperties(cuda.Device().id)
    versions = f"CUDA runtime {cuda.runtime.runtimeGetVersion()}, driver {cuda.runtime.driverGetVersion()}"
    return f"{device['name'].decode()}, {device['totalGlobalMem'] / 2**30:.0f} GiB, {versions}"


@cache
def _kernel(name: str, dim: int, degree: int) -> Any:
    return import_module("cupy").RawKernel(source(), name, options=options(dim, degree))


class CudaBackend:
    name = "cuda"
    threads = 1  # a GPU's arrays belong to the thread whose device and stream are current

    def __init__(self, device: int | None = None) -> None:
        self.xp: Any = import_module("cupy")
        self.device = self.xp.cuda.Device(device).id

    def activate(self) -> AbstractContextManager[Any]:
        return self.xp.cuda.Device(self.device)

    def asarray(self, array: Array, dtype: DTypeLike = "f4") -> Array:
        if on_gpu(array):
            return self.xp.ascontiguousarray(array, dtype)
        return self.xp.asarray(np.ascontiguousarray(array, dtype))

    def launch(self, kernel: str, dim: int, degree: int, *arguments: Any) -> None:
        blocks = _block_count(kernel, arguments)
        if blocks:
            _kernel(kernel, dim, degree)((blocks,), (BLOCK,), arguments)

    def in_pieces(self, work: Callable[[slice], None], count: int, elements: int) -> None:
        step = max(_ELEMENTS_PER_PIECE // elements, 1)
        for start in range(0, count, step):
            work(slice(start, min(start + step, count)))

    def convolve_rows(self, images: Array, response: Array) -> Array:
        length = 2 * (len(response) - 1)
        return self.xp.fft.irfft(self.xp.fft.rfft(images, n=length) * response, n=length)

    def rays_per_launch(self, cells_per_ray: int, bytes_per_ray: int) -> int:
        return max(1, min(_CELLS_PER_LAUNCH // cells_per_ray, self.free_memory() // (4 * bytes_per_ray)))

    def free_memory(self) -> int:
        return int(self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes())


def _block_count(kernel: str, arguments: tuple[Any, ...]) -> int:
    if kernel == "backproject_voxels":
        cols, rows, slices = arguments[1][0]["size"].tolist()
        return -(-cols * rows * -(-slices // _SLICES_PER_THREAD) // BLOCK)
    if kernel == "power_sums":
        return -(-int(arguments[1]) // BLOCK)
    if kernel == "power_sums_gradient":
        return int(arguments[3][0]["views"]) * -(-int(arguments[1]) // (BLOCK * _POINTS_PER_THREAD))
    if "ray" in kernel:
        return -(-int(arguments[4]) // BLOCK)
    detector = arguments[3][0]
    return -(-int(detector["views"]) * int(detector["rows"]) * int(detector["cols"]) // BLOCK)
