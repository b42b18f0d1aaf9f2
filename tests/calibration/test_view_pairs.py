"""Per-view shifts in a cone beam, from the consistency of pairs of views."""

import numpy as np
import pytest
from small_scans import jitter, part_scan, small_scan
from subsets import error, subset_of

from geograd.calibration import subset as subsets
from geograd.calibration.consistency.view_pairs.pairs_estimator import ViewPairs


def drift(*sizes):
    return lambda rng, count: np.outer(0.6 - np.exp(-2.5 * np.linspace(0, 1, count)), sizes)


def fit_of(scan):
    subset = subset_of(scan)
    return ViewPairs().fit(subset, subset.unknowns.zeros(), None)


def assert_found(scan, limit):
    fit = fit_of(scan)
    assert error(scan, fit.subset, fit.subset.unknowns.zeros()) > 3 * limit
    assert fit.assumption_holds
    assert error(scan, fit.subset, fit.parameters) < min(limit, 3 * fit.estimate.error)


def test_a_fan_beam_has_only_conjugate_rays():
    assert_found(small_scan((200, 1, 96), detector_shift=jitter(2, 0)), 0.2)


def test_a_jitter_is_found_in_both_directions():
    assert_found(small_scan((100, 40, 64), detector_shift=jitter(1.5, 1.5)), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [{"detector_shift": drift(6, 8)}, {"source_shift": drift(6, -8, 0)}])
def test_the_drift_of_a_machined_part_in_a_hardening_beam(truth):
    assert_found(part_scan("flange", (160, 64, 128), **truth), 0.2)


@pytest.mark.slow
def test_the_axis_may_lie_along_the_rows():
    scan = small_scan((100, 40, 64), detector_shift=jitter(1.5, 1.5))
    scan.stack = scan.stack.swapaxes(1, 2).copy()
    scan.nominal, scan.actual = scan.nominal.transposed(), scan.actual.transposed()
    assert_found(scan, 0.2)


@pytest.mark.slow
def test_a_scan_that_is_kept_binned_is_read_again_at_full_resolution(monkeypatch):
    monkeypatch.setattr(subsets, "_KEPT_PIXELS", 2e5)
    scan = small_scan((120, 72, 128), detector_shift=jitter(2, 2))
    fit = fit_of(scan)
    assert fit.subset.radiographs.images.binning > fit.causes["pixel"] == 1
    assert error(scan, fit.subset, fit.parameters) < 0.15


def test_noise_gives_no_fit(rng):
    scan = small_scan((60, 1, 64), detector_shift=jitter(1, 0))
    scan.stack = rng.normal(size=scan.stack.shape).astype("f4")
    assert fit_of(scan) is None


@pytest.mark.parametrize("options", [{"turns": 0.6}, {"cone": False}, {"angle": jitter(0.01)}])
def test_it_needs_a_cone_beams_full_turn_with_known_angles(options):
    assert fit_of(small_scan(detector_shift=jitter(1, 0), **options)) is None
