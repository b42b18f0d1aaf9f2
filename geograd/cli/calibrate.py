"""Calibrate a scan, and write its geometry and a report."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from geograd.adapters.astra.conventions import vector_reader, write_views
from geograd.atomic import replacing
from geograd.calibration import METHODS, Request, calibrate_scan
from geograd.cli import flags, launcher
from geograd.cli.batch import SUMMARY, run_batch
from geograd.cli.directions import Attempt, the_right_way_round
from geograd.cli.earlier import start_from
from geograd.cli.first_scan import First
from geograd.cli.guard import claim
from geograd.cli.provenance import name_of, provenance
from geograd.cli.subvolume import as_stored, describe_volume, wanted_grid
from geograd.distributed import Ranks
from geograd.files.corrections.mask import Mask
from geograd.files.joining import Scans
from geograd.files.nominal import Nominal, Overrides
from geograd.files.opening import series_length
from geograd.files.outputs.volumes import require_place, writer_for
from geograd.files.stored import warn
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.circles import circles_in
from geograd.geometry.misalignments import KINDS
from geograd.interrupts import held
from geograd.projector.splines import BASES
from geograd.results.imaging import Imaging
from geograd.results.record import ScanRecord
from geograd.results.remedies import ON_THE_COMMAND_LINE
from geograd.results.report import draw_report
from geograd.results.reuse import on_top_of
from geograd.results.storage import record_text

_UNRELIABLE = 3  # an error is 1, and a wrong flag 2
_NOTHING = "none"  # for --free
_FILES = ("calibration.json", "vectors.txt", "report.png")
_VOLUME = "volume.npy"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_scan(parser)
    text = "the scans are of one object, over time or energy: put each into the frame of the first"
    parser.add_argument("--series", action="store_true", help=text)
    parser.set_defaults(first=None)  # for a later scan of a series, the flags of its first
    text = f"gets {', '.join(_FILES)}; for several scans, a folder of those for each, and {SUMMARY}"
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help=text)
    text = f"with commas, from {', '.join(KINDS)}; one component, as in detector_shift.v; or auto; default: cor"
    parser.add_argument("--free", default="cor", metavar="NAMES", help=text)
    text = "free these, with one value for each joined scan or orbit; or none; default with --join: cor,object_shift"
    parser.add_argument("--per-scan", metavar="NAMES", help=text)
    text = "a weight for each pixel, as one image or one for each view; zero leaves a pixel out"
    parser.add_argument("--mask", type=Path, metavar="FILE", help=text)
    flags.add_earlier_calibration(parser)
    parser.add_argument(
        "--smooth",
        type=lambda text: text if text == "auto" else flags.positive(text),
        metavar="VIEWS",
        help="make per-view parameters splines, with knots this far apart; or 'auto', to smooth them as the data allow",
    )
    parser.add_argument(
        "--effort",
        type=flags.positive,
        default=1.0,
        help="more aims at a smaller error, and allows more work; default: 1",
    )
    parser.add_argument(
        "--strict", action="store_true", help=f"exit with status {_UNRELIABLE} if the result is not reliable"
    )
    text = f"joint goes on to fit the volume and the geometry together, and writes {_VOLUME}; default: auto"
    parser.add_argument("--method", choices=METHODS, default="auto", help=text)
    flags.add_running(parser)
    group = parser.add_argument_group("--method joint")
    group.add_argument("--slices", metavar="START:STOP", help="fit only these, which is quicker; default: all")
    group.add_argument("--bin", type=int, metavar="N", help="make the voxels N times as large, which is quicker")
    group.add_argument("--basis", choices=BASES, help="of the volume; default: quadratic")
    flags.add_geometry(parser)


def run(options: argparse.Namespace) -> int:
    comm = launcher.communicator()
    _check_flags(options)
    is_series = Ranks(comm).run(lambda: series_length(options.scan[0], flags.reading(options)))
    if (len(options.scan) > 1 or is_series) and not options.join:
        files = [*_FILES, *[_VOLUME] * (options.method == "joint")]
        statuses = run_batch(options, Ranks(comm), partial(_calibrate_one, comm=None), files)
    else:
        if options.series:
            warn(f"--series has no effect on {options.scan[0]}, which is one scan")
        statuses = ["reliable" if _calibrate_one(options, comm).reliable else "unreliable"]
    return 1 if "failed" in statuses else _UNRELIABLE if options.strict and "unreliable" in statuses else 0


def _calibrate_one(options: argparse.Namespace, comm: Any) -> ScanRecord:
    ranks = Ranks(comm)
    paths = [options.out / name for name in _FILES]
    volume_path = options.out / _VOLUME if options.method == "joint" else None
    scan = ranks.run(lambda: Scans(options.scan, flags.reading(options), options.join))
    first = options.first and First(options.first)

    def announce(nominal: Nominal, free: str) -> None:
        if ranks.rank == 0:
            claim(paths, options.overwrite)
            if volume_path is not None:
                claim(
                    [volume_path], options.overwrite, lambda: require_place(volume_path, _grid(options, nominal).shape)
                )
            _describe(scan, nominal, options.earlier, free + f", on {ranks.size} ranks" * (ranks.size > 1))

    def calibrate(given: Overrides) -> Attempt:
        nominal = ranks.run(lambda: scan.geometry(given))
        if first:
            first.require_like(scan, nominal)
        start = ranks.run(lambda: start_from(options.earlier, scan.first, nominal, given) if options.earlier else None)

        def prepare() -> Request:
            request = _request(options, scan, nominal.views if start is None else start.views, _grid(options, nominal))
            names = (name + " for each scan" * (name in request.groups.by_name) for name in request.names)
            announce(nominal, "auto" if request.is_automatic else ", ".join(names))
            return request

        if start is not None and options.free == _NOTHING:
            ranks.run(lambda: announce(nominal, "nothing"))
            imaging = ranks.run(lambda: None if ranks.rank else Imaging.of_stack(scan))
            record = replace(start, imaging=imaging, scans=scan.numbers if len(scan.parts) > 1 else None)
        else:
            record = calibrate_scan(prepare, progress=options.progress, device=options.device, comm=comm)
            record = record if start is None else on_top_of(start, record)
        return Attempt(given, replace(record, name=name_of(scan), metres=nominal.metres), nominal.grid)

    attempt = calibrate(ranks.run(lambda: flags.overrides(options)))
    if options.free != _NOTHING:
        attempt = the_right_way_round(attempt, scan, calibrate, lambda text: None if ranks.rank else warn(text))
    given, record, whole = attempt
    if first:
        record = first.place(scan, record, options)
        whole = record.grid
    ranks.run(lambda: None if ranks.rank else _save_and_print(replace(record, grid=whole), scan, given, paths, options))
    if volume_path is not None:
        ranks.run(lambda: None if ranks.rank else _save_volume(record, whole, volume_path, options))
    return record


def _check_flags(options: argparse.Namespace) -> None:
    if options.join and options.series:
        raise ValueError("--join makes one scan, and --series keeps them apart; give only one of them")
    if options.free == _NOTHING and options.earlier is None:
        raise ValueError(f"--free {_NOTHING} goes with --from, whose values it keeps")
    if options.method == "joint" and options.free == _NOTHING:
        raise ValueError("--method joint needs a free parameter; for a volume alone, use geograd reconstruct")
    for name, default in (("smooth", None), ("mask", None), ("effort", 1), ("per_scan", None)):
        if options.free == _NOTHING and getattr(options, name) != default:
            warn(f"--{name.replace('_', '-')} has no effect with --free {_NOTHING}")
    for name in ("slices", "bin", "basis"):
        if options.method != "joint" and getattr(options, name) is not None:
            raise ValueError(f"--{name} is for --method joint")


def _grid(options: argparse.Namespace, nominal: Nominal) -> Grid:
    if options.method != "joint":
        return nominal.grid
    return wanted_grid(nominal.grid, nominal.views, options.slices, None, 1 if options.bin is None else options.bin)


def _request(options: argparse.Namespace, scan: Scans, views: Views, grid: Grid) -> Request:
    free = options.free.replace(",", " ").split()
    named = [name.partition(".")[0] for name in free]
    is_joined = len(scan.parts) > 1 or circles_in(views, Orbit.of(views)).any()
    if options.per_scan is not None:
        per_scan = [name for name in options.per_scan.replace(",", " ").split() if name != _NOTHING]
        if unknown := [name for name in per_scan if name not in KINDS]:
            raise ValueError(f"--per-scan has {unknown[0]!r}, but takes whole names, from {', '.join(KINDS)}")
    else:
        is_wanted = is_joined and (options.join or len(scan.parts) > 1)
        per_scan = ["cor"] * bool({"cor", "auto"} & set(named)) + ["object_shift"] if is_wanted else []
    if per_scan and not is_joined:
        raise ValueError(f"--per-scan needs several scans or orbits, but {scan.name} has one; see --join")
    if options.join and not is_joined:
        warn(f"--join has no effect on {scan.name}, which is one scan")
    return Request.check(
        scan,
        views,
        grid,
        vector_reader(len(views), grid.ndim),
        free=free if free == ["auto"] else free + [name for name in per_scan if name not in named],
        groups=dict.fromkeys(per_scan, "auto"),
        scans=scan.numbers if len(scan.parts) > 1 else None,
        weights=None if options.mask is None else Mask.for_all(str(options.mask), scan.parts),
        smooth=options.smooth,
        basis=options.basis,
        effort=options.effort,
        method=options.method,
        remedies=ON_THE_COMMAND_LINE,
    )


def _describe(scan: Scans, nominal: Nominal, earlier: Path | None, free: str) -> None:
    flags.describe(scan)
    print(f"Geometry  {nominal.description}")
    if not scan.first.is_sinogram:
        print(f"Images    {nominal.orientation}")
    if earlier is not None:
        print(f"From      {earlier}")
    print(f"Free      {free}")


def _save_and_print(
    record: ScanRecord, scan: Scans, given: Overrides, paths: list[Path], options: argparse.Namespace
) -> None:
    proj_geom = write_views(record.views, record.grid.ndim)
    try:
        with ExitStack() as files:  # none takes its place until all are written
            document, vectors, report = (files.enter_context(replacing(path, options.overwrite)) for path in paths)
            document.write_text(record_text(record, **provenance(options, scan, given)), "utf-8")
            np.savetxt(vectors, proj_geom["Vectors"], "%.17g")  # no header, which MATLAB's load would refuse
            draw_report(record).savefig(report, format="png")
            with held():
                files.close()
    except OSError:
        _print(record, scan)  # so that the values are not lost with the files
        raise
    _print(record, scan)
    print(f"Wrote {', '.join(_FILES)} to {paths[0].parent}; the vectors are ASTRA's {proj_geom['type']}")


def _save_volume(record: ScanRecord, whole: Grid, path: Path, options: argparse.Namespace) -> None:
    grid = record.grid
    slices = record.volume().reshape(-1, *grid.shape[-2:])
    writer_for(path, options.overwrite)(as_stored(slices, grid, whole, record.metres, options))
    print(f"Wrote {path}: {describe_volume(grid, record.metres)}")


def _print(record: ScanRecord, scans: Scans) -> None:
    print(record)
    for number, scan in enumerate(scans.parts):
        cols, all_cols = scan.raw.window[2], scan.raw.uncropped[2]
        if (vendors := scan.stored.instrument.axis) is not None and not scan.reading.horizontal_axis:
            views = record.views[scans.numbers == number]
            ours = Orbit.of(views).axis_pixel(views) + (cols.start + cols.stop - all_cols) / 2
            name, theirs = vendors
            print(f"Axis      {ours:+.2f} columns from the middle. The vendor's own offset ({name}) is {theirs:+.2f}")
