"""FDK's time and error on a closed-form phantom, whole and for one slice, and the time to start up.

The scan is a cone beam whose detector is rolled by 0.6°. Each Python runs in a process of its own, in turns.
"""

import argparse
import json
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from machine import describe

from geograd.adapters.astra.conventions import write_grid, write_views
from geograd.geometry import Grid
from geograd.simulation import Phantom, circular_scan, misaligned

WORKER = """
import json, pickle, time
import numpy as np
from geograd.adapters.astra import fdk
projections, proj_geom, cases = pickle.load(open("scan.pickle", "rb"))
found = {}
for name, (vol_geom, true) in cases.items():
    start = time.perf_counter()
    volume = fdk(projections, proj_geom, vol_geom, device="cpu")
    found[f"{name}, seconds"] = time.perf_counter() - start
    found[f"{name}, relative error"] = float(np.sqrt(np.mean((volume - true) ** 2, dtype=float) / np.mean(true**2)))
print(json.dumps(found))
"""
START_UPS = {"import geograd": ["-c", "import geograd"], "geograd --help": ["-m", "geograd", "--help"]}


def save_scan(folder, size):
    views, grid = circular_scan((size * 3 // 4, size, size))
    views = misaligned(views, detector_roll=np.radians(0.6))
    phantom = Phantom.random(np.random.default_rng(0), size * np.array([0.36, 0.32, 0.34]), 40)
    one = Grid((1, size, size), 1.0, (0, 0, size / 10))
    cases = {name: (write_grid(each), phantom.values(each)) for name, each in (("volume", grid), ("slice", one))}
    projections = np.ascontiguousarray(phantom.scan(views).swapaxes(0, 1), np.float32)
    (folder / "scan.pickle").write_bytes(pickle.dumps((projections, write_views(views, 3), cases)))


def measure(python, folder):
    found = json.loads(subprocess.check_output([python, "-c", WORKER], cwd=folder))
    for name, arguments in START_UPS.items():
        start = time.perf_counter()
        subprocess.check_output([python, *arguments], cwd=folder)
        found[f"{name}, seconds"] = time.perf_counter() - start
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=320)
    parser.add_argument("--rounds", type=int, default=3, help="each figure is the least over this many")
    parser.add_argument("--beside", metavar="PYTHON", help="an interpreter that has another build of geograd")
    args = parser.parse_args()
    pythons = [sys.executable, *filter(None, [args.beside])]
    print(describe())
    with tempfile.TemporaryDirectory() as folder:
        save_scan(Path(folder), args.size)
        rounds = [[measure(python, folder) for python in pythons] for _ in range(args.rounds)]
    for name in rounds[0][0]:
        ours, *other = np.min([[found[name] for found in turn] for turn in rounds], axis=0)
        print(f"{name:26} {ours:9.5f}", *(f"beside {each:9.5f}: {ours / each:.3f} times" for each in other))


if __name__ == "__main__":
    main()
