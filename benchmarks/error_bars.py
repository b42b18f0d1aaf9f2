"""How often the truth lies within two standard errors, over random simulated scans."""

import argparse
import warnings
from collections import defaultdict

import numpy as np

from geograd.adapters.astra import calibrate
from geograd.adapters.astra.conventions import write_grid, write_views
from geograd.geometry.misalignments import KINDS
from geograd.simulation import Phantom, circular_scan, misaligned, with_noise

# The beam, the arc in turns, and the spread of each true value (pixels are 1 at the axis, 2 on a cone's detector).
SETUPS = [
    (True, 1, {"cor": 2, "detector_roll": 0.02}),
    (True, 1, {"detector_shift": 2, "angle": 0.02}),
    (False, 0.5, {"cor": 2, "detector_roll": 0.02}),
    (False, 0.5, {"detector_shift": 1.5}),
    (True, 0.6, {"cor": 2, "detector_roll": 0.02, "detector_yaw": 0.03}),
    (True, 1, {"detector_roll": 0.02, "detector_shift": 2}),
]


def without_pose(name, errors, angles):
    """Per-view errors, less what a move of the whole object would do."""
    if name == "angle":
        return errors - errors.mean()
    sway = np.column_stack([np.cos(angles), np.sin(angles)])
    across = errors[:, 0] - sway @ np.linalg.lstsq(sway, errors[:, 0], rcond=None)[0]
    return np.column_stack([across, errors[:, 1] - errors[:, 1].mean()])


def scores(seed, size):
    """Each parameter's errors, in standard errors."""
    rng, (cone, turns, spreads) = np.random.default_rng(seed), SETUPS[seed % len(SETUPS)]
    count, photons = size * 5 // 4, 10 ** rng.uniform(2.5, 5)
    views, grid = circular_scan((count, size * 5 // 6, size), cone, 2 * np.pi * turns)
    truth = {
        name: rng.normal(0, spread, (count if KINDS[name].per_view else 1, len(KINDS[name].components))).squeeze()
        for name, spread in spreads.items()
    }
    phantom = Phantom.random(rng, size * rng.uniform(0.24, 0.34, 3))
    stack = with_noise(phantom.scan(misaligned(views, **truth)), rng, photons)
    result = calibrate(stack.swapaxes(0, 1), write_views(views, 3), write_grid(grid), free=truth, progress=False)
    for name, value in truth.items():
        errors = result.values[name] - value
        if KINDS[name].per_view:
            errors = without_pose(name, errors, 2 * np.pi * turns * np.arange(count) / count)
        yield name, np.ravel(errors / result.errors[name])
    print(f"scan {seed}: {photons:.0f} photons, {len(result.warnings)} warnings", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=60)
    parser.add_argument("--size", type=int, default=48)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    found = defaultdict(list)
    for seed in range(args.seed, args.seed + args.scans):
        for name, values in scores(seed, args.size):
            print(f"  {name}: RMS {np.sqrt(np.mean(values**2)):.2f} standard errors")
            found[name].extend(values)
            found["all per view" if KINDS[name].per_view else "all shared"].extend(values)
    for name, values in sorted(found.items()):
        print(f"{name:16} {np.mean(np.abs(values) < 2):6.1%} of {len(values)} within two standard errors")


if __name__ == "__main__":
    main()
