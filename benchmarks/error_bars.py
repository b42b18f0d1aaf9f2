"""How often the truth lies within two standard errors, over random simulated scans of each family."""

import argparse
import warnings
from collections import defaultdict

import numpy as np
from families import FAMILIES, draw, orbits_of

from geograd.geometry.misalignments import KINDS

# The spread of each true value, in pixels.
FAULTS = [
    {"cor": 2, "detector_roll": 0.5},
    {"detector_shift": 1},
    {"cor": 2},
    {"cor": 2, "detector_roll": 0.5},
    {"detector_shift": 1, "angle": 0.5},
]
FAR = 5  # standard errors


def without_pose(name, errors, views):
    """Per-view errors, less what a move of the whole object would do."""
    if name == "angle":
        return errors - errors.mean()
    places = views.locate(np.eye(4, 3))
    sway = (places[:, :3] - places[:, 3:]).transpose(0, 2, 1).reshape(-1, 3)
    return errors - (sway @ np.linalg.lstsq(sway, errors.ravel(), rcond=None)[0]).reshape(errors.shape)


def scores(seed, size, family):
    """Each parameter's errors, in standard errors, and whether the result was called reliable."""
    rng = np.random.default_rng(seed)
    orbit = rng.choice(orbits_of(family))
    trial = draw(rng, family, orbit, FAULTS[rng.integers(len(FAULTS))], size)
    result = trial.calibrate(list(trial.truth))
    print(f"scan {seed}: {family}, {orbit}, {len(result.warnings)} warnings", flush=True)
    for name, value in trial.truth.items():
        errors = result.values[name] - value
        if KINDS[name].per_view:
            errors = without_pose(name, errors, trial.actual)
        yield name, np.ravel(errors / result.errors[name]), result.reliable


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=60)
    parser.add_argument("--size", type=int, default=48)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    by_family = defaultdict(list)
    found = defaultdict(list)
    silent = 0
    for seed in range(args.seed, args.seed + args.scans):
        family = FAMILIES[seed % len(FAMILIES)]
        for name, values, reliable in scores(seed, args.size, family):
            print(f"  {name}: RMS {np.sqrt(np.mean(values**2)):.2f} standard errors")
            kind = "per view" if KINDS[name].per_view else "shared"
            by_family[f"{family}, {kind}"].extend(values)
            found[f"all {kind}"].extend(values)
            silent += int(kind == "shared" and reliable and np.abs(values).max() > FAR)
    print(f"{silent} shared values are over {FAR} standard errors off in a result called reliable")
    for name, values in (*sorted(by_family.items()), *sorted(found.items())):
        print(f"{name:20} {np.mean(np.abs(values) < 2):6.1%} of {len(values)} within two standard errors")


if __name__ == "__main__":
    main()
