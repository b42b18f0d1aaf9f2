"""A stand-in for CuPy with two GPUs, on which the real launch code runs the real CUDA entry points."""

from types import SimpleNamespace

import cupy as real_cupy
import cupyx.scipy.fft
import cupyx.scipy.ndimage
import numpy as np
from scipy import fft, ndimage

from fake_gpu.arrays import Device, DeviceArray, Functions, state
from fake_gpu.kernels import LaunchError, RawKernel

__all__ = ["LaunchError", "fake_modules", "state"]


def _checked(real, **members):
    missing = [name for name in members if not hasattr(real, name)]
    assert not missing, f"CuPy has no {missing}"
    return SimpleNamespace(**members)


def fake_modules():
    """For `sys.modules`."""
    filters = {"fft": Functions(cupyx.scipy.fft, fft), "ndimage": Functions(cupyx.scipy.ndimage, ndimage)}
    return {"cupy": _fake_cupy()} | {f"cupyx.scipy.{name}": module for name, module in filters.items()}


def _fake_cupy():
    vars(state).update(device=0, free_bytes=2**32, launches=[], downloads=[], queued=[], waits=0)
    runtime = _checked(
        real_cupy.cuda.runtime,
        getDeviceCount=lambda: 2,
        memGetInfo=lambda: (state.free_bytes, 2**33),
        getDeviceProperties=lambda _: {"name": b"stand-in", "totalGlobalMem": 2**33},
        runtimeGetVersion=lambda: 0,
        driverGetVersion=lambda: 0,
    )
    pool = _checked(real_cupy.cuda.MemoryPool, free_bytes=lambda: 0)
    own = _checked(
        real_cupy,
        ndarray=DeviceArray,
        RawKernel=RawKernel,
        cuda=_checked(real_cupy.cuda, Device=Device, runtime=runtime),
        get_default_memory_pool=lambda: pool,
    )
    module = Functions(real_cupy, np)
    vars(module).update(vars(own), __spec__=None)
    return module
