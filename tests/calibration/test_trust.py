"""What a result says of itself: its verdict, the faults that it names, and what it leaves alone."""

import pickle
import warnings

import numpy as np
import pytest
from grain_scans import grain_scan
from small_scans import jitter, small_scan
from subsets import subset_of

from geograd import CalibrationWarning
from geograd.adapters import astra
from geograd.calibration.checks import misreadings
from geograd.calibration.joint.prediction import predict
from geograd.simulation import made_part
from geograd.simulation.acquisition import in_realistic_beam

pytestmark = pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")
QUICK = {"effort": 0.2}


def codes(result):
    return [warning.code for warning in result.warnings]


HALF_TURN = {"shape": (45, 10, 48), "cone": False, "turns": 0.5}


def test_dead_columns_are_masked_and_named_and_do_not_spoil_the_result():
    scan = small_scan(cor=2, **HALF_TURN)
    scan.stack[:, :, 17:20] = 0
    result = scan.calibrate(**QUICK)
    assert codes(result) == ["dead-lines"]
    assert result.warnings[0].endswith("17, 18, 19.")
    assert result.reliable
    assert result.values["cor"] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("name", "value"), [("detector_roll", 0.04), ("detector_shift", jitter(0.6, 0.6)), ("angle", jitter(0.04))]
)
def test_a_fault_that_is_not_free_is_named(name, value):
    result = grain_scan((80, 32, 64), box=(0.9, 0.9, 0.3), cor=3, **{name: value}).calibrate(free="cor", effort=0.5)
    assert codes(result) == ["unfreed-parameter"]
    assert f'Add "{name}" to `free`' in result.warnings[0]


@pytest.mark.slow
def test_a_roll_that_hides_behind_per_view_shifts_is_named():
    scan = small_scan((60, 40, 48), False, 0.5, detector_shift=jitter(1, 1), detector_roll=0.06)
    result = scan.calibrate(free="detector_shift", effort=0.5)
    assert codes(result) in (["unfreed-parameter"], ["could-be-sharper"])  # it leaves a third of a pixel
    assert 'Add "detector_roll" to `free`' in result.warnings[0]


@pytest.mark.slow
def test_a_roll_is_named_in_too_few_rows_for_sharpness_to_show_it():
    truth = {"cor": 2, "detector_shift": jitter(1.4, 1.4), "detector_roll": -0.09}
    result = small_scan((80, 8, 64), turns=0.6, **truth).calibrate(free=["cor", "detector_shift"])
    assert any('Add "detector_roll" to `free`' in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "cone", "turns"), [((60, 1, 48), True, 1), ((90, 1, 96), False, 0.5)])
def test_a_sinograms_jitter_does_not_hide_behind_the_misfit_that_it_makes(shape, cone, turns):
    scan = small_scan(shape, cone, turns, seed=2, cor=0.5, detector_shift=jitter(0.8 * (1 + cone), 0))
    with pytest.warns(CalibrationWarning, match="Freeing detector_shift"):
        assert not scan.calibrate(free=["cor"], effort=0.1).reliable


@pytest.mark.slow
def test_cor_beside_per_view_shifts_is_not_called_undetermined():
    scan = small_scan((60, 20, 40), False, 0.5, cor=2, detector_shift=jitter(1, 1))
    result = scan.calibrate(**QUICK)
    assert result.reliable
    assert scan.error(result.proj_geom) < 0.1


@pytest.mark.slow
def test_object_shifts_do_not_drift_along_a_cone_beam():
    scan = small_scan((40, 24, 32), object_shift=jitter(0.7, 0.7, 0.7))
    found = scan.calibrate(effort=0.5).values["object_shift"] - scan.truth["object_shift"]
    beam = scan.nominal.beam / np.linalg.norm(scan.nominal.beam, axis=1, keepdims=True)
    assert abs(np.sum(found * beam, axis=1).mean()) < 0.1


@pytest.mark.slow
def test_auto_frees_what_is_off_and_nothing_else():
    scan = grain_scan((80, 32, 64), box=(0.9, 0.9, 0.3), cor=3, detector_shift=jitter(0.8, 0.8))
    result = scan.calibrate(free="auto")
    assert list(result.values) == ["cor", "detector_roll", "detector_shift"]
    assert scan.error(result.proj_geom) < 0.25


def test_auto_leaves_an_aligned_scan_alone():
    scan = small_scan((40, 20, 32), cor=0)
    result = scan.calibrate(free="auto", **QUICK)
    assert list(result.values) == ["cor", "detector_roll"]
    assert scan.error(result.proj_geom) < 0.02


@pytest.mark.parametrize("options", [{"free": ["auto", "cor"]}, {"free": "auto", "smooth": 3}])
def test_auto_stands_alone(options):
    with pytest.raises(ValueError, match="stands alone"):
        small_scan(cor=0).calibrate(**options)


def test_a_roll_that_a_few_noisy_rows_cannot_show_stays_at_its_start():
    scan = small_scan((90, 6, 64), False, body=(0.36, 0.3, 3), inclusions=6, photons=20, cor=3, detector_roll=0)
    result = scan.calibrate()
    assert result.values["detector_roll"] == 0
    assert result.unchanged == ("detector_roll",)
    assert "Kept at the start" in str(result)
    assert result.values["cor"] == pytest.approx(3, abs=0.3)


