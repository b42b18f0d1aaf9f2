"""Flags that several commands take."""

from __future__ import annotations

import argparse
import math
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from geograd.files.inputs import note_input
from geograd.files.joining import Scans
from geograd.files.nominal import CHOICES, Overrides
from geograd.files.options import DATA, Reading
from geograd.results.storage import read_document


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
        nargs="+",
        metavar="SCAN",
        help="a scanner's header (.xtekct, .log, .pca, .txrm, RTK's .xml) or its folder; a TIFF, .npy, .npz, .mat, "
        "MRC, HDF5, MetaImage, DICOM or raw file; or a folder or quoted pattern of TIFF, PNG, JPEG, DICOM or raw files",
    )
    text = "take the scans, or the connected parts in a folder, as one scan of one object"
    parser.add_argument("--join", action="store_true", help=text)
    group = parser.add_argument_group("reading the scan")
    group.add_argument("--data", choices=DATA, help="default: judged from the images")
    group.add_argument("--flat", metavar="PATH", help="flat-field images; default: the file's own, if any")
    group.add_argument("--dark", metavar="PATH", help="dark-field images; default: the file's own, if any")
    group.add_argument(
        "--air", type=finite, metavar="LEVEL", help="the value of air, if there is no flat field; default: measured"
    )
    group.add_argument(
        "--horizontal-axis", action="store_true", default=None, help="the object turns about a row of the images"
    )
    group.add_argument("--axes", metavar="ORDER", help="of the stored array; default: view,row,column, or view,column")
    group.add_argument("--dataset", metavar="NAME", help="the array to use in an .npz, .mat or HDF5 file")
    group.add_argument("--index", type=int, metavar="N", help="the scan to use in a 4D HDF5 dataset, from 0")
    group.add_argument("--shape", metavar="ROWS,COLUMNS", help="of the images in raw binary files")
    group.add_argument(
        "--dtype", metavar="TYPE", help="of their numbers, such as uint16 or float32; '>u2' is big-endian"
    )
    group.add_argument(
        "--header-bytes", type=int, metavar="N", help="to skip at the start of each raw file; default: 0"
    )
    group.add_argument("--crop", metavar="ROWS,COLUMNS", help="the part of each image to use, as in 10:500,20:-20")
    group.add_argument("--views", metavar="START:STOP", help="the images that are the scan's views; default: all")
    group.add_argument("--exclude", metavar="VIEWS", help="views to leave out, from 0, as in 7,120:124")


def add_calibration(parser: argparse.ArgumentParser, more: str = "", is_optional: bool = False) -> None:
    """An optional one follows the scans, and `take_calibration` tells it from them."""
    text = f"calibration.json or its folder{more}"
    parser.add_argument(
        "calibration", nargs="?" if is_optional else None, type=_document, metavar="CALIBRATION", help=text
    )


def take_calibration(options: argparse.Namespace) -> None:
    """It is the last of several names. With --join, that may be a scan too."""
    last = Path(options.scan[-1])
    is_calibration = last.suffix.lower() == ".json" or (last / "calibration.json").is_file()
    if len(options.scan) > 1 and (is_calibration or not options.join):
        options.calibration = _document(options.scan.pop())
        if not is_calibration and last.is_file() and not _starts_as_json(last):
            raise ValueError(f"{last} is not a geograd calibration; to take it as a further scan, add --join")


def add_rings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rings", action="store_true", help="subtract what is fixed to the detector from each view")


def add_earlier_calibration(parser: argparse.ArgumentParser) -> None:
    text = "start from the shared values of an earlier calibration; with --free none, take them as they are"
    parser.add_argument("--from", dest="earlier", type=_document, metavar="CALIBRATION", help=text)


