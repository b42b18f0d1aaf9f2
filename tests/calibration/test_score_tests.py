"""Faults that are hard to see, pulls that are no faults, and how the estimators' findings are weighed."""

import numpy as np
import pytest
from samples import sample_of
from small_scans import jitter, small_scan

from geograd.calibration.assessment.score_tests import ScoreTest, Witness
from geograd.calibration.assessment.suspects import suspects_of
from geograd.calibration.assessment.unfreed import _credible_motion, _simplest
from geograd.calibration.joint.estimator import Joint
from geograd.calibration.request import Request
from geograd.numerics.effect import Effect
from geograd.simulation import made_part, with_noise
from geograd.simulation.acquisition import in_realistic_beam

pytestmark = pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")


def scan_of(part, shape, seed=0, **options):
    scan = small_scan(shape, **options)
    rng = np.random.default_rng(seed)
    scan.phantom = made_part(part, 0.36 * shape[2], seed=rng)
    scan.stack = with_noise(in_realistic_beam(scan.phantom.scan(scan.actual), rng), rng, 1e4)
    return scan


def jitter_seen_by_a_volume(scan):
    sample = sample_of(scan, ["cor"])
    request = Request.check(scan.stack, scan.nominal, scan.grid, None, free=["cor"], effort=1)
    suspect = suspects_of(request, True, ["angle"])[-1]
    gradients = Joint(2, None).gradients_at(sample, sample.unknowns.zeros())
    return Witness(gradients, sample.unknowns, suspect.unknowns).test(suspect).motion


def test_the_size_of_a_jitter_is_measured():
    scan = small_scan((80, 1, 64), angle=jitter(0.06))
    assert jitter_seen_by_a_volume(scan) == pytest.approx(scan.error(scan.geometry[0]), rel=0.35)


def test_a_slow_wave_is_not_taken_for_jitter():
    scan = small_scan((80, 1, 64), angle=0.085 * np.sin(np.linspace(0, 6 * np.pi, 80)))
    assert scan.error(scan.geometry[0]) > 0.4
    assert jitter_seen_by_a_volume(scan) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("object_rotation", jitter(0.033, 0.033, 0.033)), ("angle", jitter(0.06))])
def test_half_a_pixel_of_jitter_is_named_on_a_part_that_is_nearly_round(name, value):
    scan = scan_of("impeller", (80, 52, 64), cone=False, turns=0.5, cor=2, **{name: value})
    result = scan.calibrate(free=["cor"], effort=0.25)
    assert 0.5 < scan.error(result.proj_geom) < 0.7
    assert [warning.code for warning in result.warnings] == ["unfreed-parameter"]
    assert f'"{name}"' in result.warnings[0]


@pytest.mark.slow
def test_the_views_that_graze_a_scaffolds_struts_raise_no_alarm():
    scan = scan_of("scaffold", (80, 52, 64), cone=False, turns=0.5, cor=2)
    assert scan.calibrate(effort=0.25).warnings == ()


def test_a_roll_that_a_volume_of_few_rows_cannot_feel_is_named():
    result = small_scan((120, 12, 96), cor=1, detector_roll=0.035).calibrate(free="cor", effort=0.25)
    assert not result.reliable
    assert '"detector_roll"' in result.warnings[0]


def finding(motion, z_score, bias, can_refute=False):
    return ScoreTest(Effect(motion**2, motion**2 / z_score), motion / 3, motion**2, bias, 0, can_refute, 1)


def test_an_estimator_can_rule_out_what_one_other_sees_but_not_what_two_do():
    nothing = finding(0.01, 1, 0.1, can_refute=True)
    assert _credible_motion((finding(0.6, 6, 0.2),)) == pytest.approx(0.6)
    assert _credible_motion((finding(0.6, 6, 0.2), nothing)) == 0
    assert _credible_motion((finding(0.6, 6, 0.2), finding(0.5, 6, 0.2), nothing)) == pytest.approx(0.5)


def test_a_small_fault_does_not_stand_for_a_large_one_by_the_word_of_an_estimator_that_sees_neither():
    drift, tumbling = (finding(0.13, 6, 0), finding(0.04, 4, 1.2)), (finding(0.73, 6, 0), finding(0.02, 1, 1.2))
    named = _simplest(["angle", "object_rotation"], [drift, tumbling])
    assert (named.suspect, named.is_harmful) == ("object_rotation", True)
