"""Flags that several commands take."""

from __future__ import annotations

import argparse
import math
import os
import tempfile
from dataclasses import fields
from pathlib import Path
from typing import Any

from geograd.files.scan import Reading, Scan


def finite(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return number


def positive(text: str) -> float:
    if finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not positive")
    return float(text)


def add_scan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scan",
        metavar="SCAN",
        help="a folder or quoted pattern of TIFF or PNG images, or a TIFF, .npy, .npz, MRC or HDF5 file",
    )
    group = parser.add_argument_group("reading the scan")
    group.add_argument("--data", choices=["intensities", "line-integrals"], help="default: judged from the images")
    group.add_argument("--flat", metavar="PATH", help="flat-field images; default: the file's own, if any")
    group.add_argument("--dark", metavar="PATH", help="dark-field images; default: the file's own, if any")
    group.add_argument(
        "--air", type=finite, metavar="LEVEL", help="the value of air, if there is no flat field; default: measured"
    )
    group.add_argument(
        "--horizontal-axis", action="store_true", default=None, help="the object turns about a row of the images"
    )
    group.add_argument("--axes", metavar="ORDER", help="of the stored array; default: view,row,column, or view,column")
    group.add_argument("--dataset", metavar="NAME", help="the array to use in an .npz or HDF5 file")


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", choices=["auto", "cpu", "cuda"], default="auto", help="default: a GPU if one works")


def add_running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    parser.add_argument("--no-progress", dest="progress", action="store_false", help="show no progress bar")
    add_device(parser)


def reading(options: argparse.Namespace, saved: dict[str, Any] | None = None) -> Reading:
    """The flags that were given, over those that a calibration `saved`."""
    given = {field.name: getattr(options, field.name) for field in fields(Reading)}
    given |= {name: os.path.abspath(given[name]) for name in ("flat", "dark") if given[name]}
    return Reading(**{name: (saved or {}).get(name) if value is None else value for name, value in given.items()})


def describe(scan: Scan) -> None:
    count, rows, cols = scan.shape
    print(f"Scan      {scan.name} ({scan.stored.description}): {count} views of {rows} rows x {cols} columns")
    print(f"Values    {scan.notes}")


def claim(paths: list[Path], overwrite: bool) -> None:
    """Make sure, before the long work, that these files of one folder can be written."""
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, so no file can be written there")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
    try:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=paths[0].parent, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to the folder {paths[0].parent}: {cause}") from None