def add_geometry(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "geometry (these override the scan's own; with no distances the beam is parallel)"
    )
    group.add_argument("--sod", type=positive, metavar="LENGTH", help="from the source to the axis")
    group.add_argument("--sdd", type=positive, metavar="LENGTH", help="from the source to the detector")
    group.add_argument(
        "--pitch",
        type=_pitches,
        metavar="LENGTH",
        help="of the detector's pixels, or ACROSS:ALONG the axis; 1 if parallel",
    )
    group.add_argument("--unit", choices=CHOICES["unit"], help="of the lengths, for the voxel size and the scale bar")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--arc", type=positive, metavar="DEGREES", help="even steps over this arc, ending a step short of it"
    )
    source.add_argument("--angles", type=Path, metavar="FILE", help="one angle per view; default: the scan's own")
    source.add_argument("--vectors", type=Path, metavar="FILE", help="ASTRA's vectors, one view per line, or RTK's XML")
    source.add_argument("--matrices", type=Path, metavar="FILE", help="3 x 4 projection matrices, as text or .npy")
    group.add_argument("--endpoint", action="store_true", help="the last view is at the end of --arc")
    group.add_argument("--reverse", action="store_true", help="the rotation runs the other way: negate the angles")
    group.add_argument(
        "--reverse-feed",
        action="store_true",
        help="the sample of a NeXus helix, or of joined scans, moves the other way",
    )
    group.add_argument("--angle-unit", choices=CHOICES["angle_unit"], help="for a file that does not show it")
    group.add_argument("--beam", choices=CHOICES["beam"], help="for --vectors that do not show it")
    group.add_argument(
        "--flip",
        choices=CHOICES["flip"],
        help="'rows' if the top row is stored first, which otherwise mirrors the volume",
    )
    group.add_argument(
        "--tilt-axis",
        type=finite,
        metavar="DEGREES",
        help="the axis's angle in the images, as IMOD gives it; 0 is upright",
    )
    group.add_argument("--lean", type=finite, metavar="DEGREES", help="of the axis towards the source, in laminography")
    group.add_argument("--center", type=finite, metavar="COLUMN", help="of the axis at the middle row, counted from 0")
    text = "with --join, where each scan's beam meets the sample along z, with commas; default: from the headers"
    group.add_argument("--heights", type=_numbers, metavar="LENGTHS", help=text)


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", choices=["auto", "cpu", "cuda"], default="auto", help="default: a GPU if one works")


def add_running(parser: argparse.ArgumentParser, has_device: bool = True) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    parser.add_argument("--no-progress", dest="progress", action="store_false", help="show no progress bar")
    if has_device:
        add_device(parser)


def reading(options: argparse.Namespace, saved: dict[str, Any] | None = None) -> Reading:
    """The flags that were given, over those that a calibration `saved`."""
    given = {field.name: getattr(options, field.name) for field in fields(Reading)}
    given |= {name: os.path.abspath(given[name]) for name in ("flat", "dark") if given[name]}
    if saved and options.data == "line-integrals" != saved["data"]:  # another program has corrected them since
        saved = saved | dict.fromkeys(["flat", "dark", "air"])
    return Reading(**{name: (saved or {}).get(name) if value is None else value for name, value in given.items()})


def overrides(options: argparse.Namespace) -> Overrides:
    return Overrides(**{field.name: getattr(options, field.name) for field in fields(Overrides)})


def saved_reading(path: Path) -> dict[str, Any]:
    saved = read_document(path).get("reading") or {}
    try:
        return asdict(Reading(**{field.name: saved[field.name] for field in fields(Reading) if field.name in saved}))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} has a reading that cannot be used: {error}") from None


def describe(scans: Scans) -> None:
    for scan in scans.parts:
        count, rows, cols = scan.shape
        print(f"Scan      {scan.name} ({scan.stored.description}): {count} views of {rows} rows x {cols} columns")
    for notes in dict.fromkeys(scan.notes for scan in scans.parts):
        print(f"Values    {notes}")


def _starts_as_json(path: Path) -> bool:
    with path.open("rb") as file:
        return b"{" in file.read(8)


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(finite, text.split(",")))


def _pitches(text: str) -> tuple[float, float]:
    across, _, along = text.partition(":")
    return positive(across), positive(along or across)


def _document(text: str) -> Path:
    path = Path(text) / "calibration.json" if Path(text).is_dir() else Path(text)
    note_input(path)
    return path
