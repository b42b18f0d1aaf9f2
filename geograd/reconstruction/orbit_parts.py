"""Grids for some of a volume's voxels."""

from __future__ import annotations

import numpy as np

from geograd.geometry import Grid


def part_of(grid: Grid, box: list[range], binning: int = 1) -> Grid:
    """Those voxels, in array order, in blocks of `binning` along each side that is as long."""
    steps = np.array([min(binning, len(side)) for side in box])
    counts = np.array([len(side) for side in box]) // steps
    middle = [side.start for side in box] + (counts * steps - grid.shape) / 2
    return Grid(counts, steps[::-1] * grid.spacing, grid.centre + middle[::-1] * grid.spacing)
