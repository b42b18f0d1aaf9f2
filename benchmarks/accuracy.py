"""The geometry error and the processor time of calibrating named simulated scans."""

import argparse
import time
import warnings
import zlib
from typing import NamedTuple

import numpy as np
from families import draw
from machine import describe


class Case(NamedTuple):
    family: str
    orbit: str
    spreads: dict  # of the true values, in pixels
    size: int = 96
    rows: float | None = None  # of the width, like the count of views
    count: float | None = None


AXIS = {"cor": 12}
ROLLED = {"cor": 12, "detector_roll": 3}
CASES = {
    "interior": Case("grains", "parallel half turn", AXIS, 512, 1 / 16, 0.8),
    "interior-cone": Case("grains", "cone", ROLLED, 512, 1 / 8, 0.8),
    "interior-short": Case("grains", "short scan", ROLLED, 512, 1 / 8, 0.8),
    "interior-offset": Case("grains", "offset detector", AXIS, 512, 1 / 16, 1.2),
    "interior-jitter": Case("grains", "parallel half turn", {"detector_shift": 2}, 512, 1 / 8, 0.8),
    "tilt-series": Case("slab", "tilt series", {"detector_shift": 8, "detector_roll": 12}, 512, 3 / 4, 0.12),
    "laminography": Case("slab", "laminography", {"detector_shift": 3}, 512, 1 / 2, 0.5),
    "axis": Case("compact", "cone", {"cor": 4, "detector_roll": 1}),
    "half-turn": Case("compact", "parallel half turn", {"cor": 4}),
    "offset": Case("truncated", "offset detector", {"cor": 4}),
    "jitter": Case("compact", "cone", {"detector_shift": 2, "angle": 1}),
    "source": Case("compact", "cone", {"source_shift": 1}),
    "motion": Case("compact", "cone", {"object_shift": 0.7, "object_rotation": 0.7}),
    "truncated": Case("truncated", "short scan", {"cor": 4, "detector_shift": 1}),
    "low-dose": Case("low dose", "cone", {"cor": 4, "detector_roll": 1}),
    "aligned": Case("compact", "cone", {"detector_shift": 0, "angle": 0}),
}


def trial_of(name, seed, size):
    case = CASES[name]
    size = size or case.size
    sides = [share and round(share * size) for share in (case.rows, case.count)]
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return draw(rng, case.family, case.orbit, case.spreads, size, *sides)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--size", type=int, help="the detector's width, in place of each case's own")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--auto", action="store_true", help='calibrate with free="auto" too')
    args = parser.parse_args()
    if unknown := set(args.names) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    print(describe())
    for name in args.names or CASES:
        trial = trial_of(name, args.seed, args.size)
        print(f"{name}: {trial.error_of(trial.nominal):.2f} px before")
        for free in [list(trial.truth), "auto"][: 1 + args.auto]:
            start = time.process_time()
            result = trial.calibrate(free)
            seconds = time.process_time() - start
            codes = [warning.code for warning in result.warnings]
            print(f"  {trial.error(result):.3f} px in {seconds:.1f} s with", *result.values, codes, flush=True)


if __name__ == "__main__":
    main()
