"""Records every fit and score test of `trust.py`'s scans, without their images, for `replay.py`."""

import argparse
import gzip
import io
import pickle
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from unittest import mock

import numpy as np
from trust import trial_of

from geograd.backends import CpuBackend
from geograd.calibration import loop, scan
from geograd.calibration.assessment.suspects import suspects_of
from geograd.calibration.checks.score_tests import pending_tests
from geograd.calibration.estimators import ESTIMATORS
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.protocol import Estimator, Fit
from geograd.calibration.request import Request
from geograd.calibration.resources import OwnViews, Resources
from geograd.calibration.solution import Solution
from geograd.geometry.misalignments import KINDS
from geograd.preprocessing.reading import Images


@dataclass
class Recording:
    about: str
    family: str
    trial: object
    solution: Solution
    input_error: object
    fits: list  # all that were made, also those that a larger subset replaced
    tests: list  # each estimator's, with the motion from which they are worth their cost


def estimator_named(name):
    return next(estimator for estimator in ESTIMATORS if estimator.name == name)


def rebuilt(kind, attributes):
    made = object.__new__(kind)
    vars(made).update(attributes)
    return made


class WithoutImages(pickle.Pickler):
    """Estimators are kept by name, so that a replay has their error models as they are now."""

    def reducer_override(self, item):
        if isinstance(item, Estimator):
            return estimator_named, (item.name,)
        if isinstance(item, CpuBackend):
            return CpuBackend, ()
        emptied = {
            Fit: {"state": None},
            Request: {"stack": None},
            Resources: {"stack": None},
            OwnViews: {"reader": None, "cache": {}},
            Images: {"values": None, "weights": None},
            Unknowns: {"_recent": {}},
        }.get(type(item), {})
        if not emptied and type(item).__name__ not in ("Estimate", "Solution"):
            return NotImplemented
        cached = ("estimate", "motion", "outcome")
        return rebuilt, (type(item), {key: part for key, part in (vars(item) | emptied).items() if key not in cached})


def run_tests(solution):
    """More than any rule would ask for: the costliest are left out only if no other hints at a motion so large."""
    done = []
    for pending in pending_tests(solution, suspects_of(solution.request, solution.unknowns.planar, KINDS)):
        hints = [test.motion for tests, _ in done for test in tests if test.squared_motion.z_score > 2]
        if not any(least for _, least in done) or max(hints, default=0) > pending.least_motion / 2:
            done.append((pending.run(), pending.least_motion))
    return done


def record(folder, seed):
    path = folder / f"{seed}.pickle.gz"
    if path.exists():
        return
    trial, free, effort, family, about = trial_of(seed)
    stream = io.BytesIO()

    def assess(solution, evidence, *rest, real=scan.assess):
        fits = list(dict.fromkeys(fit for call in combine.call_args_list for fit in call.args[0]))
        tests = run_tests(solution)
        light = replace(trial, stack=np.zeros(0))
        WithoutImages(stream).dump(vars(Recording(about, family, light, solution, evidence.input_error, fits, tests)))
        return real(solution, evidence, *rest)

    with (
        mock.patch.object(loop, "combine", wraps=loop.combine) as combine,
        mock.patch.object(scan, "assess", assess),
        mock.patch("geograd.calibration.checks.gathering.find_unfreed", return_value=None),  # all tests are run above
        mock.patch("warnings.warn"),
    ):
        result = trial.calibrate(free, effort)
    path.write_bytes(gzip.compress(stream.getvalue(), 1))
    print(f"scan {seed}: {about}: {trial.error(result):.3f} px by {result.method}", flush=True)


def load(path):
    return Recording(**pickle.loads(gzip.decompress(path.read_bytes())))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="scans that it has already are skipped")
    parser.add_argument("--scans", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=1, help="set GEOGRAD_THREADS to suit")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    with Pool(args.processes) as pool:
        list(pool.imap_unordered(partial(record, args.folder), range(args.seed, args.seed + args.scans)))


if __name__ == "__main__":
    import recording  # so that the pickles name this module, and not __main__

    recording.main()