def test_the_verdict_is_printed_and_stored_and_codes_survive(tmp_path):
    scan = grain_scan((80, 16, 64), box=(0.9, 0.9, 0.2), cor=6)
    scan.stack[3, 3, 3] = np.inf
    with warnings.catch_warnings(record=True, action="always", category=CalibrationWarning) as caught:
        result = scan.calibrate(effort=0.5)
    assert [each.message.code for each in caught] == ["infinite-pixels"]
    assert result.verdict.start_share < 0.6 > result.verdict.decoy_share
    assert result.verdict.start_lead > 4 < result.verdict.decoy_lead
    assert str(result).startswith("Reliable.")
    assert str(result.verdict) in str(result)
    result.save(tmp_path / "saved.json")
    for copy in (astra.load(tmp_path / "saved.json"), pickle.loads(pickle.dumps(result))):
        assert (codes(copy), copy.verdict, copy.reliable) == (["infinite-pixels"], result.verdict, True)


def test_a_shift_that_is_vague_along_the_beam_but_plain_across_it_is_kept():
    scan = small_scan((60, 1, 48), cone=False, object_shift=np.outer(np.arange(60) > 25, [0.8, -0.8, 0]))
    result = scan.calibrate(**QUICK)
    assert scan.error(scan.geometry[0]) > 0.25
    assert scan.error(result.proj_geom) < 0.05


@pytest.mark.slow
def test_the_lean_of_a_wide_part_without_detail_is_named():
    scan = small_scan((96, 160, 256), cor=5, axis_tilt=0.025)
    scan.phantom = made_part("flange", 95)
    scan.stack = in_realistic_beam(scan.phantom.scan(scan.actual, rays_across=1), np.random.default_rng(0))
    result = scan.calibrate(free=["cor", "detector_roll"])
    assert scan.error(result.proj_geom) > 0.5
    assert codes(result) == ["unfreed-parameter"]
    assert '"axis_tilt"' in result.warnings[0]


@pytest.mark.slow
def test_tracks_along_an_outline_do_not_draw_free_angles_together():
    scan = small_scan((80, 52, 64), False, 0.5, detector_shift=jitter(1, 1), angle=jitter(0.02))
    scan.phantom = made_part("flange", 23)
    scan.stack = scan.phantom.scan(scan.actual)
    assert scan.error(scan.calibrate(effort=0.25).proj_geom) < 0.2


@pytest.mark.slow
def test_free_angles_do_not_wander_while_the_object_is_still_a_blur():
    scan = small_scan((80, 24, 64), detector_shift=jitter(2, 2), angle=jitter(0.02))
    scan.phantom = made_part("impeller", 23, seed=2)
    scan.stack = in_realistic_beam(scan.phantom.scan(scan.actual), np.random.default_rng(0))
    assert np.ptp(scan.calibrate(effort=0.25).values["angle"] - scan.truth["angle"].ravel()) < 0.1


@pytest.mark.slow
def test_angles_that_a_volume_of_few_views_takes_up_are_named():
    scan = small_scan((120, 64, 320), cor=5, angle=jitter(0.016))
    scan.phantom = made_part("impeller", 115)
    scan.stack = in_realistic_beam(scan.phantom.scan(scan.actual, rays_across=1), np.random.default_rng(0))
    result = scan.calibrate(free=["cor"])
    assert scan.error(result.proj_geom) > 0.5
    assert codes(result) == ["unfreed-parameter"]


def test_noise_is_no_reason_to_prefer_another_arc():
    scan = small_scan((120, 24, 96), cor=3, photons=4, body=(0.36, 0.34, 2))
    assert "wrong-arc" not in codes(scan.calibrate(**QUICK))


@pytest.mark.parametrize(("turns", "closes"), [(1, True), (0.5, False)])
def test_a_scan_that_ends_where_it_began_is_never_taken_for_a_half_turn(turns, closes):
    """Emission is no line integral, and a volume would predict it better under half the arc."""
    scan = small_scan((90, 1, 64), cone=False, turns=turns, photons=300, cor=1.5)
    scan.nominal = small_scan((90, 1, 64), cone=False).nominal
    assert misreadings._closes(subset_of(scan)) == closes


def test_no_held_out_view_has_a_negative_error_whatever_the_beams_hardening():
    scan = small_scan((90, 1, 48), cor=0)
    scan.stack = scan.stack - 0.1 * scan.stack**2 / scan.stack.max()
    subset = subset_of(scan)
    assert predict(subset, subset.unknowns.zeros()).errors.min() > 0


@pytest.mark.slow
def test_shifts_that_are_faint_in_each_pixel_but_plain_in_a_view_are_kept():
    scan = small_scan((60, 36, 40), False, 0.5, body=(0.3, 0.3, 0.33), photons=15, detector_shift=jitter(1, 1))
    result = scan.calibrate(effort=0.25)
    assert result.unchanged == ()
    assert scan.error(result.proj_geom) < 0.3


@pytest.mark.slow
def test_noise_in_the_volume_of_a_plain_rod_does_not_pass_for_detail():
    truth = {"detector_shift": jitter(1, 1), "angle": jitter(0.03)}
    scan = small_scan((60, 24, 48), False, body=(0.3, 0.3, 90), inclusions=0, photons=1000, **truth)
    (undetermined,) = (warning for warning in scan.calibrate(effort=0.25).warnings if warning.code == "undetermined")
    assert "angle" in undetermined
