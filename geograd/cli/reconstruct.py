"""Reconstruct a scan by FDK or least squares, with a saved calibration."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from geograd.backends import Backend, on_device
from geograd.cli import flags, launcher
from geograd.cli.guard import claim
from geograd.cli.subvolume import as_stored, describe_volume, wanted_grid
from geograd.distributed import Ranks
from geograd.files.corrections.inspection import blank_views
from geograd.files.corrections.line_integrals import Scan
from geograd.files.corrections.selection import Selection
from geograd.files.outputs.volumes import require_place, writer_for
from geograd.geometry import Grid, Orbit
from geograd.progress import Progress
from geograd.projector.splines import BASES, degree_of
from geograd.reconstruction.fdk import WINDOWS, Fdk
from geograd.reconstruction.least_squares import LeastSquares
from geograd.reconstruction.slabs import SlabWorker, slices_of
from geograd.reconstruction.weights import warn_unless_circular
from geograd.results.record import ScanRecord
from geograd.results.storage import read_record

# Each method's own flags, with their defaults.
_METHODS = {
    "fdk": {"memory": 0.5, "filter": "ram-lak", "no_extend": False},
    "cgls": {"iterations": 30, "basis": "linear"},
}
Save = Callable[[Iterable[np.ndarray]], None]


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
    text = "cgls is least squares, for a helix, laminography or a tilt series; default: fdk"
    parser.add_argument("--method", choices=list(_METHODS), default="fdk", help=text)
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


def run(options: argparse.Namespace) -> None:
    ranks = Ranks(launcher.communicator())
    _settle_method(options, ranks)
    write = ranks.run(lambda: None if ranks.rank else writer_for(options.out, options.overwrite))
    record = ranks.run(lambda: read_record(options.calibration))
    grid = ranks.run(lambda: _wanted(record, options))
    selection = ranks.run(lambda: _select(record, grid, options, is_speaker=ranks.rank == 0))

    def save(slices: Iterable[np.ndarray]) -> None:
        assert write is not None
        write(as_stored(slices, grid, record.metres))

    if options.method == "cgls":
        on_device(lambda backend: _by_least_squares(selection, grid, options, backend, save), options.device)
    else:
        _by_fdk(selection, grid, record.grid.centre_in_space, options, ranks, save)
    if ranks.rank == 0:
        text = describe_volume(grid, record.metres)
        print(f"Wrote {options.out}: {text}" + f", from {ranks.size} ranks" * (ranks.size > 1))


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
    if options.method == "cgls" and ranks.size > 1:
        raise ValueError("--method cgls cannot be shared among ranks; start it without mpiexec")


def _wanted(record: ScanRecord, options: argparse.Namespace) -> Grid:
    whole = record.grid
    grid = wanted_grid(whole, record.views, options.slices, options.region, options.bin)
    steps = np.round(np.divide(grid.spacing, whole.spacing))
    if options.method == "cgls" and (steps < np.minimum(options.bin, whole.shape[::-1])).any():
        # The binned rays would pass between such voxels.
        raise ValueError(f"--method cgls needs --slices and --region of at least --bin, {options.bin} voxels")
    return grid


def _select(record: ScanRecord, grid: Grid, options: argparse.Namespace, is_speaker: bool) -> Selection:
    """Opens the scan, and makes sure that the volume can be written."""
    scan = Scan(options.scan, flags.reading(options, flags.saved_reading(options.calibration)))
    views = record.views
    if scan.shape != views.shape:
        raise ValueError(
            f"{scan.name} has {scan.shape} views, rows and columns, but {options.calibration} is for {views.shape}"
        )
    if is_speaker:
        claim([options.out], options.overwrite, lambda: require_place(options.out, grid.shape))
        flags.describe(scan)
    # A calibration sees only the views that it needs, so the others are screened here.
    is_kept = ~(scan.excluded | np.isin(np.arange(len(views)), record.left_out) | blank_views(scan.raw))
    if not is_kept.any():
        raise ValueError(f"{scan.name} has no view left to reconstruct from: all are blank, excluded or rejected")
    if is_speaker and not is_kept.all():
        print(f"Left out  {np.count_nonzero(~is_kept)} views, which were excluded, are blank or were rejected")
    return Selection(scan, views, is_kept, options.bin)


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
        ranks.run_on_root(lambda pool: save(slices_of(grid, pool, memory, bar.part(0, 1))), SlabWorker(fdk))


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
    save(values.reshape(-1, *grid.shape[-2:]))
