"""Calibrate a scan, and write its geometry and a report."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

import numpy as np

from geograd.adapters.astra.conventions import vector_reader, write_views
from geograd.atomic import replacing
from geograd.calibration import Request, calibrate_scan
from geograd.cli import flags, launcher, nominal
from geograd.distributed import Ranks
from geograd.files.scan import Reading, Scan
from geograd.geometry.misalignments import KINDS
from geograd.results.record import ScanRecord
from geograd.results.report import draw_report
from geograd.results.storage import write_record

_UNRELIABLE = 3  # an error is 1, and a wrong flag 2
_FILES = ("calibration.json", "vectors.txt", "report.png")
_REMEDIES = {
    "degrees": "Add --angle-unit deg.",
    "arc": "Give --arc {arc:.0f}, or correct the angles.",
    "reversed": "Add --reverse, or remove it, and calibrate again.",
    "sideways": "Add --horizontal-axis, or remove it.",
    "swapped": "Exchange view and {axis} in --axes.",
    "raw": "Give --data intensities.",
    "free": "Add {name} to --free.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_scan(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help=f"gets {', '.join(_FILES)}")
    parser.add_argument(
        "--free", default="cor", metavar="NAMES", help=f"with commas, from {', '.join(KINDS)}; or auto; default: cor"
    )
    parser.add_argument(
        "--smooth",
        type=flags.positive,
        metavar="VIEWS",
        help="make per-view parameters splines, with knots this far apart",
    )
    parser.add_argument(
        "--effort", type=flags.positive, default=1.0, help="scales the work, and the resolution used; default: 1"
    )
    parser.add_argument(
        "--strict", action="store_true", help=f"exit with status {_UNRELIABLE} if the result is not reliable"
    )
    flags.add_running(parser)
    nominal.add_arguments(parser)


def run(options: argparse.Namespace) -> int:
    comm = launcher.communicator()
    ranks = Ranks(comm)
    reading = flags.reading(options)
    paths = [options.out / name for name in _FILES]

    def prepare() -> Request:
        scan = Scan(options.scan, reading)
        views, grid, description = nominal.nominal_geometry(options, scan)
        request = Request.check(
            scan,
            views,
            grid,
            vector_reader(len(views), grid.ndim),
            free=options.free.replace(",", " ").split(),
            smooth=options.smooth,
            effort=options.effort,
            remedies=_REMEDIES,
        )
        if ranks.rank == 0:
            flags.claim(paths, options.overwrite)
            flags.describe(scan)
            print(f"Geometry  {description}")
            print(
                f"Free      {'auto' if request.is_automatic else ', '.join(request.names)}"
                + f", on {ranks.size} ranks" * (ranks.size > 1)
            )
        return request

    record = calibrate_scan(prepare, progress=options.progress, device=options.device, comm=comm)
    ranks.run(lambda: None if ranks.rank else _write(record, reading, paths))
    return _UNRELIABLE if options.strict and not record.reliable else 0


def _write(record: ScanRecord, reading: Reading, paths: list[Path]) -> None:
    print(record)
    proj_geom = write_views(record.views, record.grid.ndim)
    with ExitStack() as files:  # none takes its place until all are written
        document, vectors, report = (files.enter_context(replacing(path)) for path in paths)
        write_record(record, document, reading=asdict(reading))
        np.savetxt(vectors, proj_geom["Vectors"], "%.17g")  # no header, which MATLAB's load would refuse
        draw_report(record).savefig(report)
    print(f"Wrote {', '.join(_FILES)} to {paths[0].parent}; the vectors are ASTRA's {proj_geom['type']}")
