"""Reconstruct a scan by FDK, with a saved calibration."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from geograd.arrays import to_host
from geograd.backends import choose_backend
from geograd.cli import flags
from geograd.files.corrections.inspection import blank_views
from geograd.files.corrections.line_integrals import Scan
from geograd.files.corrections.selection import Selection
from geograd.files.options import ranges
from geograd.files.outputs.volumes import Volume, writer_for
from geograd.geometry import Grid, Orbit
from geograd.progress import Progress
from geograd.reconstruction.fdk import WINDOWS, Fdk
from geograd.reconstruction.weights import warn_unless_circular
from geograd.results.storage import read_record

_FEWEST_PIXELS = 4  # that binning must leave across the detector


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_scan(parser)
    flags.add_calibration(parser, "; the scan is read as it was then, unless flags say otherwise")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="PATH",
        help="the volume, [z, y, x]: .npy, .tif, .mrc, .h5, or a folder for TIFF slices",
    )
    parser.add_argument("--slices", metavar="START:STOP", help="of the whole volume, before binning; default: all")
    parser.add_argument("--region", metavar="Y,X", help="the part of each slice, as in 100:400,250:750")
    parser.add_argument("--bin", type=int, default=1, metavar="N", help="make pixels and voxels N times as large")
    parser.add_argument(
        "--memory",
        type=flags.positive,
        default=0.5,
        metavar="GIB",
        help="for each slab of slices; more is faster; default: 0.5",
    )
    parser.add_argument("--filter", choices=list(WINDOWS), default="ram-lak", help="default: ram-lak")
    parser.add_argument("--no-extend", action="store_true", help="do not continue rows that end inside the object")
    flags.add_running(parser)


def run(options: argparse.Namespace) -> None:
    write = writer_for(options.out)
    record = read_record(options.calibration)
    scan = Scan(options.scan, flags.reading(options, flags.saved_reading(options.calibration)))
    views = record.views
    if scan.shape != views.shape:
        raise ValueError(
            f"{scan.name} has {scan.shape} views, rows and columns, but {options.calibration} is for {views.shape}"
        )
    if options.out.resolve() in (Path(scan.name).resolve(), Path(options.scan).resolve()):
        raise ValueError("--out is the scan itself")
    if not 1 <= options.bin <= max(min(views.cols // _FEWEST_PIXELS, views.rows if views.rows > 1 else math.inf), 1):
        raise ValueError(f"--bin must be 1 or more, and leave some of the {views.rows} x {views.cols} pixels")
    grid = _wanted(record.grid, options)
    flags.claim([options.out], options.overwrite)
    flags.describe(scan)
    # A calibration sees only the views that it needs, so the others are screened here.
    is_kept = ~(scan.excluded | np.isin(np.arange(len(views)), record.left_out) | blank_views(scan.raw))
    if not is_kept.all():
        print(f"Left out  {np.count_nonzero(~is_kept)} views, which were excluded, are blank or were rejected")
    selection = Selection(scan, views, is_kept, options.bin)
    warn_unless_circular(selection.views, Orbit.of(selection.views))
    backend = choose_backend(options.device)
    with backend.activate(), Progress("Reconstructing", options.progress) as bar:
        fdk = Fdk(
            selection, selection.views, record.grid.centre_in_space, options.filter, not options.no_extend, backend
        )
        memory = min(options.memory * 2**30, backend.free_memory() / 2)
        write(Volume(grid.shape, grid.spacing, record.metres, _slices(fdk, grid, memory, bar)))
    size = f"{grid.spacing[0]:.6g}" + (
        "" if record.metres is None else f" ({grid.spacing[0] * record.metres * 1e6:.6g} µm)"
    )
    print(f"Wrote {options.out}: {' x '.join(map(str, grid.shape))} voxels of {size}, in attenuation per unit length")


def _wanted(whole: Grid, options: argparse.Namespace) -> Grid:
    if whole.ndim == 2 and options.slices is not None:
        raise ValueError("--slices is for a volume, but this scan is of one slice")
    box = ranges("--slices", options.slices, whole.shape[:-2]) + ranges("--region", options.region, whole.shape[-2:])
    if whole.ndim == 2:  # ASTRA's images have y falling with the row
        box[0] = range(whole.shape[0] - box[0].stop, whole.shape[0] - box[0].start)
    return _part(whole, box, options.bin)


def _part(grid: Grid, box: list[range], binning: int = 1) -> Grid:
    """Those voxels, in array order, in blocks of `binning` along each side that is as long."""
    steps = np.array([min(binning, len(side)) for side in box])
    counts = np.array([len(side) for side in box]) // steps
    middle = [side.start for side in box] + (counts * steps - grid.shape) / 2
    return Grid(counts, steps[::-1] * grid.spacing, grid.centre + middle[::-1] * grid.spacing)


def _slices(fdk: Fdk, grid: Grid, memory: float, bar: Progress) -> Iterator[np.ndarray]:
    if grid.ndim == 2:
        yield to_host(fdk.volume(grid, bar.part(0, 1)))[::-1]
        return
    count, rows, cols = grid.shape
    slabs = min(math.ceil(4 * math.prod(grid.shape) / memory), count)
    for slab in range(slabs):
        levels = range(count * slab // slabs, count * (slab + 1) // slabs)
        volume = fdk.volume(_part(grid, [levels, range(rows), range(cols)]), bar.part(slab / slabs, (slab + 1) / slabs))
        # Copies, so that nothing keeps this slab while the next is made.
        for level in range(len(levels)):
            yield to_host(volume[level]).copy()
        del volume
