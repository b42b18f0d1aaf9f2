"""Calibrate `cor` and `detector_shift` of a memory-mapped scan, by default of the paper's size (2.25 GiB).

The first run simulates the scan into FILE, which takes longer than calibrating it. Later runs measure.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
from machine import describe

from geograd.adapters.astra import calibrate
from geograd.adapters.astra.conventions import read_views, write_grid, write_views
from geograd.atomic import replacing
from geograd.simulation import Phantom, circular_scan, geometry_error, misaligned, with_noise

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, metavar="FILE", help="a .npy file")
parser.add_argument("--size", type=int, default=768)
parser.add_argument("--effort", type=float, default=1.0)
args = parser.parse_args()

rng, (views, grid) = np.random.default_rng(0), circular_scan((args.size * 4 // 3, args.size, args.size))
phantom = Phantom.random(rng, args.size * np.array([0.35, 0.29, 0.28]), inclusions=60)
actual = misaligned(views, cor=0.05 * args.size, detector_shift=rng.normal(0, 2 * 9 * args.size / 768, (len(views), 2)))

if not args.file.exists():
    with replacing(args.file) as temporary:
        stack = np.lib.format.open_memmap(temporary, "w+", np.float32, views.shape)
        for view in range(len(views)):
            stack[view] = with_noise(phantom.scan(actual[view : view + 1], rays_across=1), rng)
        stack.flush()
    raise SystemExit(f"Wrote {args.file}. Run again to measure.")

stack, start = np.load(args.file, mmap_mode="r"), time.perf_counter()
result = calibrate(
    stack.swapaxes(0, 1), write_views(views, 3), write_grid(grid), free=["cor", "detector_shift"], effort=args.effort
)
seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
before, after = (geometry_error(found, actual, phantom) for found in (views, read_views(result.proj_geom)[0]))
print(describe(), result, sep="\n")
print(f"{before:.1f} -> {after:.3f} pixels in {seconds:.0f} s; peak memory {peak:.2f} GiB, mapped pages included")
