"""The error and the processor time of calibrating scans at the sizes of the paper's, and of a laboratory's.

Each scan is simulated once into FOLDER, which takes longer than calibrating it. All five take 9 GB.
"""

import argparse
import time
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from families import Trial
from machine import describe

from geograd.atomic import replacing
from geograd.simulation import Phantom, circular_scan, misaligned, with_noise
from geograd.simulation.acquisition import in_realistic_beam
from geograd.simulation.grains import Grains
from geograd.simulation.parts import made_part

BATCH = 12  # views that are simulated at once
PHOTONS = 5e3


class Case(NamedTuple):
    sample: str
    shape: tuple[int, int, int]  # views, rows, columns
    fault: str
    free: tuple[str, ...]  # each is tried, and has its names with commas
    jitter: float = 0  # in pixels, like the drift
    drift: float = 0
    cone: bool = True  # over a full turn, or else a parallel half turn
    smooth: int | None = None


CASES = {
    "sand": Case("grains", (800, 768, 768), "cor", ("cor",), jitter=15),
    "walnut": Case("ellipsoids", (1200, 972, 728), "source_shift", ("source_shift",), jitter=1.5),
    "bone": Case("grains", (361, 1150, 1150), "angle", ("angle",), jitter=3),
    "cathode": Case("grains", (180, 1024, 1024), "detector_shift", ("detector_shift",), 12, 8, cone=False),
    "warming": Case(
        "flange", (720, 1500, 2000), "source_shift", ("cor,detector_shift", "cor,source_shift"), drift=6, smooth=120
    ),
}


def true_values(case, cols, rng):
    count = 1 if case.fault == "cor" else case.shape[0]
    components = {"source_shift": 3, "detector_shift": 2}.get(case.fault, 1)
    warming = 0.6 - np.exp(-2.5 * np.linspace(0, 1, count))
    sizes = case.drift * rng.choice([-1, 1], components) * rng.uniform(0.5, 0.8, components)
    pixels = rng.normal(0, case.jitter, (count, components)) + np.outer(warming, sizes)
    return pixels * {"angle": 2 / cols, "source_shift": 2}.get(case.fault, 1)


def sample_of(case, rows, cols, rng):
    """A function from some views to their line integrals."""
    if case.sample == "grains":
        cloud = Grains.random(rng, (0.35 * cols, 0.35 * cols, 0.35 * rows)).centres[:: 1 + cols // 200]
        grains = Grains(cloud[np.linalg.norm(cloud / (cols, cols, rows), axis=1) < 0.35])
        scale = 1 / grains.scan(circular_scan((1, rows, cols))[0]).max()
        return lambda views: scale * grains.scan(views)
    if case.sample == "ellipsoids":
        solid = Phantom.random(rng, (0.36 * cols, 0.33 * cols, 0.33 * rows), inclusions=60)
    else:
        solid = made_part(case.sample, 0.36 * cols, seed=rng)
    # Each batch gets the same rings.
    return lambda views: in_realistic_beam(solid.scan(views, rays_across=1), np.random.default_rng(0))


def trial_of(name, folder, seed, shrink):
    case, rng = CASES[name], np.random.default_rng([seed, zlib.crc32(name.encode())])
    count, rows, cols = case.shape[0], case.shape[1] // shrink, case.shape[2] // shrink
    views, grid = circular_scan((count, rows, cols), case.cone, np.pi * (1 + case.cone))
    truth = {case.fault: true_values(case, cols, rng)}
    actual = misaligned(views, **truth)
    features = Grains(0.2 * np.array([cols, cols, rows]) * rng.uniform(-1, 1, (40, 3)))
    path = folder / f"{name}-{seed}-{shrink}.npy"
    if not path.exists():
        images = sample_of(case, rows, cols, rng)
        with replacing(path) as temporary:
            stack = np.lib.format.open_memmap(temporary, "w+", np.float16, views.shape)
            for first in range(0, count, BATCH):
                stack[first : first + BATCH] = with_noise(images(actual[first : first + BATCH]), rng, PHOTONS)
            stack.flush()
    return Trial(np.load(path, mmap_mode="r"), views, actual, grid, features, truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shrink", type=int, default=1, help="divides the detector's sides")
    args = parser.parse_args()
    if unknown := set(args.names) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    args.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    print(describe())
    for name in args.names or CASES:
        trial = trial_of(name, args.folder, args.seed, args.shrink)
        for free in CASES[name].free:
            start = time.process_time()
            result = trial.calibrate(free.split(","), smooth=CASES[name].smooth)
            seconds = time.process_time() - start
            print(
                f"{name}, with {free} free: {trial.error_of(trial.nominal):.2f} -> {trial.error(result):.3f} px",
                f"(stated {result.remaining_error or np.nan:.3f}) by {result.method} in {seconds:.0f} s",
                [warning.code for warning in result.warnings],
                flush=True,
            )


if __name__ == "__main__":
    main()
