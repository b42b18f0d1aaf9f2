"""Reconstruct a scan by FDK or least squares, with a saved calibration or the geometry's flags."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from geograd.arrays import to_host
from geograd.backends import Backend, on_device
from geograd.cli import flags, launcher
from geograd.cli.guard import claim
from geograd.cli.setting import Setting
from geograd.cli.subvolume import as_stored, describe_volume, wanted_grid
from geograd.distributed import Ranks
from geograd.files.corrections.selection import Selection
from geograd.files.outputs.volumes import require_place, writer_for
from geograd.files.stored import warn
from geograd.geometry import Grid, Orbit
from geograd.progress import Progress
from geograd.projector.splines import BASES, degree_of
from geograd.reconstruction.fdk import WINDOWS, Fdk
from geograd.reconstruction.least_squares import LeastSquares
from geograd.reconstruction.orbit_parts import part_of
from geograd.reconstruction.slabs import SlabWorker, slices_of
from geograd.reconstruction.weights import warn_unless_circular

# Each method's own flags, with their defaults.
_METHODS = {
    "fdk": {"memory": 0.5, "filter": "ram-lak", "no_extend": False},
    "cgls": {"iterations": 30, "basis": "linear"},
}
_PREVIEWED = 5  # slices, from which the range of 16-bit values is set
_MARGIN = 0.5  # of their range, on either side. That costs one bit
Save = Callable[[Iterable[np.ndarray], Callable[[], list[np.ndarray]]], None]  # takes all slices, and a few on demand


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_scan(parser)
    flags.add_calibration(parser, "; the scan is read as it was then, unless flags say otherwise", is_optional=True)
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
    text = "cgls is least squares, for a helix, laminography or a tilt series; default: fdk"
    parser.add_argument("--method", choices=list(_METHODS), default="fdk", help=text)
    flags.add_rings(parser)
    parser.add_argument("--out-type", choices=["float32", "uint16"], default="float32", help="default: float32")
    text = "the values that uint16's 0 and 65535 stand for; default: from a few slices, with a margin"
    parser.add_argument("--range", type=flags.finite, nargs=2, metavar=("LOW", "HIGH"), help=text)
    flags.add_running(parser)
    group = parser.add_argument_group("--method fdk")
    text = "for each slab of slices; more is faster; default: 0.5"
    group.add_argument("--memory", type=flags.positive, metavar="GIB", help=text)
    group.add_argument("--filter", choices=list(WINDOWS), help="default: ram-lak")
    text = "do not continue rows that end inside the object"
    group.add_argument("--no-extend", action="store_true", default=None, help=text)
    group = parser.add_argument_group("--method cgls")
    group.add_argument(
        "--iterations", type=int, metavar="N", help="more give finer detail, and more noise; default: 30"
    )
    group.add_argument("--basis", choices=BASES, help="of the volume; default: linear")
    flags.add_geometry(parser)


def run(options: argparse.Namespace) -> None:
    ranks = Ranks(launcher.communicator())
    _settle_method(options, ranks)
    write = ranks.run(lambda: None if ranks.rank else writer_for(options.out, options.overwrite))
    with warnings.catch_warnings(action="ignore" if ranks.rank else None):
        setting = ranks.run(lambda: Setting.of(options))
    grid = ranks.run(lambda: _wanted(setting, options))
    ranks.run(lambda: None if ranks.rank else _announce(setting, grid, options))
    selection = ranks.run(lambda: setting.select(options, is_speaker=ranks.rank == 0))

    def save(slices: Iterable[np.ndarray], preview: Callable[[], list[np.ndarray]]) -> None:
        assert write is not None
        volume = as_stored(slices, grid, setting.grid, setting.metres, options)
        if options.out_type == "uint16":
            low, high = options.range or _range_of(preview())
            volume = replace(volume, limits=(low, high), slices=_counting_clipped(volume.slices, low, high))
            print("Stored    as 16-bit numbers n, which stand for {:.7g} + {:.7g} n".format(*volume.scale))
        write(volume)

    if options.method == "cgls":
        on_device(lambda backend: _by_least_squares(selection, grid, options, backend, save), options.device)
    else:
        _by_fdk(selection, grid, setting.grid.centre_in_space, options, ranks, save)
    if ranks.rank == 0:
        text = describe_volume(grid, setting.metres)
        print(f"Wrote {options.out}: {text}" + f", from {ranks.size} ranks" * (ranks.size > 1))


def _range_of(slices: list[np.ndarray]) -> tuple[float, float]:
    low, high = float(np.min(slices)), float(np.max(slices))
    margin = _MARGIN * (high - low) or 1.0
    return low - margin, high + margin


def _counting_clipped(slices: Iterable[np.ndarray], low: float, high: float) -> Iterator[np.ndarray]:
    clipped, least, most = 0, low, high
    for image in slices:
        clipped += int(np.count_nonzero((image < low) | (image > high)))
        least, most = min(least, float(image.min())), max(most, float(image.max()))
        yield image
    if clipped:
        warn(f"{clipped} voxels lie outside the range, and are clipped; --range {least:.4f} {most:.4f} would hold all")


def _settle_method(options: argparse.Namespace, ranks: Ranks) -> None:
    """Fills in the defaults of its flags."""
    for method, defaults in _METHODS.items():
        for name, default in defaults.items():
            if getattr(options, name) is None:
                setattr(options, name, default)
            elif method != options.method:
                raise ValueError(f"--{name.replace('_', '-')} is for --method {method}")
    if options.iterations < 1:
        raise ValueError(f"--iterations must be 1 or more, not {options.iterations}")
    if options.range is not None and (options.out_type != "uint16" or options.range[0] >= options.range[1]):
        raise ValueError("--range goes with --out-type uint16, and takes a low and a higher value")
    if options.method == "cgls" and ranks.size > 1:
        raise ValueError("--method cgls cannot be shared among ranks; start it without mpiexec")


def _wanted(setting: Setting, options: argparse.Namespace) -> Grid:
    whole = setting.grid
    grid = wanted_grid(whole, setting.views, options.slices, options.region, options.bin)
    steps = np.round(np.divide(grid.spacing, whole.spacing))
    if options.method == "cgls" and (steps < np.minimum(options.bin, whole.shape[::-1])).any():
        # The binned rays would pass between such voxels.
        raise ValueError(f"--method cgls needs --slices and --region of at least --bin, {options.bin} voxels")
    return grid


def _announce(setting: Setting, grid: Grid, options: argparse.Namespace) -> None:
    """After making sure that the volume can be written."""
    itemsize = np.dtype(options.out_type).itemsize
    claim([options.out], options.overwrite, lambda: require_place(options.out, grid.shape, itemsize))
    flags.describe(setting.scan)
    if setting.description:
        print(f"Geometry  {setting.description}; not calibrated")


def _by_fdk(
    selection: Selection, grid: Grid, near: np.ndarray, options: argparse.Namespace, ranks: Ranks, save: Save
) -> None:
    if ranks.rank == 0:
        warn_unless_circular(selection.views, Orbit.of(selection.views))
    backend = ranks.backend(options.device)
    with ExitStack() as stack, Progress("Reconstructing", options.progress and ranks.rank == 0) as bar:
        ranks.run(lambda: stack.enter_context(backend.activate()))
        fdk = ranks.run(lambda: Fdk(selection, selection.views, near, options.filter, not options.no_extend, backend))
        # The ranks may all be on one machine, or one GPU.
        memory = min(options.memory * 2**30, min(ranks.allgather(backend.free_memory())) / (2 * ranks.size))
        ranks.run_on_root(
            lambda pool: save(slices_of(grid, pool, memory, bar.part(0, 1)), partial(_some_slices, fdk, grid)),
            SlabWorker(fdk),
        )


def _some_slices(fdk: Fdk, grid: Grid) -> list[np.ndarray]:
    """Evenly spread, and clear of the ends, where a cone beam's values are wrong."""
    if grid.ndim == 2:
        return [to_host(fdk.volume(grid))]
    levels = np.unique(((np.arange(_PREVIEWED) + 0.5) * grid.shape[0] / _PREVIEWED).astype(int)).tolist()
    return [
        to_host(fdk.volume(part_of(grid, [range(level, level + 1), *map(range, grid.shape[1:])]))) for level in levels
    ]


def _by_least_squares(
    selection: Selection, grid: Grid, options: argparse.Namespace, backend: Backend, save: Save
) -> None:
    try:
        problem = LeastSquares(selection, selection.views, grid, degree_of(options.basis), backend)
    except MemoryError as error:
        raise MemoryError(f"{error}; raise --bin") from None
    size = " x ".join(map(str, problem.grid.shape))
    print(f"Method    {options.iterations} iterations of CGLS, on {size} voxels that hold all that the rays cross")
    with Progress("Reconstructing", options.progress) as bar:
        values, misfit = problem.solve(options.iterations, bar.part(0, 1))
    print(f"Misfit    {misfit:.2%} of the projections")
    save(values.reshape(-1, *grid.shape[-2:]), lambda: [values])
