"""The peak memory of calibrating and reconstructing a stack of scans, as their number grows."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np
from machine import describe

from geograd.simulation import circular_scan, misaligned, with_noise
from geograd.simulation.grains import Grains

RISE = 0.6  # of the rows, from each scan to the next
GRAINS = 3000  # in that height


def save_stack(folder, count, shape):
    """Parallel half turns, each with its own axis and shift. It gives the files' names, and their heights."""
    rng, one = np.random.default_rng(count), circular_scan(shape, False, np.pi)[0]
    heights = RISE * shape[1] * np.arange(count)
    low, high = (-0.3 * shape[2], -0.3 * shape[2], -shape[1]), (0.3 * shape[2], 0.3 * shape[2], heights[-1] + shape[1])
    grains = Grains(rng.uniform(low, high, (round(GRAINS * (count - 1 + 2 / RISE)), 3)))
    names = [f"part{number}.h5" for number in range(count)]
    for name, height in zip(names, heights, strict=True):
        faults = {"cor": rng.normal(0, 2), "object_shift": np.tile(rng.normal(size=3), (len(one), 1))}
        stack = grains.scan(misaligned(one.translated(np.array([0, 0, height])), **faults))
        with h5py.File(folder / name, "w") as file:
            file["data"] = with_noise(stack, rng, 2e4).astype("f4")
    return names, heights


def run(folder, *command):
    """The peak memory of a command, and its time."""
    start = time.perf_counter()
    words = [sys.executable, "-m", "geograd", *command, "--no-progress"]
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"geograd {command[0]} failed")
    return f"{command[0]} {usage.ru_maxrss / 2**20:.2f} GiB in {time.perf_counter() - start:.0f} s"  # Linux counts KiB


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--shape", type=int, nargs=3, default=[400, 256, 512], help="views, rows and columns of each")
    args = parser.parse_args()
    print(describe())
    for count in args.scans:
        # A child's peak starts from its parent's, so another process simulates.
        with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1) as pool:
            folder = Path(name)
            names, heights = pool.submit(save_stack, folder, count, tuple(args.shape)).result()
            scan = ["--data", "line-integrals", "--beam", "parallel", "--arc", "180"]
            joined = ["--join", "--heights", ",".join(map(str, heights))]
            calibrated = run(folder, "calibrate", *names, *scan, *joined, "--strict", "--out", "result")
            reconstructed = run(folder, "reconstruct", *names, "result", "--memory", "0.5", "--out", "volume.h5")
        print(f"{count} scans: {calibrated}; {reconstructed}", flush=True)


if __name__ == "__main__":
    main()
