"""Where a volume's voxels lie."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geograd.arrays import finite_host, positive_count

_LONGEST_AXIS = 2**20  # beyond this, float32 no longer resolves positions within a cell
_SPACING_RANGE = (1e-15, 1e15)


@dataclass(frozen=True, init=False)
class Grid:
    """A regular grid of voxels, or of pixels in 2D.

    `shape` is that of the array, (nz, ny, nx) or (ny, nx). `spacing` and `centre` are in the order
    of points, (x, y, z) or (x, y), or one number for all axes. Indices rise with the coordinates.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    centre: tuple[float, ...]

    def __init__(self, shape: ArrayLike, spacing: ArrayLike = 1.0, centre: ArrayLike = 0.0) -> None:
        if np.shape(shape) not in ((2,), (3,)):
            raise ValueError(f"shape must be (ny, nx) or (nz, ny, nx), not {shape!r}")
        counts = tuple(positive_count("each entry of shape", count) for count in np.asarray(shape).tolist())
        if max(counts) > _LONGEST_AXIS:
            raise ValueError(f"shape {counts} has an axis longer than the limit of {_LONGEST_AXIS}")
        object.__setattr__(self, "shape", counts)
        for name, value in (("spacing", spacing), ("centre", centre)):
            numbers = finite_host(name, value)
            if numbers.shape not in ((), (len(counts),)):
                raise ValueError(f"{name} must be one number or {len(counts)} of them, not {value!r}")
            object.__setattr__(self, name, tuple(np.broadcast_to(numbers, len(counts)).tolist()))
        if not all(_SPACING_RANGE[0] <= step <= _SPACING_RANGE[1] for step in self.spacing):
            raise ValueError(f"spacing must be positive, from 1e-15 to 1e15, not {self.spacing}")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def extent(self) -> np.ndarray:
        """The distance between the outer faces, along x, y and z."""
        return np.multiply(self.shape[::-1], self.spacing)

    @property
    def origin(self) -> np.ndarray:
        """The centre of the first voxel."""
        return np.asarray(self.centre) - (self.extent - self.spacing) / 2

    @property
    def centre_in_space(self) -> np.ndarray:
        """`centre` as (x, y, z), with a 2D grid in the plane z = 0."""
        return np.append(self.centre, 0)[:3]

    def coordinates(self, axis: int) -> np.ndarray:
        """The voxels' centres along x (0), y (1) or z (2)."""
        return self.origin[axis] + np.arange(self.shape[-1 - axis]) * self.spacing[axis]
