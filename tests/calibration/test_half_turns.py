"""The estimators of a parallel beam's half turn."""

import numpy as np
import pytest
from grain_scans import grain_scan
from scipy.ndimage import gaussian_filter1d
from small_scans import jitter, small_scan
from subsets import error, subset_of

from geograd.calibration.consistency.mirrored_ends import MirroredEnds
from geograd.calibration.consistency.profiles import Profiles
from geograd.calibration.consistency.row_sums import RowSums
from geograd.simulation import circular_scan

HALF_TURN = {"cone": False, "turns": 0.5}


def first_fit(estimator, scan, free=None):
    subset = subset_of(scan, free)
    start = next(iter(estimator.starts(subset, None)), None)
    return start and start.fit


def drift(rng, count):
    return np.outer(0.6 - np.exp(-2.5 * np.linspace(0, 1, count)), (5, 7)) + rng.normal(0, 1, (count, 2))


@pytest.mark.parametrize(("turns", "cor"), [(0.5, 7.3), (0.49, -11.6), (0.7, 3.4), (-0.5, 2.2)])
def test_the_mirrored_ends_give_the_axis_within_their_error(turns, cor):
    scan = small_scan((300, 4, 96), False, turns, body=(0.3, 0.25, 0.25), cor=cor)
    fit = first_fit(MirroredEnds(), scan)
    assert len(fit.subset.chosen) < 300  # so the ends had to be read
    assert fit.assumption_holds
    assert error(scan, fit.subset, fit.parameters) < 3 * fit.estimate.error < 0.3


def test_the_mirrored_ends_give_the_axis_and_roll_of_an_interior():
    scan = grain_scan((200, 24, 96), box=(0.7, 0.7, 0.2), cor=-9.4, detector_roll=0.02)
    fit = first_fit(MirroredEnds(), scan)
    assert error(scan, fit.subset, fit.parameters) < 0.15


def test_the_mirrored_ends_know_that_a_shaking_stage_misleads_them():
    fits = [
        first_fit(MirroredEnds(), small_scan((120, 1, 96), **HALF_TURN, cor=3, detector_shift=jitter(size, 0)), ["cor"])
        for size in (0, 0.7)
    ]
    assert fits[0].estimate.error < 0.1
    assert fits[1].estimate.error > 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("turns", "is_right"), [(0.5, True), (1, False), (0.25, False)])
def test_the_mirrored_ends_show_the_arc_by_the_detail_and_not_by_a_round_outline(turns, is_right):
    scan = small_scan((120, 24, 96), False, turns, body=(0.35, 0.35, 0.35), inclusions=80, cor=3)
    scan.nominal = circular_scan((120, 24, 96), False, np.pi)[0]
    fit = first_fit(MirroredEnds(), scan)
    assert (fit is not None and fit.assumption_holds) == is_right


@pytest.mark.parametrize("options", [{"cone": False, "turns": 0.4}, {"cone": False}, {"cone": True, "turns": 0.5}])
def test_the_mirrored_ends_need_a_parallel_half_turn(options):
    assert first_fit(MirroredEnds(), small_scan(cor=2, **options)) is None


def test_profiles_are_aligned_through_a_drift_of_half_their_length(rng):
    whole = gaussian_filter1d(rng.normal(size=200), 2)
    shifts = np.linspace(60, 92, 50) + rng.normal(0, 2, 50)
    profiles = np.array([np.interp(np.arange(64) + shift, np.arange(200), whole) for shift in shifts])
    assert np.std(Profiles.align(profiles + rng.normal(0, 0.03, profiles.shape)).shifts + shifts) < 0.1
    assert Profiles.align(rng.normal(size=(50, 64))) is None


@pytest.mark.parametrize("height", [0.2, 0.9])
def test_the_rows_sums_follow_a_drifting_sample(height):
    scan = small_scan((40, 48, 64), **HALF_TURN, body=(0.25, 0.2, height), inclusions=80, detector_shift=drift)
    fit = first_fit(RowSums(), scan)
    assert fit.assumption_holds
    assert error(scan, fit.subset, fit.parameters) < 2 * fit.estimate.error < 0.4


def test_the_rows_sums_need_the_whole_width():
    scan = small_scan((40, 32, 48), **HALF_TURN, body=(0.7, 0.6, 0.2), detector_shift=jitter(1, 1))
    assert first_fit(RowSums(), scan) is None
