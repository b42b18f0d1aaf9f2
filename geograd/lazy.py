"""Arrays that stay in their file until they are sliced, and values that wait until they are wanted."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

from geograd.arrays import Array, real_array

T = TypeVar("T")


class LazyArray:
    """A `source` that takes slices, with its axes in another `order`.

    None in the order is a new axis of length one, and an axis that is left out is read at index zero.
    """

    def __init__(self, source: Any, order: tuple[int | None, ...]) -> None:
        self._source = source
        self._order = order
        self.shape = tuple(1 if axis is None else source.shape[axis] for axis in order)
        self.dtype = np.dtype(source.dtype)
        self.ndim = len(order)
        self.size = math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        """By whole numbers, slices and an ellipsis."""
        parts = list(index) if isinstance(index, tuple) else [index]
        at = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
        parts[at : at + 1] = [slice(None)] * (self.ndim - len(parts) + (at < len(parts)))
        if len(parts) != self.ndim or not all(isinstance(part, slice | int | np.integer) for part in parts):
            raise IndexError(f"lazy projections take up to {self.ndim} whole numbers or slices; np.asarray loads them")
        wanted = [range(count)[part] for count, part in zip(self.shape, parts, strict=True)]
        read = [slice(0, 1)] * len(self._source.shape)
        rest: list[Any] = []
        for axis, each in zip(self._order, wanted, strict=True):
            run = range(each, each + 1) if isinstance(each, int) else each[:: 1 if each.step > 0 else -1]
            if axis is not None:
                read[axis] = slice(run.start, max(run.stop, run.start), run.step) if run else slice(0, 0)
            rest.append(
                0 if isinstance(each, int) else slice(None, None, 1 if each.step > 0 else -1) if each else slice(0)
            )
        return rearranged(np.asarray(self._source[tuple(read)]), self._order)[tuple(rest)]


class Concatenated:
    """[view, row, column] stacks that take slices, one after another."""

    dtype = np.dtype(np.float32)

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts: Any = list(parts)
        self.starts = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        self.shape = (self.starts[-1], *parts[0].shape[1:])

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        views, rows, cols = three_slices(index)
        numbers = range(self.shape[0])[views]
        blocks = []
        for part, first in zip(self.parts, self.starts, strict=False):
            own = numbers[bisect_left(numbers, first) : bisect_left(numbers, first + part.shape[0])]
            blocks += [part[own[0] - first : own[-1] - first + 1 : own.step, rows, cols]] if own else []
        if not blocks:
            return self.parts[0][:0, rows, cols]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def rearranged(array: Array, order: tuple[int | None, ...]) -> Array:
    """A view of `array` with its axes as `LazyArray` takes them."""
    if isinstance(array, LazyArray):
        return LazyArray(array, order)
    kept = [axis for axis in order if axis is not None]
    array = array[tuple(slice(None) if axis in kept else 0 for axis in range(array.ndim))]
    array = array.transpose([sorted(kept).index(axis) for axis in kept])
    return array[tuple(None if axis is None else slice(None) for axis in order)]


def three_slices(index: slice | tuple[slice, ...]) -> tuple[slice, ...]:
    """The views, rows and columns that an index of a stack asks for."""
    return (*(index if isinstance(index, tuple) else (index,)), slice(None), slice(None))[:3]


def real_or_lazy_array(name: str, value: Any) -> Array:
    """As `real_array`, but what lies in chunks on disk, as HDF5's and Zarr's arrays do, is not loaded."""
    is_lazy = isinstance(value, LazyArray) or (
        hasattr(value, "chunks") and isinstance(getattr(value, "dtype", None), np.dtype)
    )
    if is_lazy and value.dtype.kind in "biuf" and value.shape:
        return LazyArray(value, tuple(range(len(value.shape))))
    return real_array(name, value)


class Deferred(Generic[T]):
    """A value that is worked out when it is first wanted. A copy by pickle has the value itself."""

    def __init__(self, work: Callable[[], T]) -> None:
        self.get = cache(work)

    @classmethod
    def of(cls, value: T) -> Deferred[T]:
        return cls(lambda: value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred.of, (self.get(),)
