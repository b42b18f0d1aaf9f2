"""Fits each estimator's model of its systematic error to the scans that `recording.py` has kept.

On a scan with no overlooked fault, a fit's distance from the truth is noise and systematic error, and so is the motion
that a score test finds. The coefficients are set by quantile regression: error bars should miss as often as they claim
to, and score tests should seldom raise a false alarm. Judge them with `replay.py` on the scans of another seed.
"""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from recording import load
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import chi2

from geograd.calibration.estimate import WORTH_NAMING
from geograd.calibration.systematic import Systematic, systematic_error
from geograd.calibration.unchanged import LEAST_ERROR
from geograd.geometry.misalignments import Pattern
from geograd.numerics.effect import SIGNIFICANT

MISSES = 0.15  # of the fits' own error bars; where two fits disagree, the result's is wider
FALSE_ALARMS = 0.003  # of the score tests, of which a scan has a dozen
TREND_NUMBERS, JITTER_NUMBERS = 3, 6  # how many independent numbers an RMS motion is worth
PRIOR = 0.3  # keeps a cause that few scans show from being fitted as none
UNFITTED = {"grazing", "helix", "blurred helix", "fresh grid", "flicker"}  # causes that these scans seldom show


class Observation(NamedTuple):
    causes: dict
    counts: Systematic  # how many times each part's variance is in it
    noise: float  # a variance
    needed: float  # the variance that would just account for what was seen
    miss_rate: float  # how often the model may fall short of that


def true_parameters(unknowns, truth):
    parameters = unknowns.zeros()
    for block in unknowns.blocks:
        values = np.reshape(truth[block.name], (-1, len(block.kind.components)))
        parameters[block.span] = values[:, block.component] / block.scale
    return parameters


def of_fit(fit, truth):
    unknowns, estimate = fit.subset.unknowns, fit.estimate
    errors, noises = (
        [estimate.motion.rms(part) ** 2 for part in estimate.split(steps)]
        for steps in (fit.parameters - truth, fit.noise)
    )
    shared = int(unknowns.is_shared.sum())
    shifts, angles = int((unknowns.is_per_view & ~unknowns.is_view_angle).any()), int(unknowns.is_view_angle.any())
    parts = [(Systematic(shared, shifts, angles), shared + TREND_NUMBERS * (shifts + angles))]
    if shifts or angles:
        parts.append((Systematic(jitter=shifts + angles), JITTER_NUMBERS))
    for (counts, numbers), noise, error in zip(parts, noises, errors, strict=False):
        yield Observation(fit.causes, counts, noise, error * numbers / chi2.isf(MISSES, numbers), MISSES)


def of_test(test):
    if test.suspect.pattern is not Pattern.BENDING and test.response > 0.5:
        counts = Systematic(*((test.leverage * test.suspect.part_of(Systematic(*unit))) ** 2 for unit in np.eye(4)))
        # A smaller motion than this draws no warning, so a systematic error below it costs nothing.
        noise = max(test.chance_error, WORTH_NAMING / SIGNIFICANT) ** 2
        yield Observation(test.causes, counts, noise, (test.motion / SIGNIFICANT) ** 2, FALSE_ALARMS)


def observations_in(folder):
    by_estimator = defaultdict(list)
    for recording in map(load, sorted(folder.glob("*.pickle.gz"))):
        solution, truth = recording.solution, recording.trial.truth
        if set(truth) != set(solution.request.names):
            continue
        for fit in recording.fits:
            by_estimator[fit.estimator] += of_fit(fit, true_parameters(solution.unknowns, truth))
        for tests, _ in recording.tests:
            by_estimator[tests[0].estimator] += [each for test in tests for each in of_test(test)]
    return by_estimator


def fit_model(model, observations):
    """A model of the same form: its zeros stay zero, and a cause's coefficients that are equal stay equal."""
    terms = [(name, np.equal(row, size)) for name, row in model.items() for size in dict.fromkeys(row) if size]
    terms = [term for term in terms if term[0] not in UNFITTED]
    held = {name: row for name, row in model.items() if name in UNFITTED}
    design = np.array(
        [[each.causes.get(name, 0) ** 2 * (parts @ each.counts) for name, parts in terms] for each in observations]
    )
    noise, needed, miss_rates = np.transpose([each[2:] for each in observations])
    noise += [np.square(systematic_error(held, each.causes)) @ each.counts for each in observations]

    # Each term starts at the size that doubles the noise of the scans in which its cause is strong.
    start = [np.log(np.quantile(noise[each > 0] / each[each > 0], 0.25)) if each.any() else 0 for each in design.T]

    def loss(logs):
        """The pinball loss of the logarithms, with its corner rounded, and a weak prior about the start."""
        variances = design * np.exp(logs)
        total = noise + LEAST_ERROR**2 + variances.sum(axis=1)
        excess = np.log((needed + 1e-12) / total)
        value = np.sum(np.logaddexp(0, 10 * excess) / 10 - miss_rates * excess) + PRIOR * np.sum((logs - start) ** 2)
        return value, (miss_rates - expit(10 * excess)) / total @ variances + 2 * PRIOR * (logs - start)

    sizes = np.exp(minimize(loss, start, method="L-BFGS-B", jac=True).x / 2)
    fitted = {name: np.array(row, float) for name, row in model.items()}
    for (name, parts), size, column in zip(terms, sizes, design.T, strict=True):
        if column.any():  # else no scan has this cause
            fitted[name][parts] = float(f"{size:.2g}")
    return {name: Systematic(*row.tolist()) for name, row in fitted.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    for estimator, observations in observations_in(parser.parse_args().folder).items():
        if not estimator.error_model:
            continue
        print(f"{estimator.name}, from {len(observations)} observations:")
        for name, systematic in fit_model(estimator.error_model, observations).items():
            given = ", ".join(f"{part}={size}" for part, size in systematic._asdict().items() if size)
            print(f'    "{name}": Systematic({given}),')


if __name__ == "__main__":
    main()
