"""Calibrate a public measured scan, and print what other methods have also estimated of it.

docs/figures.md says where each file comes from. The readers need the `files` extra.
"""

import argparse
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import tifffile
from machine import describe
from PIL import Image, ImageSequence
from scipy.io import loadmat

from geograd import open_scan
from geograd.adapters.astra import calibrate
from geograd.adapters.astra.conventions import from_stack, read_views, write_grid, write_views
from geograd.geometry import Grid, Views
from geograd.geometry.views import rotate

ROLLED = ["cor", "detector_roll"]
TILT_SERIES = ["detector_shift", "detector_roll"]


def walnut(path):
    """Its publisher has centred it, so 16 columns are cut from one side."""
    return np.load(path)["sinogram"][..., 16:], np.linspace(0, 360, 241), ROLLED, (210.66, 553.74, 0.4)


def cylinder(path):
    counts = tifffile.imread(path).swapaxes(1, 2)
    air = np.median(counts[:, 50:125, :10], axis=(1, 2))
    return np.log(air[:, None, None] / counts), -np.arange(360), ROLLED, (308.7, 457.7, 0.7405)


def needle(path):
    stack = np.asarray(open_scan(path, data="line-integrals", horizontal_axis=True, arc=154)[0])
    return stack.swapaxes(0, 1), np.linspace(-76, 76, 77), TILT_SERIES, None


def vesicles(path):
    with Image.open(path) as film:
        frames = [255 - np.array(frame.convert("L"))[:80] for frame in ImageSequence.Iterator(film)]
    return np.array(frames), np.linspace(-60, 60, 61), TILT_SERIES, None


def tooth(path):
    with h5py.File(path) as file:
        degrees = file["exchange/theta"][:]
    return np.asarray(open_scan(path)[0]).swapaxes(0, 1), degrees, ["cor"], None


def rods(path):
    counts = tifffile.imread(path).clip(1)[:, None]
    return np.log(counts[..., :40].mean() / counts), np.linspace(0, 360, 459), ["cor"], None


def fan_walnut(path):
    return np.array(Image.open(path)).T[:, None], np.arange(0, 360, 3), ["cor"], (110, 300, 0.35)


def disc(path):
    sinogram = loadmat(path, squeeze_me=True)["CtDataFull"]["sinogram"].item()
    return sinogram[:, None], np.linspace(0, 360, 721), ["cor"], (410.66, 553.74, 0.2)


def cell(path):
    return np.load(path)["milliradians"], np.linspace(0, 360, 140), ["angle"], None


def catalyst(path):
    arrays = np.load(path)
    air = arrays["data"][..., -5:].mean(axis=(1, 2))
    return np.log(air[:, None, None] / arrays["data"]), arrays["theta"], ["detector_shift"], None


# Each gives [view, row, column] line integrals, degrees, what is free, and a cone's two distances and pitch.
SCANS = {
    read.__name__: read for read in (walnut, cylinder, needle, vesicles, tooth, rods, fan_walnut, disc, cell, catalyst)
}


def nominal_geometry(shape, degrees, cone):
    _, rows, cols = shape
    to_axis, to_detector, pitch = cone or (1, 1, 1)
    frame = np.array([(0, -to_axis, 0), (0, to_detector - to_axis, 0), (pitch, 0, 0), (0, 0, pitch)], float)
    views = Views(rotate(frame, np.outer(np.radians(degrees), (0, 0, 1))), rows, cols, bool(cone))
    return views, Grid((rows, cols, cols)[rows == 1 :], pitch * to_axis / to_detector)


def centroid_scatter(stack, views):
    """RMS columns between the views' centres of mass and the track of the point that fits them best."""
    profiles = stack.sum(axis=1)
    centroids = profiles @ (np.arange(views.cols) - (views.cols - 1) / 2) / profiles.sum(axis=1)
    to_column = views.matrices()[:, 0]
    plane, wanted = to_column[:, :2], centroids - to_column[:, 3]
    return np.sqrt(np.mean((plane @ np.linalg.lstsq(plane, wanted, rcond=None)[0] - wanted) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=SCANS)
    parser.add_argument("path", type=Path)
    parser.add_argument("--report", type=Path, help="a file for the picture")
    args = parser.parse_args()
    stack, degrees, free, cone = SCANS[args.name](args.path)
    stack = stack.astype(np.float32)
    views, grid = nominal_geometry(stack.shape, degrees, cone)
    warnings.simplefilter("ignore")  # the summary has them
    start = time.perf_counter()
    result = calibrate(from_stack(stack, grid.ndim), write_views(views, grid.ndim), write_grid(grid), free=free)
    print(describe(), result, f"{time.perf_counter() - start:.0f} s", sep="\n")
    if args.report:
        result.figure().savefig(args.report)
    if args.name == "catalyst":
        before, after = (centroid_scatter(stack, each) for each in (views, read_views(result.proj_geom)[0]))
        print(f"The centres of mass scatter by {before:.2f} pixels before, and {after:.2f} after")


if __name__ == "__main__":
    main()
