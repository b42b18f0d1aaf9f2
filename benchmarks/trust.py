"""Whether `reliable` tells right results from wrong ones, over random scans with faults that `free` may not cover."""

import argparse
import warnings
from collections import Counter

import numpy as np
from families import FAMILIES, draw, orbits_of

# Spreads in pixels. The first is always there and free; a third of the scans also have one that is not free.
FREED = [
    {"cor": 3},
    {"cor": 3, "detector_roll": 1},
    {"detector_shift": 1},
    {"cor": 3, "detector_shift": 0.7},
    {"detector_shift": 1, "angle": 0.7},
]
OVERLOOKED = [{"detector_shift": 1}, {"detector_roll": 2}, {"angle": 2}, {"cor": 3}, {"object_rotation": 1}]
RIGHT = 0.1
WRONG = 0.5


def trial_of(seed, size):
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    orbit = rng.choice(orbits_of(family))
    freed = FREED[rng.integers(len(FREED))]
    overlooked = OVERLOOKED[rng.integers(len(OVERLOOKED))] if rng.random() < 1 / 3 else {}
    return family, orbit, list(freed), draw(rng, family, orbit, overlooked | freed, size)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=120)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    counts = Counter()
    for seed in range(args.seed, args.seed + args.scans):
        family, orbit, free, trial = trial_of(seed, args.size)
        result = trial.calibrate(free)
        error = trial.error(result)
        counts["right" if error <= RIGHT else "wrong" if error > WRONG else "between", result.reliable] += 1
        faults = f"free {'+'.join(free)}, overlooked {'+'.join(set(trial.truth) - set(free)) or 'none'}"
        codes = " ".join(warning.code for warning in result.warnings)
        print(f"scan {seed}: {family}, {orbit}, {faults}: {error:.3f} px, {result.reliable=} {codes}", flush=True)
    for band, label in (("right", f"up to {RIGHT}"), ("between", "between"), ("wrong", f"over {WRONG}")):
        print(f"{label:10} {counts[band, True]:3} reliable {counts[band, False]:3} unreliable")


if __name__ == "__main__":
    main()
