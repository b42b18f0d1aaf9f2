"""A stand-in for cupy.RawKernel that builds the given source for the host, and checks each launch."""

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import cupy as real_cupy
import numpy as np

from fake_gpu.arrays import DeviceArray, check_call, state, unwrap

_GUARD = 8192  # bytes to each side of an array, which read as huge numbers and must stay as they are
_FLAGS = ["-O2", "-march=native", "-fno-math-errno", "-U_FORTIFY_SOURCE", "-shared", "-fPIC", "-w"]


class LaunchError(Exception):
    """What would be undefined behaviour, or a CUDA error, on a GPU."""


@cache
def _build(source, options):
    bodies = re.findall(r"^GG_KERNEL (\w+)\((.*?)^}", source, re.M | re.S)
    exports = "".join(f"EXPORT({name}, {int('add_block_sums' in body)})\n" for name, body in bodies)
    with tempfile.TemporaryDirectory() as folder:
        library, header = Path(folder) / "kernels.so", Path(__file__).with_name("host_cuda.h")
        command = ["c++", *_FLAGS, "-include", header, *options, "-xc++", "-", "-o", library]
        subprocess.run(command, input=f"{source}\n{exports}", text=True, check=True)
        return ctypes.CDLL(str(library))


class RawKernel:
    def __init__(self, code, name, **keywords):
        check_call(real_cupy, "RawKernel", 2, tuple(keywords))
        self._source, self._name, self._options = code, name, keywords.get("options", ())

    def compile(self):
        check_call(real_cupy.RawKernel, "compile", 1, ())
        return _build(self._source, self._options)

    def __call__(self, grid, block, args):
        if not all(type(count) is int and count > 0 for count in (*grid, *block)):
            raise LaunchError(f"invalid configuration {grid}, {block}")
        if grid[0] >= 2**31 or max(grid[1:], default=1) > 65535 or np.prod(block) > 1024:
            raise LaunchError(f"{grid} blocks of {block} pass CUDA's limits")
        assert len(grid) == len(block) == 1, "the shim runs one-dimensional launches"
        describe, launch = (getattr(self.compile(), f"{verb}_{self._name}") for verb in ("signature", "launch"))
        describe.restype, launch.restype = ctypes.c_char_p, ctypes.c_bool
        marshalled = [_marshal(argument) for argument in args]
        given, declared = [kind for kind, *_ in marshalled], describe().decode().split()
        if given != declared:
            raise LaunchError(f"{self._name} takes {declared}, but is given {given}")

        addresses = (ctypes.c_void_p * len(args))(*(value.ctypes.data for _, value, _ in marshalled))
        if not launch(grid[0], block[0], addresses):
            raise LaunchError("only some threads of a block reach a barrier")
        for argument, (*_, guarded) in zip(args, marshalled, strict=True):
            if guarded is not None:
                if (guarded[:_GUARD] != 0xFE).any() or (guarded[-_GUARD:] != 0xFE).any():
                    raise LaunchError(f"{self._name} writes out of bounds")
                if argument.host.flags.writeable:
                    argument.host[...] = guarded[_GUARD:-_GUARD].view(argument.dtype).reshape(argument.shape)
        state.launches.append((self._name, state.device))
        state.queued.append(self._name)


def _marshal(argument):
    """By CuPy's rules: the type as the kernel's signature spells it, its bytes, and a device array's memory."""
    if isinstance(argument, DeviceArray):
        array = unwrap(argument)
        if not array.flags.c_contiguous:
            raise LaunchError("a strided array is passed, and CuPy would ignore its strides")
        guarded = np.full(array.nbytes + 2 * _GUARD, 0xFE, np.uint8)
        guarded[_GUARD:-_GUARD] = array.reshape(-1).view(np.uint8)
        return f"*{array.dtype.kind}{array.itemsize}", np.array([guarded.ctypes.data + _GUARD], np.uintp), guarded
    value = np.array(argument)  # a Python int goes as long long, and a float as double
    if value.size != 1:
        raise TypeError("a NumPy array of more than one element cannot be passed to a kernel")
    return f"{value.dtype.kind}{value.itemsize}", value, None
