"""The starting geometry, from flags and files."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from geograd.adapters.astra.conventions import read_views
from geograd.cli.flags import positive
from geograd.files.geometry import read_angles, read_vectors, to_radians
from geograd.files.scan import Scan
from geograd.geometry import Grid, Orbit, Views

_UNIT_LENGTH = 1e-3  # by which a direction that was saved with few digits may miss length one


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("geometry (lengths in any one unit; with no distances the beam is parallel)")
    group.add_argument("--sod", type=positive, metavar="LENGTH", help="from the source to the axis")
    group.add_argument("--sdd", type=positive, metavar="LENGTH", help="from the source to the detector")
    group.add_argument(
        "--pitch",
        type=_pitches,
        metavar="LENGTH",
        help="of the detector's pixels, or ACROSS:ALONG the axis; 1 if parallel",
    )
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--arc", type=positive, metavar="DEGREES", help="even steps over this arc, ending a step short of it"
    )
    source.add_argument("--angles", type=Path, metavar="FILE", help="one angle per view; default: the scan's own")
    source.add_argument("--vectors", type=Path, metavar="FILE", help="ASTRA's vectors, one view per line")
    group.add_argument("--endpoint", action="store_true", help="the last view is at the end of --arc")
    group.add_argument("--reverse", action="store_true", help="the rotation runs the other way: negate the angles")
    group.add_argument("--angle-unit", choices=["deg", "rad"], help="for a file that does not show it")
    group.add_argument("--beam", choices=["cone", "parallel"], help="for --vectors that do not show it")


def nominal_geometry(options: argparse.Namespace, scan: Scan) -> tuple[Views, Grid, str]:
    """The views, a grid that fills their field, and a description."""
    if options.endpoint and options.arc is None:
        raise ValueError("--endpoint goes with --arc")
    proj_geom, description = (_from_vectors if options.vectors else _from_flags)(options, scan)
    views, ndim = read_views(
        {
            **proj_geom,
            "DetectorRowCount": scan.shape[1],
            "DetectorColCount": scan.shape[2],
            "DetectorCount": scan.shape[2],
        }
    )
    orbit = Orbit.of(views)
    turning = int(orbit.across_rows)
    heights = orbit.pivots(views)[:, 2]
    sizes = orbit.pixel_size(views)
    counts = (views.cols, views.rows)
    across = counts[turning] + 2 * round(abs(orbit.axis_pixel(views)))
    along = round((counts[1 - turning] * sizes[1 - turning] + np.ptp(heights)) / sizes[turning])
    shape = (max(along, 1) if orbit.axis[2] == 1 else across, across, across)
    centre = np.round(orbit.pivots(views).mean(axis=0) / sizes[turning]) * sizes[turning] + 0.0
    return views, Grid(shape[-ndim:], sizes[turning], centre[:ndim]), description


def _from_flags(options: argparse.Namespace, scan: Scan) -> tuple[dict[str, Any], str]:
    cone = options.sod is not None or options.sdd is not None
    if cone and None in (options.sod, options.sdd, options.pitch):
        raise ValueError("a cone or fan beam needs all of --sod, --sdd and --pitch")
    if cone and options.sdd < options.sod:
        raise ValueError(
            f"--sdd ({options.sdd:g}) is measured from the source, so it cannot be below --sod ({options.sod:g})"
        )
    if options.beam not in (None, "cone" if cone else "parallel"):
        raise ValueError(
            f"--beam {options.beam} contradicts the distances: a cone has --sod and --sdd, a parallel beam neither"
        )
    angles, origin = _angles(options, scan)
    _require_count(len(angles), "angles", origin, scan)
    angles = -angles if options.reverse else angles
    across, along = options.pitch or (1.0, 1.0)
    kind = (("parallel3d", "cone"), ("parallel", "fanflat"))[scan.is_sinogram][cone]
    proj_geom = {
        "type": kind,
        "ProjectionAngles": angles,
        "DetectorWidth": across,
        "DetectorSpacingX": across,
        "DetectorSpacingY": along,
    }
    beam = "parallel beam"
    if cone:
        proj_geom |= {"DistanceOriginSource": options.sod, "DistanceOriginDetector": options.sdd - options.sod}
        beam = (
            f"{'fan' if scan.is_sinogram else 'cone'} beam, source to axis {options.sod:g}, to detector {options.sdd:g}"
        )
    first, last = np.degrees(angles[[0, -1]]) + 0.0
    pitch = f"{across:g}" if across == along else f"{across:g} by {along:g}"
    return proj_geom, f"{beam}, pitch {pitch}; {first:g}° to {last:g}° ({origin})"


def _angles(options: argparse.Namespace, scan: Scan) -> tuple[np.ndarray, str]:
    if options.arc is not None:
        return np.radians(np.linspace(0, options.arc, scan.shape[0], endpoint=options.endpoint)), "--arc"
    if options.angles is not None:
        return read_angles(options.angles, options.angle_unit), str(options.angles)
    if scan.stored.angles is not None:
        return to_radians(scan.stored.angles, options.angle_unit or scan.stored.angle_unit, scan.name), scan.name
    if Path(scan.name).is_file() and (beside := Path(scan.name).with_suffix(".rawtlt")).is_file():
        return read_angles(beside, options.angle_unit), str(beside)
    raise ValueError(f"{scan.name} has no angles; give --arc, --angles or --vectors")


def _from_vectors(options: argparse.Namespace, scan: Scan) -> tuple[dict[str, Any], str]:
    if options.sod or options.sdd or options.pitch or options.reverse:
        raise ValueError("--vectors is the whole geometry, so it does not go with --sod, --sdd, --pitch or --reverse")
    table = read_vectors(options.vectors)
    numbers = table.numbers
    width = table.numbers.shape[1]
    _require_count(len(numbers), "lines of vectors", str(options.vectors), scan)
    if width == 6 and scan.shape[1] > 1:
        raise ValueError(f"{options.vectors} has 2D vectors, but the scan has {scan.shape[1]} rows")
    named = (
        "parallel"
        if "parallel" in table.remarks
        else "cone"
        if "cone" in table.remarks or "fan" in table.remarks
        else None
    )
    beam = "cone" if width == 13 else options.beam or named or _beam_of(numbers, scan.shape[2], options.vectors)
    kinds = {6: ("parallel_vec", "fanflat_vec"), 12: ("parallel3d_vec", "cone_vec"), 13: ("", "cyl_cone_vec")}
    kind = kinds[width][beam == "cone"]
    return {"type": kind, "Vectors": numbers}, f"{kind} ({options.vectors})"


def _beam_of(numbers: np.ndarray, cols: int, path: Path) -> str:
    """A direction is usually of length one. A source lies outside the field of view, across from the detector."""
    first, centre, u = numbers.reshape(len(numbers), -1, 2 if numbers.shape[1] == 6 else 3).swapaxes(0, 1)[:3]
    length, distance, pitch = np.linalg.norm([first, centre, u], axis=-1)
    is_unit = np.allclose(length, 1, atol=_UNIT_LENGTH)
    outside = np.median(length + distance - cols * pitch / 2) > 0
    if is_unit == outside or (outside and np.median(np.sum(first * centre, axis=1) / length - pitch) > 0):
        raise ValueError(f"the first vector in {path} could be a source or a direction; say which with --beam")
    return "parallel" if is_unit else "cone"


def _require_count(count: int, what: str, origin: str, scan: Scan) -> None:
    if count != scan.shape[0]:
        raise ValueError(f"{origin} has {count} {what}, but the scan has {scan.shape[0]} views")


def _pitches(text: str) -> tuple[float, float]:
    across, _, along = text.partition(":")
    return positive(across), positive(along or across)
