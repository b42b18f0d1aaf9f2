"""Write a scan's line integrals as an ideal scanner would have taken them, for programs that take no vectors."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from geograd.atomic import replacing
from geograd.cli import flags, launcher
from geograd.cli.guard import claim
from geograd.cli.provenance import history
from geograd.cli.setting import Setting
from geograd.cli.subvolume import require_binning
from geograd.files.corrections.selection import Selection
from geograd.files.outputs.volumes import Volume, holds_angles, require_place, writer_for
from geograd.files.stored import warn
from geograd.geometry import Orbit, Views
from geograd.geometry.ideal import ideal_views
from geograd.geometry.orbit import unit
from geograd.progress import Progress
from geograd.reconstruction.realignment import HARMFUL, Realignment
from geograd.results.table import in_pixels

_MOST_LOST = 0.1  # of the rows or the columns, that may move off the detector without a word


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_scan(parser)
    flags.add_calibration(parser, "; without one, the flags give the geometry", is_optional=True)
    text = "[view, row, column]: .npy, .tif, .mrc or a folder, with the angles beside it; or .h5 for Data Exchange"
    parser.add_argument("--out", type=Path, required=True, metavar="PATH", help=text)
    parser.add_argument("--bin", type=int, default=1, metavar="N", help="make the pixels N times as large")
    flags.add_rings(parser)
    flags.add_running(parser, has_device=False)
    flags.add_geometry(parser)


def run(options: argparse.Namespace) -> None:
    if launcher.communicator() is not None:
        raise ValueError("align cannot be shared among ranks; start it without mpiexec")
    out = options.out
    write = writer_for(out, options.overwrite)
    setting = Setting.of(options)
    require_binning(setting.views, options.bin)
    if Orbit.of(setting.views).across_rows:
        raise ValueError(f"{setting.scan.name} turns about a row of its images; calibrate it with --horizontal-axis")
    beside = [] if holds_angles(out) else [out.with_name(f"{out.stem}_angles.txt")]
    sides = (max(side // options.bin, 1) for side in setting.views.shape[1:])
    claim([out, *beside], options.overwrite, lambda: require_place(out, (len(setting.views), *sides)))
    flags.describe(setting.scan)
    selection = setting.select(options, is_speaker=True)
    scans = None if setting.scans is None else np.unique(setting.scans[selection.numbers], return_inverse=True)[1]
    ideal, angles = ideal_views(selection.views, scans)
    realignment = Realignment(selection.views, ideal)
    _say_what_is_left(realignment, selection.views, ideal)

    is_sinogram = setting.scan.first.is_sinogram and not holds_angles(out) and bool(out.suffix)
    width, height = ideal.pitch[0]
    with ExitStack() as files, Progress("Aligning", options.progress) as bar:
        for path in beside:
            temporary = files.enter_context(replacing(path, options.overwrite))
            np.savetxt(temporary, np.degrees(angles), "%.6f", header="angle in degrees")
        images = _images(selection, realignment, bar)
        write(
            Volume(
                ideal.shape[::2] if is_sinogram else ideal.shape,
                (width, height, width),
                setting.metres,
                iter([np.concatenate(list(images))]) if is_sinogram else images,
                unit="line integrals",
                history=history(options),
                degrees=np.degrees(angles),
            )
        )
    print(f"Wrote {' and '.join(map(str, [out, *beside]))}: {_described(ideal)}")
    if scans is not None:
        _say_heights(ideal, scans)


def _images(selection: Selection, realignment: Realignment, bar: Progress) -> Iterator[np.ndarray]:
    report = bar.part(0, 1)
    for view in range(selection.shape[0]):
        report(view / selection.shape[0])
        yield realignment.image(view, selection[view : view + 1][0])


def _say_what_is_left(realignment: Realignment, views: Views, ideal: Views) -> None:
    left = in_pixels(realignment.parallax, 1)
    if realignment.parallax > HARMFUL:
        warn(
            f"the beam leans, or the source moves along the axis, which no shift of the images can undo. About {left} "
            "remain at the rim; to avoid that, reconstruct with the calibration's vectors"
        )
    else:
        print(f"Left      about {left} at the rim, which no shift of the images can undo")
    middles = views.locate(Orbit.of(ideal).pivots(ideal)[:, None])[:, 0]
    for name, count, moves in zip(
        ("columns", "rows"), (views.cols, views.rows), np.abs(middles).max(axis=0), strict=True
    ):
        if moves > max(_MOST_LOST * count, 1):
            warn(
                f"some views move by {moves:.0f} of their {count} {name}. "
                "As many are lost on one side, and repeat the edge on the other"
            )


def _say_heights(ideal: Views, scans: np.ndarray) -> None:
    orbit = Orbit.of(ideal)
    slices = orbit.pivots(ideal) @ unit(ideal.v[0]) / orbit.pixel_size(ideal)[1]
    slices = np.round(slices - slices.min()).astype(int)
    if slices.any():
        for number in range(scans.max() + 1):
            own = np.flatnonzero(scans == number)
            print(
                f"Scan {number:<4} views {own[0]}:{own[-1] + 1}, whose first row is row {slices[own[0]]} of the whole"
            )
        warn("the scans lie at different heights, so reconstruct each one's views by themselves, and stack the slices")


def _described(ideal: Views) -> str:
    count, rows, cols = ideal.shape
    text = f"{count} views of {rows} x {cols} line integrals, with the axis at column {(cols - 1) / 2:g}"
    text += f", pitch {ideal.pitch[0, 0]:.6g}"
    if not ideal.cone:
        return text
    to_axis, to_detector = Orbit.of(ideal).distances(ideal)
    return f"{text}, source to axis {to_axis:.6g}, to detector {to_detector:.6g}"
