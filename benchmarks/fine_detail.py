"""Time and memory of calibrating the maintainers' fine-grained scans, and Algotom's answer for the axis.

The scans are made by ../shared/fine_scans.py, which is not part of this repository. Run twice if they are new,
since making them counts towards the peak memory. Algotom is used if it is installed.
"""

import argparse
import sys
import threading
import time
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
from machine import describe

from geograd.adapters.astra import calibrate

SHARED = Path(__file__).parents[2] / "shared"


def with_peak_memory(work):
    """The result, the seconds, and the most bytes held besides mapped files."""
    peak = 0
    done = threading.Event()

    def watch():
        nonlocal peak
        while not done.wait(0.05):
            memory = psutil.Process().memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = work()
    done.set()
    return result, time.perf_counter() - start, peak


def algotom_geometries(scan):
    """From each of five sinograms, for a parallel beam whose axis alone is free."""
    calculation = import_module("algotom.prep.calculation")
    rows, _, cols = scan.projections.shape
    vectors = scan.proj_geom["Vectors"]
    is_full_turn = vectors[0, :3] @ vectors[-1, :3] > 0
    for row in np.linspace(0, rows - 1, 7)[1:-1].astype(int):
        sinogram = np.array(scan.projections[row])
        if is_full_turn:
            centre = calculation.find_center_360(sinogram, win_width=cols // 16)[0]
        else:
            centre = calculation.find_center_vo(sinogram, step=0.05)
        moved = vectors.copy()
        moved[:, 3:6] -= (centre - (cols - 1) / 2) * vectors[:, 6:9]
        yield {"Vectors": moved}


def main():
    if not (SHARED / "fine_scans.py").exists():
        raise SystemExit(f"Skipped: {SHARED} is absent")
    sys.path.insert(0, str(SHARED))
    reference = import_module("fine_scans")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(reference.CASES))
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe())
    for name in args.names or reference.CASES:
        scan = reference.make(name, args.size, args.seed)
        result, seconds, peak = with_peak_memory(
            lambda scan=scan: calibrate(scan.projections, scan.proj_geom, scan.vol_geom, free=scan.free, progress=False)
        )
        before, after = (reference.error_px(scan, geometry) for geometry in (scan.proj_geom, result.proj_geom))
        line = f"{name:13} {before:7.2f} -> {after:.3f} px (limit {scan.limit}) {seconds:6.1f} s {peak / 2**30:.2f} GiB"
        print(line, f"{len(result.warnings)} warnings", flush=True)
        if scan.free == ["cor"] and scan.proj_geom["type"] == "parallel3d_vec" and find_spec("algotom"):
            errors = [reference.error_px(scan, geometry) for geometry in algotom_geometries(scan)]
            print(f"{'':13} Algotom: median {np.median(errors):.3f}, from {min(errors):.3f} to {max(errors):.3f} px")


if __name__ == "__main__":
    main()
