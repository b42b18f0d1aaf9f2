"""A stand-in for CuPy's arrays that refuses whatever CuPy would, and every mixing with NumPy."""

import inspect
import operator
import re
from functools import cache
from types import SimpleNamespace

import cupy as real_cupy
import numpy as np

state = SimpleNamespace(device=0, free_bytes=2**32, launches=[], downloads=[], queued=[], waits=0)
state.compute = lambda function: function  # wraps all work on device arrays, for a benchmark to time it


def queue(name, result, *inputs):
    """Notes a launch or a copy to the device, unless the result is only a view of an input."""
    if isinstance(result, (np.ndarray, np.generic)) and not any(
        result is each or np.may_share_memory(result, each) for each in inputs if isinstance(each, np.ndarray)
    ):
        state.queued.append(name)
    return result


class Device:
    def __init__(self, device=None):
        self.id = state.device if device is None else device

    def __enter__(self):
        self._outer, state.device = state.device, self.id
        return self

    def use(self):
        state.device = self.id

    def __exit__(self, *_):
        state.device = self._outer


@cache
def check_call(owner, name, positional, keywords):
    """That the real CuPy has this function or method, and that it takes such a call."""
    target = getattr(owner, name)
    if isinstance(target, real_cupy.ufunc):
        assert positional == target.nin, name
        assert set(keywords) <= {"out"}, name
        return
    try:
        signature = inspect.signature(target)
    except ValueError:  # compiled functions give their signature in their docstring
        header = re.match(r"[^(]*\((.*)\)", target.__doc__)[1]
        assert all(re.search(rf"\b{keyword}\b", header) for keyword in keywords), (name, keywords, header)
    else:
        signature.bind(*[None] * (positional + (owner is real_cupy.ndarray)), **dict.fromkeys(keywords))


def unwrap(value):
    if isinstance(value, DeviceArray):
        if value.device.id != state.device:
            raise ValueError(f"an array of GPU {value.device.id} is used while GPU {state.device} is current")
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array is mixed with device arrays")
    return type(value)(map(unwrap, value)) if isinstance(value, (tuple, list)) else value


def wrap(result, device=None):
    """As in CuPy, a reduction gives a 0-d array."""
    if isinstance(result, tuple):
        return tuple(wrap(each, device) for each in result)
    return DeviceArray(np.asarray(result), device) if isinstance(result, (np.ndarray, np.generic)) else result


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host, device=None):
        self.host, self.device = host, device or Device()

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __array_function__(self, function, *_):
        raise TypeError(f"numpy.{function.__name__} is given a device array")

    def get(self):
        state.downloads.append(self.host.size)
        state.waits += 1
        return self.host.copy()

    def __getattr__(self, name):
        if name.startswith("_") or name in ("data", "flat", "base"):
            raise AttributeError(name)
        getattr(real_cupy.ndarray, name)
        member = getattr(self.host, name)
        if not callable(member):
            return wrap(member, self.device)

        def method(*args, **kwargs):
            check_call(real_cupy.ndarray, name, len(args), tuple(kwargs))
            if name in ("swapaxes", "transpose"):  # views, which need no current device
                return wrap(member(*args), self.device)
            if name == "reshape" and self.host.flags.c_contiguous:
                return wrap(member(*args), self.device)
            unwrap(self)
            return wrap(queue(name, state.compute(member)(*unwrap(args), **kwargs), self.host))

        return method

    def __getitem__(self, index):
        return wrap(state.compute(self.host.__getitem__)(unwrap(index)), self.device)

    def __setitem__(self, index, value):
        state.compute(unwrap(self).__setitem__)(unwrap(index), unwrap(value))
        state.queued.append("assign")

    def __len__(self):
        return len(self.host)


def _operator(function, reflected=False):
    def method(*operands):
        return wrap(
            queue(function.__name__, state.compute(function)(*unwrap(operands[::-1] if reflected else operands)))
        )

    return method


def _conversion(kind):
    def method(array):
        state.waits += 1
        return kind(array.host)

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "matmul", "pow"):
    setattr(DeviceArray, f"__{_name}__", _operator(getattr(operator, _name)))
    setattr(DeviceArray, f"__r{_name}__", _operator(getattr(operator, _name), reflected=True))
    setattr(DeviceArray, f"__i{_name}__", _operator(getattr(operator, f"i{_name}")))
for _name in ("neg", "invert", "__and__", "__or__", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(DeviceArray, f"__{_name.strip('_')}__", _operator(getattr(operator, _name)))
for _kind in (float, int, bool):
    setattr(DeviceArray, f"__{_kind.__name__}__", _conversion(_kind))


class Functions:
    """NumPy's functions on device arrays, for the names that the real CuPy has."""

    def __init__(self, real, host):
        self._real, self._host = real, host

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        if inspect.ismodule(getattr(self._real, name)):
            return Functions(getattr(self._real, name), getattr(self._host, name))

        def function(*args, **kwargs):
            check_call(self._real, name, len(args), tuple(kwargs))
            if name == "asarray" and not isinstance(args[0], DeviceArray):
                return wrap(queue("upload", np.array(*args, **kwargs)))
            if name == "broadcast_to":
                return wrap(np.broadcast_to(args[0].host, args[1]), args[0].device)
            if name == "from_dlpack":
                return args[0].array
            given = {key: unwrap(value) for key, value in kwargs.items()}
            result = state.compute(getattr(self._host, name))(*unwrap(args), **given)
            result = np.asarray(result) if name == "count_nonzero" else result
            if name == "empty" and result.dtype.kind == "f":
                result.fill(np.nan)
            elif name in ("concatenate", "stack"):
                state.queued += [name] * len(args[0])
            else:
                queue(name, result, *unwrap(args))
            return wrap(result)

        return function
