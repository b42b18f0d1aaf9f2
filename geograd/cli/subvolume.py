"""The part of a scan's volume that `--slices`, `--region` and `--bin` ask for."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterable

import numpy as np

from geograd.cli.provenance import history
from geograd.files.instrument import METRES
from geograd.files.options import ranges
from geograd.files.outputs.volumes import Volume
from geograd.geometry import Grid, Views
from geograd.reconstruction.orbit_parts import part_of

_FEWEST_PIXELS = 4  # that binning must leave across the detector


def require_binning(views: Views, binning: int) -> None:
    if not 1 <= binning <= max(min(views.cols // _FEWEST_PIXELS, views.rows if views.rows > 1 else math.inf), 1):
        raise ValueError(f"--bin must be 1 or more, and leave some of the {views.rows} x {views.cols} pixels")


def wanted_grid(whole: Grid, views: Views, slices: str | None, region: str | None, binning: int) -> Grid:
    require_binning(views, binning)
    if whole.ndim == 2 and slices is not None:
        raise ValueError("--slices is for a volume, but this scan is of one slice")
    box = ranges("--slices", slices, whole.shape[:-2]) + ranges("--region", region, whole.shape[-2:])
    if whole.ndim == 2:
        box[0] = range(whole.shape[0] - box[0].stop, whole.shape[0] - box[0].start)
    return part_of(whole, box, binning)


def as_stored(
    slices: Iterable[np.ndarray], grid: Grid, whole: Grid, metres: float | None, options: argparse.Namespace
) -> Volume:
    """`grid` is a part of the `whole`. ASTRA's images have y falling with the row, so there the origin has minus y."""
    origin = grid.origin if grid.ndim == 3 else np.array([grid.origin[0], -grid.coordinates(1)[-1]])
    below = grid.origin[-1] - grid.spacing[-1] / 2 - whole.origin[-1] + whole.spacing[-1] / 2
    length = next((name for name, size in METRES.items() if metres and math.isclose(size, metres)), "unit length")
    return Volume(
        grid.shape,
        grid.spacing,
        metres,
        (each[::-1] if grid.ndim == 2 else each for each in slices),
        origin=tuple(origin.tolist()),
        unit=f"attenuation per {length}",
        history=history(options),
        first_number=int(below / grid.spacing[-1] + 1e-6) * (grid.ndim == 3),
    )


def describe_volume(grid: Grid, metres: float | None) -> str:
    size = f"{grid.spacing[0]:.6g}" + ("" if metres is None else f" ({grid.spacing[0] * metres * 1e6:.6g} µm)")
    return f"{' x '.join(map(str, grid.shape))} voxels of {size}, in attenuation per unit length"
