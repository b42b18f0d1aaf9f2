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
    """A regular grid of voxels, or of pixels in 2D. Indices rise with the coordinates.

    It is immutable, and keeps its three arguments as attributes that are tuples.

    Parameters
    ----------
    shape : sequence of int
        That of the array: (nz, ny, nx) or (ny, nx).
    spacing : float or sequence of float, optional
        The voxels' size, in any unit of length: one for all axes, or in the order of points, (x, y, z) or (x, y).
    centre : float or sequence of float, optional
        The middle of the grid, in the same unit and order.

    Raises
    ------
    ValueError
        If `shape` is not two or three whole numbers from 1 to 2**20, a spacing is not from 1e-15 to 1e15,
        or `spacing` or `centre` has another length or is not finite.

    Examples
    --------
    >>> from geograd import Grid
    >>> grid = Grid((2, 4), spacing=(0.5, 1), centre=(10, 0))
    >>> grid.ndim, grid.extent.tolist(), grid.origin.tolist(), grid.centre_in_space.tolist()
    (2, [2.0, 2.0], [9.25, -0.5], [10.0, 0.0, 0.0])
    >>> grid.coordinates(0).tolist()
    [9.25, 9.75, 10.25, 10.75]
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
        """The number of axes, 2 or 3."""
        return len(self.shape)

    @property
    def extent(self) -> np.ndarray:
        """The (ndim,) distances between the outer faces, along x, y and z."""
        return np.multiply(self.shape[::-1], self.spacing)

    @property
    def origin(self) -> np.ndarray:
        """The (ndim,) centre of the first voxel, as (x, y, z)."""
        return np.asarray(self.centre) - (self.extent - self.spacing) / 2

    @property
    def centre_in_space(self) -> np.ndarray:
        """`centre` as (x, y, z), with a 2D grid in the plane z = 0."""
        return np.append(self.centre, 0)[:3]

    def coordinates(self, axis: int) -> np.ndarray:
        """List the voxels' centres along one axis.

        Parameters
        ----------
        axis : int
            0 for x, 1 for y, 2 for z.

        Returns
        -------
        ndarray, shape (voxels along that axis,)
            Rising, in the grid's unit of length.

        Raises
        ------
        IndexError
            If the grid has no such axis.
        """
        return self.origin[axis] + np.arange(self.shape[-1 - axis]) * self.spacing[axis]
