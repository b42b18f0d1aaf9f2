"""Applies today's error models and rules to the fits and score tests that `recording.py` has kept.

It prints `trust.py`'s table in seconds. Which fits were made is as it was recorded.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from recording import load
from trust import outcome_of, report

from geograd.calibration.assessment.evidence import Evidence
from geograd.calibration.assessment.summary import assess
from geograd.calibration.assessment.unfreed import PendingTests, find_fault, needed_tests
from geograd.calibration.consensus import combine


def replay(recording):
    solution = replace(recording.solution, consensus=combine(recording.solution.consensus.fits))
    fault = find_fault(needed_tests(PendingTests(tests.copy, least) for tests, least in recording.tests))
    result = assess(solution, Evidence(input_error=recording.input_error, fault=fault), None, None)
    trial = recording.trial
    return outcome_of(trial, recording.about, recording.family, result, trial.error_of(result.views))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    outcomes = []
    for path in sorted(parser.parse_args().folder.glob("*.pickle.gz")):
        outcomes.append(replay(load(path)))
        print(f"scan {path.name.partition('.')[0]}: {outcomes[-1].line}")
    report(outcomes)


if __name__ == "__main__":
    main()
