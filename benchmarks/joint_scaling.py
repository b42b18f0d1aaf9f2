"""The error, time and memory of `method="joint"`, on a scan and on one with ten times the rays times their length.

The scans are of grains in a parallel half turn, with a jitter of the detector. Each size runs in a process of its own.
"""

import argparse
import resource
import time
import warnings
from multiprocessing import get_context
from unittest import mock

import numpy as np
from machine import describe

from geograd import Grid
from geograd.adapters.astra import calibrate
from geograd.adapters.astra.conventions import from_stack, read_views, write_grid, write_views
from geograd.calibration import scan
from geograd.simulation import circular_scan, geometry_error, misaligned, with_noise
from geograd.simulation.grains import Grains

ROWS = 16


def measure(size, seed):
    rng, count = np.random.default_rng(seed), size * 4 // 3
    views, _ = circular_scan((count, ROWS, size), cone=False, arc=np.pi)
    actual = misaligned(views, detector_shift=rng.normal(0, 1, (count, 2)))
    phantom = Grains.random(rng, [0.3 * size, 0.3 * size, ROWS])
    clean = phantom.scan(actual)
    stack = with_noise(clean / clean.max(), rng, 1e4)
    refine, figures = scan.refine, {}

    def timed(solution, *arguments):
        figures["default"] = geometry_error(solution.unknowns.views(solution.outcome.parameters), actual, phantom)
        start = time.process_time()
        refined = refine(solution, *arguments)
        figures["seconds"] = time.process_time() - start
        return refined

    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    geometry = write_views(views, 3), write_grid(Grid((ROWS, size, size)))
    with mock.patch.object(scan, "refine", timed), warnings.catch_warnings(action="ignore"):
        result = calibrate(from_stack(stack, 3), *geometry, free="detector_shift", method="joint", progress=False)
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    error = geometry_error(read_views(result.proj_geom)[0], actual, phantom)
    return (
        f"{count} views of {ROWS} x {size}: {stack.size * size / 1e6:.0f} million rays times voxels; "
        f"{figures['default']:.3f} -> {error:.3f} px (stated {result.remaining_error:.3f}); "
        f"{figures['seconds']:.0f} s for {len(result.loss_history)} iterations; {memory:.0f} MB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=120, help="the smaller detector's width")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(describe())
    for size in (args.size, round(args.size * 10 ** (1 / 3))):
        with get_context("spawn").Pool(1) as pool:
            print(pool.apply(measure, (size, args.seed)), flush=True)


if __name__ == "__main__":
    main()
