"""Simulate a misaligned scan, calibrate it, and save a picture."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from geograd.adapters.astra import calibrate
from geograd.adapters.astra.conventions import read_views, write_grid, write_views
from geograd.atomic import replacing
from geograd.cli import flags
from geograd.simulation import Phantom, circular_scan, geometry_error, misaligned, with_noise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("geograd-demo.png"), metavar="FILE", help="default: geograd-demo.png"
    )
    flags.add_device(parser)


def run(options: argparse.Namespace) -> None:
    if options.out.suffix.lower() != ".png":
        raise ValueError(f"--out must end in .png, not {options.out.name!r}")
    flags.claim([options.out], overwrite=True)
    print("Simulating 120 cone-beam views of 64 x 96 pixels, with the axis off centre and the detector rolled")
    rng, (views, grid) = np.random.default_rng(1), circular_scan((120, 64, 96))
    truth, phantom = {"cor": 3.7, "detector_roll": np.radians(1.4)}, Phantom.random(rng, (36, 30, 22), inclusions=60)
    actual = misaligned(views, **truth)
    projections = with_noise(phantom.scan(actual), rng).swapaxes(0, 1)

    result = calibrate(projections, write_views(views, 3), write_grid(grid), free=list(truth), device=options.device)
    print(f"\n{'':24}{'true':>8}{'found':>9}")
    for name, unit, scale in (("cor", "pixels", 1), ("detector_roll", "degrees", 180 / np.pi)):
        true, found, error = (scale * values[name] for values in (truth, result.values, result.errors))
        print(f"{f'{name} ({unit})':24}{true:8.3f}{found:9.3f} ± {error:.3f}")
    before, after = (geometry_error(geometry, actual, phantom) for geometry in (views, read_views(result.proj_geom)[0]))
    print(f"\nGeometry error: {before:.2f} pixels before, {after:.3f} after")
    with replacing(options.out) as temporary:
        result.figure().savefig(temporary)
    print(f"Before and after: {options.out}")
