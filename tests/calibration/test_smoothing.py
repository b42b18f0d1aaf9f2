"""`smooth="auto"`."""

from types import SimpleNamespace

import numpy as np
import pytest
from small_scans import small_scan
from subsets import subset_of

from geograd.calibration.estimate import Estimate
from geograd.calibration.smoothing import best_curve
from geograd.numerics.standard_errors import independent

COURSE = np.linspace(0, 1, 200)
DRIFT = 4 * np.exp(-2.5 * COURSE)
NOISE = 0.3


@pytest.fixture(scope="module")
def subset():
    return subset_of(small_scan((200, 4, 24), cone=False, inclusions=1), ["detector_shift"])


def smoothed(subset, across, along, seed):
    """Of an answer with those true shifts and white noise."""
    unknowns = subset.unknowns
    truth = np.r_[across, along, np.zeros(unknowns.size - 400)]
    sizes = NOISE * unknowns.is_per_view
    answer = Estimate(subset, truth + np.random.default_rng(seed).normal(0, sizes), independent(sizes))
    curve = best_curve(answer, unknowns.blocks)
    gain = curve.estimate.distance(truth) / answer.distance(truth)
    return SimpleNamespace(gain=gain, slips=curve.slips, truth=truth, estimate=curve.estimate)


@pytest.mark.parametrize("seed", range(2))
def test_a_slow_drift_is_freed_of_most_noise_and_keeps_an_honest_error(subset, seed):
    found = smoothed(subset, DRIFT, -DRIFT, seed)
    assert found.gain < 0.35
    assert not found.slips
    assert found.estimate.distance(found.truth) < 2 * found.estimate.error


def test_a_slip_is_placed_and_stays_sharp(subset):
    found = smoothed(subset, DRIFT + 2 * (COURSE > 0.6), -DRIFT - (COURSE > 0.6), 0)
    assert found.slips == (120,)
    assert found.gain < 0.4


def test_a_true_jitter_is_kept_beside_a_smooth_component(subset, rng):
    found = smoothed(subset, rng.normal(0, 2, 200), DRIFT, 0)
    misses = found.estimate.parameters - found.truth
    assert np.std(misses[:200]) < 1.2 * NOISE
    assert np.std(misses[200:400]) < 0.4 * NOISE
    assert not found.slips


@pytest.mark.slow
def test_a_calibration_gains_from_it_and_names_the_slip():
    course = np.linspace(0, 1, 120)
    shifts = np.outer(3 * course**2 + 3 * (course > 0.5), (1, 0))
    scan = small_scan((120, 1, 48), False, 0.5, detector_shift=shifts, photons=300)
    rough, smooth = (scan.calibrate(smooth=length, effort=0.3) for length in (None, "auto"))
    assert scan.error(smooth.proj_geom) < 0.7 * scan.error(rough.proj_geom)
    assert ["between views 59 and 60" in each for each in smooth.warnings if each.code == "slip"] == [True]


def test_another_word_is_refused():
    with pytest.raises(ValueError, match="smooth must be a number of views or 'auto', not 'yes'"):
        small_scan(angle=0).calibrate(smooth="yes")
