"""The time and the peak memory that `geograd reconstruct` takes for a volume far larger than that memory."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from machine import describe

from geograd.lazy import Deferred
from geograd.results.findings import Residuals
from geograd.results.record import ScanRecord
from geograd.results.storage import write_record
from geograd.simulation import circular_scan

ATTENUATION = 0.002


def save_scan(folder, count, size):
    """Of an even ball, whose views are all alike."""
    views, grid = circular_scan((count, size, size))
    source, directions = (part[0] for part in views[:1].rays())
    misses = np.sum(np.cross(source, directions) ** 2, axis=-1) / np.sum(directions**2, axis=-1)
    image = 2 * ATTENUATION * np.sqrt(np.maximum((0.4 * size) ** 2 - misses, 0))
    np.save(folder / "scan.npy", np.broadcast_to((6e4 * np.exp(-image)).astype("u2"), views.shape))
    residuals = Deferred.of(Residuals(0, 0, np.zeros(1)))
    write_record(ScanRecord({}, {}, {}, residuals, (), views, views, grid, None), folder / "calibration.json")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1024)
    parser.add_argument("--views", type=int, default=120)
    parser.add_argument("--suffix", default=".npy", help="or .tif, .mrc, .h5, or none for a folder")
    args = parser.parse_args()
    print(describe())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_scan(folder, args.views, args.size)
        start = time.perf_counter()
        command = ["reconstruct", "scan.npy", ".", "--out", f"volume{args.suffix}", "--no-progress"]
        subprocess.run([sys.executable, "-m", "geograd", *command], cwd=folder, check=True)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20  # Linux counts in KiB
        print(f"{4 * args.size**3 / 2**30:.1f} GiB from {args.views} views in {seconds:.0f} s, within {peak:.2f} GiB")
        if args.suffix == ".npy":
            middle = np.load(folder / "volume.npy", mmap_mode="r")[(args.size // 2,) * 3]
            print(f"The middle voxel is {middle / ATTENUATION:.4f} of the true value")


if __name__ == "__main__":
    main()
