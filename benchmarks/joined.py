"""The error of calibrating several scans of one object as one, over random stacks and mosaics.

Each scan has its own offset of the axis, and its own shift of the object.
"""

import argparse
import time
import warnings

import numpy as np
from families import Trial, under_a_drifting_beam

from geograd.geometry import Grid
from geograd.simulation import Phantom, circular_scan, misaligned, with_noise
from geograd.simulation.acquisition import in_realistic_beam
from geograd.simulation.grains import Grains
from geograd.simulation.parts import made_part

# Whether the beam is a cone, the arc in turns, and the detector's offsets in its own width.
LAYOUTS = {
    "cone stack": (True, 1, (0,)),
    "parallel stack": (False, 0.5, (0,)),
    "short stack": (True, 0.6, (0,)),
    "opposite offsets": (True, 1, (0.3, -0.3)),
}
SAMPLES = ("ellipsoids", "grains", "impeller")
WIDTHS = (64, 96, 128, 192)
MOST_VIEWS = 150


def sample_of(name, rng, wide, tall):
    """A function from views to their line integrals."""
    if name == "grains":
        grains = Grains.random(rng, (0.7 * wide, 0.7 * wide, 0.65 * tall))
        return lambda views: under_a_drifting_beam(grains.scan(views), rng)
    if name == "ellipsoids":
        return Phantom.random(rng, (0.34 * wide, 0.3 * wide, 0.55 * tall), 120).scan
    part = made_part(name, 0.36 * wide, seed=rng)
    return lambda views: in_realistic_beam(part.scan(views), rng)


def trial_of(seed):
    rng = np.random.default_rng(seed)
    layout, sample = list(LAYOUTS)[seed % len(LAYOUTS)], SAMPLES[seed % len(SAMPLES)]
    cone, turns, offsets = LAYOUTS[layout]
    width, levels = rng.choice(WIDTHS).item(), rng.integers(2, 5) if len(offsets) == 1 else rng.integers(1, 3)
    rows, overlap = max(width // (3 * levels if sample == "impeller" else 3), 20), rng.uniform(0.25, 0.6)
    one = circular_scan((min(width, MOST_VIEWS), rows, width), cone, 2 * np.pi * turns)[0]
    heights = (np.arange(levels) - (levels - 1) / 2) * rows * (1 - overlap)
    circles = [
        one.translated(np.array([0, 0, height])).with_images_shifted(np.array([[offset * width, 0]]))
        for height in heights
        for offset in offsets
    ]
    labels = np.repeat(np.arange(len(circles)), len(one))
    views = one.with_vectors(np.concatenate([each.vectors for each in circles]))
    truth = {"cor": rng.normal(0, 2, len(circles)), "object_shift": rng.normal(0, (2, 2, 0.7), (len(circles), 3))}
    truth = {name: values[labels] for name, values in truth.items()}
    actual = misaligned(views, **truth)
    wide, tall = width * (1 + 2 * max(offsets)), np.ptp(heights) + rows
    stack = with_noise(sample_of(sample, rng, wide, tall)(actual), rng, 10 ** rng.uniform(3.3, 4.5))
    features = Grains(0.3 * np.array([wide, wide, tall]) * rng.uniform(-1, 1, (40, 3)))
    about = f"{sample}, {layout}, {len(circles)} scans of {rows} x {width} that overlap by {overlap:.0%}"
    return Trial(stack, views, actual, Grid((1, width, width)), features, truth), labels, about


def seeds_asked_for(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scans", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    return range(args.seed, args.seed + args.scans)


def main():
    warnings.simplefilter("ignore")
    for seed in seeds_asked_for(__doc__):
        trial, labels, about = trial_of(seed)
        start = time.process_time()
        result = trial.calibrate(list(trial.truth), groups=dict.fromkeys(trial.truth, labels))
        print(
            f"{seed}: {about}: {trial.error_of(trial.nominal):.2f} -> {trial.error(result):.3f} px",
            f"(stated {result.remaining_error or np.nan:.3f}) by {result.method}",
            f"in {time.process_time() - start:.0f} s",
            *(warning.code for warning in result.warnings),
            flush=True,
        )


if __name__ == "__main__":
    main()
