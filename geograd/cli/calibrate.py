"""Calibrate a scan, and write its geometry and a report."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

import numpy as np

from geograd.adapters.astra.conventions import vector_reader, write_views
from geograd.atomic import replacing
from geograd.calibration.misalignments import KINDS
from geograd.calibration.request import Request
from geograd.calibration.result import ScanResult
from geograd.calibration.scan import calibrate_scan
from geograd.calibration.storage import write_result
from geograd.calibration.team import Team
from geograd.cli import flags, launcher, nominal
from geograd.files.scan import Reading, Scan

_FILES = ("calibration.json", "vectors.txt", "report.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_scan(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help=f"gets {', '.join(_FILES)}")
    parser.add_argument(
        "--free", default="cor", metavar="NAMES", help=f"with commas, from {', '.join(KINDS)}; default: cor"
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
    flags.add_running(parser)
    nominal.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    comm, reading = launcher.communicator(), flags.reading(options)
    team, paths = Team(comm), [options.out / name for name in _FILES]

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
        )
        if team.rank == 0:
            flags.claim(paths, options.overwrite)
            flags.describe(scan)
            print(f"Geometry  {description}")
            print(f"Free      {', '.join(request.names)}" + f", on {team.size} ranks" * (team.size > 1))
        return request

    result = calibrate_scan(prepare, progress=options.progress, device=options.device, comm=comm)
    team.attempt(lambda: None if team.rank else _write(result, reading, paths))


def _write(result: ScanResult, reading: Reading, paths: list[Path]) -> None:
    print(result)
    proj_geom = write_views(result._views, result._grid.ndim)
    with ExitStack() as files:  # none takes its place until all are written
        document, vectors, report = (files.enter_context(replacing(path)) for path in paths)
        write_result(result, document, reading=asdict(reading))
        np.savetxt(vectors, proj_geom["Vectors"], "%.17g")  # no header, which MATLAB's load would refuse
        result.figure().savefig(report)
    print(f"Wrote {', '.join(_FILES)} to {paths[0].parent}; the vectors are ASTRA's {proj_geom['type']}")
