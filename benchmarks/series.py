"""How far a later scan of a series lies from the first, over random pairs of scans.

Each scan has its own offset of the axis. In the later one the object has moved and turned, and its contrast differs.
"""

import time
import warnings

import numpy as np
from families import ORBITS, Trial
from joined import MOST_VIEWS, SAMPLES, WIDTHS, sample_of, seeds_asked_for

from geograd.calibration import Calibrated, in_frame_of
from geograd.geometry import Grid
from geograd.simulation import circular_scan, misaligned, with_noise
from geograd.simulation.grains import Grains

ARCS = ("cone", "parallel half turn", "short scan", "offset detector")


def trials_of(seed):
    rng = np.random.default_rng(seed)
    orbit, sample, width = ARCS[seed % len(ARCS)], SAMPLES[seed % len(SAMPLES)], rng.choice(WIDTHS).item()
    cone, turns, changes = ORBITS[orbit]
    rows = width // 2
    views = circular_scan((min(5 * width // 4, MOST_VIEWS), rows, width), cone, 2 * np.pi * turns)[0]
    views = misaligned(views, **{name: np.multiply(value, width) for name, value in changes.items()})
    images = sample_of(sample, rng, width, rows)
    features = Grains(0.25 * np.array([width, width, rows]) * rng.uniform(-1, 1, (40, 3)))
    moved = {"object_shift": rng.normal(0, (2, 2, 1)), "object_rotation": rng.normal(0, (0.005, 0.005, 0.02))}
    for truth, contrast in (({}, 1), (moved, rng.uniform(0.5, 0.8))):
        truth = {"cor": rng.normal(0, 2), **truth}
        actual = misaligned(views, **truth)
        stack = with_noise(contrast * images(actual), rng, 10 ** rng.uniform(3.3, 4.5))
        yield Trial(stack, views, actual, Grid((1, width, width)), features, truth)
    yield f"{sample}, {orbit}, {rows} x {width}"


def features_by(views, trial):
    """Where a volume that is reconstructed with these views has the object's features."""
    seen, matrices = trial.actual.locate(trial.features.centres), views.matrices()
    equations = (matrices[:, None, :2] - seen[..., None] * matrices[:, None, 2:]).swapaxes(0, 1)
    return np.array([np.linalg.lstsq(rows[:, :3], -rows[:, 3])[0] for rows in equations.reshape(len(equations), -1, 4)])


def voxels_apart(trials, records):
    first, later = (features_by(record.views, trial) for trial, record in zip(trials, records, strict=True))
    return np.sqrt(np.mean(np.sum((later - first) ** 2, axis=1)))


def main():
    warnings.simplefilter("ignore")
    for seed in seeds_asked_for(__doc__):
        *trials, about = trials_of(seed)
        records = [trial.calibrate(["cor"])._record for trial in trials]  # noqa: SLF001
        start = time.process_time()
        placed = in_frame_of(*map(Calibrated, (trial.stack for trial in trials), records), 1, "cpu")
        print(
            f"{seed}: {about}: {voxels_apart(trials, records):.2f} -> {voxels_apart(trials, [records[0], placed]):.3f}",
            f"voxels (stated {placed.remaining_error or np.nan:.3f}) in {time.process_time() - start:.0f} s",
            *(warning.code for warning in placed.warnings),
            flush=True,
        )


if __name__ == "__main__":
    main()
