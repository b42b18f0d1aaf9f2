"""Reconstruct a scan by FDK, with a saved calibration."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from geograd.adapters.astra.conventions import Setup
from geograd.atomic import replacing
from geograd.cli import flags
from geograd.files.scan import Scan
from geograd.optional import require
from geograd.reconstruction.fdk import WINDOWS, fdk_volume
from geograd.results.storage import read_document, read_record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_scan(parser)
    parser.add_argument(
        "calibration",
        type=Path,
        metavar="CALIBRATION",
        help="calibration.json or its folder; the scan is read as it was then, unless flags say otherwise",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the volume, [z, y, x], as .npy or .tif"
    )
    parser.add_argument("--filter", choices=list(WINDOWS), default="ram-lak", help="default: ram-lak")
    parser.add_argument("--no-extend", action="store_true", help="do not continue rows that end inside the object")
    flags.add_running(parser)


def run(options: argparse.Namespace) -> None:
    suffix = options.out.suffix
    if suffix not in (".npy", ".tif", ".tiff"):
        raise ValueError(f"--out must end in .npy, .tif or .tiff, not {options.out.name!r}")
    tifffile = None if suffix == ".npy" else require("tifffile", "writing TIFF")
    path = options.calibration / "calibration.json" if options.calibration.is_dir() else options.calibration
    record = read_record(path)
    saved = read_document(path).get("reading")
    scan = Scan(options.scan, flags.reading(options, saved if isinstance(saved, dict) else None))
    views = record.views
    grid = record.grid
    if scan.shape != views.shape:
        raise ValueError(f"{scan.name} has {scan.shape} views, rows and columns, but {path} is for {views.shape}")
    if options.out.resolve() == Path(scan.name).resolve():
        raise ValueError("--out is the scan itself")
    flags.claim([options.out], options.overwrite)
    flags.describe(scan)
    volume = Setup(views, grid).volume_out(
        fdk_volume(scan, views, grid, options.filter, not options.no_extend, options.progress, options.device)
    )
    with replacing(options.out) as temporary:
        if tifffile is None:
            np.save(temporary, volume)
        else:
            tifffile.imwrite(temporary, volume, photometric="minisblack")
    shape = " x ".join(map(str, grid.shape))
    print(f"Wrote {options.out}: {shape} voxels of {grid.spacing[0]:.6g}, in attenuation per unit length")
