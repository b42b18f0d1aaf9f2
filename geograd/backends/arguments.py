"""The structures of `kernels/types.h`, as one-element arrays, which CuPy passes by value."""

from __future__ import annotations

import numpy as np

from geograd.geometry import Grid

LATTICE = np.dtype([("origin", "f8", 3), ("spacing", "f8", 3), ("size", "i4", 3), ("unused", "i4")])
DETECTOR = np.dtype([("centre_row", "f8"), ("views", "i4"), ("rows", "i4"), ("cols", "i4"), ("cone", "i4")])


def lattice(grid: Grid) -> np.ndarray:
    """An image is a volume of one slice, whose position along z no kernel reads."""
    origin = (*grid.origin, 0)[:3]
    spacing = (*grid.spacing, 1)[:3]
    size = (*grid.shape[::-1], 1)[:3]
    return np.array([(origin, spacing, size, 0)], LATTICE)


def detector(shape: tuple[int, int, int], cone: bool, centre_row: float = 0.0) -> np.ndarray:
    """`shape` is (views, rows, columns); `centre_row` is counted from the first of those rows."""
    return np.array([(centre_row, *shape, cone)], DETECTOR)
