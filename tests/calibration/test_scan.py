"""Small versions of the hard cases. Those that take `device` also run on the CUDA path."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pytest
from pace import slow_except
from small_scans import SLICE, STACK, jitter, small_scan

from geograd import CalibrationWarning, Parameterization
from geograd.adapters import astra
from geograd.adapters.astra.conventions import to_rows
from geograd.calibration import subset
from geograd.geometry.misalignments import KINDS
from geograd.simulation import circular_scan, misaligned

TOLERATE_WARNINGS = pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")


@pytest.fixture(autouse=True)
def _no_false_alarms(request):
    if not request.node.get_closest_marker("filterwarnings"):
        warnings.simplefilter("error", CalibrationWarning)


def helix(views):
    return misaligned(views, object_shift=np.outer(np.linspace(-3, 3, len(views)), [0, 0, 1]))


def on_its_side(views):
    return views.transposed()


def about_y(views):
    return views.with_vectors(views.vectors[..., [1, 2, 0]])


# Each with the error, in pixels, that it must stay below.
IN_A_PLANE = {
    "axis a quarter off": ({"cor": 12, "body": (0.22, 0.2, 0.2)}, 0.02),
    "half turn, truncated": ({"cor": 5, "cone": False, "turns": 0.5, "body": (0.7, 0.6, 0.3), "inclusions": 80}, 0.15),
    "short scan": ({"cor": 3, "turns": 0.58}, 0.05),
    "half fan": ({"cor": 2, "start": lambda v: misaligned(v, detector_offset=[30, 0]), "body": (0.6, 0.55, 0.3)}, 0.05),
    "limited angle": ({"detector_shift": jitter(1, 0), "cone": False, "turns": 0.35}, 0.1),
    "large vibration": (
        {"detector_shift": jitter(5, 0), "cone": False, "turns": 0.5, "body": (0.2, 0.15, 0.2), "inclusions": 6},
        0.05,
    ),
}
IN_SPACE = {
    "jitter": ({"angle": jitter(0.03), "detector_shift": jitter(1, 1)}, 0.05),
    "source": ({"source_shift": jitter(1, 1, 1)}, 0.05),
    "motion": ({"object_shift": jitter(0.4, 0.4, 0.4), "object_rotation": jitter(0.02, 0.02, 0.02)}, 0.1),
    "helical": ({"detector_shift": jitter(1, 1), "turns": 1.9, "start": helix}, 0.05),
    "laminography": (
        {
            "detector_shift": jitter(0.5, 0.5),
            "cone": False,
            "start": lambda v: misaligned(v, axis_tilt=0.5),
            "body": (0.35, 0.3, 0.1),
        },
        0.05,
    ),
    "truncated": ({"cor": 2, "detector_roll": 0.02, "body": (0.8, 0.7, 0.8), "inclusions": 100}, 0.15),
    "axis along the rows": ({"cor": 2, "detector_roll": 0.02, "start": on_its_side}, 0.03),
    "axis along y": ({"cor": 2, "detector_roll": 0.02, "start": about_y, "body": (0.3, 0.25, 0.33)}, 0.03),
    "curved": ({"cor": 2, "detector_roll": 0.02, "start": lambda v: replace(v, radius=np.full(len(v), 80.0))}, 0.03),
    "six rows": ({"shape": (60, 6, 48), "cor": 2, "detector_roll": 0.02}, 0.05),
    "one row": ({"shape": (60, 2, 48), "cor": 2}, 0.02),
}


@pytest.mark.parametrize("case", slow_except(IN_A_PLANE, "half fan"))
def test_hard_scans_in_a_plane(case, device):
    options, limit = IN_A_PLANE[case]
    scan = small_scan(**options)
    assert scan.error(scan.calibrate(device=device, effort=0.01).proj_geom) < limit


@TOLERATE_WARNINGS  # so few pixels leave some components of a pose open
@pytest.mark.parametrize("case", slow_except(IN_SPACE, "truncated"))
def test_hard_scans_in_space(case):
    options, limit = IN_SPACE[case]
    scan = small_scan(**{"shape": STACK} | options)
    assert scan.error(scan.geometry[0]) > 4 * limit
    assert scan.error(scan.calibrate(effort=0.5).proj_geom) < limit


def test_per_view_shifts_in_space(device):
    scan = small_scan((16, 10, 14), detector_shift=jitter(1, 1))
    assert scan.error(scan.calibrate(device=device, basis="linear").proj_geom) < 0.1


@TOLERATE_WARNINGS
@pytest.mark.parametrize("name", KINDS)
def test_each_parameter_is_recovered_against_a_known_volume(name):
    kind, rng = KINDS[name], np.random.default_rng(0)
    size = 0.15 if kind.is_angle else 12 if name == "source_detector_distance" else 1.5
    truth = size * rng.uniform(0.5, 1, (6 if kind.per_view else 1, len(kind.components)))
    scan = small_scan((6, 32, 32), body=(0.33, 0.25, 0.3), **{name: truth})
    result = scan.calibrate(volume=3 * scan.volume)
    assert np.shape(result.values[name]) == np.shape(result.errors[name]) == truth.squeeze().shape
    assert scan.error(result.proj_geom) < 0.06
    assert np.median(np.abs(result.values[name] / truth.squeeze() - 1)) < 0.25
    np.testing.assert_allclose(result.volume, 3 * scan.volume)


@pytest.mark.parametrize(
    ("values", "point", "column", "row"),
    [
        ({"cor": 1}, (0, 0, 0), 1, 0),
        ({"detector_offset": [2, 4]}, (0, 0, 0), -1, -2),
        ({"detector_shift": [2, 4]}, (0, 0, 0), -1, -2),
        ({"detector_roll": np.pi / 2}, (1, 0, 0), 0, -1),
        ({"source_shift": [2, 4, 0]}, (0, 0, 0), -1, -2),
        ({"source_detector_distance": 96}, (1, 0, 1), 2, 2),
        ({"angle": np.pi / 2}, (0, 1, 0), 1, 0),
        ({"object_shift": [1, 0, 2]}, (0, 0, 0), 1, 2),
        ({"object_rotation": [0, 0, np.pi / 2]}, (0, 1, 0), -1, 0),
        ({"axis_tilt": np.pi / 2}, (0, 1, 0), 0, 1),
        ({"detector_pitch": np.pi / 3}, (0, 0, 1e-3), 0, 2e-3),
        ({"detector_yaw": np.pi / 3}, (1e-3, 0, 0), 2e-3, 0),
    ],
)
def test_signs_and_pivots_are_as_documented(values, point, column, row):
    """In the first view the beam runs along +y, columns along +x and rows along +z, at a magnification of two."""
    moved = misaligned(small_scan((8, 8, 16)).nominal, **values)
    np.testing.assert_allclose(moved.locate(np.array([point], float))[0, 0], (column, row), atol=1e-6)


@pytest.mark.slow
def test_dirty_data_in_any_unit(rng, device):
    scan = small_scan((60, 1, 64), cor=3, photons=1e4)
    dirty = scan.stack - 0.1 * scan.stack**2 + rng.normal(0.5, 0.03, (60, 1, 1)) + rng.normal(0, 0.005, 64)
    dirty[:, :, 40], dirty[11, :, 20] = 6, 9
    scan.stack = -1e-7 * dirty
    scan.nominal, scan.actual = (views.with_vectors(views.vectors * 1e-9) for views in (scan.nominal, scan.actual))
    assert scan.calibrate(device=device, effort=0.02).values["cor"] == pytest.approx(3e-9, abs=0.05e-9)


def test_blank_corrupt_and_infinite_views_are_left_out_by_name(rng):
    scan = small_scan(cor=2, detector_shift=jitter(1, 0))
    scan.stack[0], scan.stack[7], scan.stack[30] = 0, rng.normal(0, 1e4, 48), np.inf
    with pytest.warns(CalibrationWarning) as caught:
        result = scan.calibrate(effort=0.02)
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert "48 infinite pixels" in result.warnings[0]
    assert result.warnings[1].endswith("0, 7, 30.")
    kept = np.setdiff1d(range(60), [0, 7, 30])
    scan.actual = scan.actual[kept]
    assert scan.error(result.proj_geom | {"Vectors": result.proj_geom["Vectors"][kept]}) < 0.05
    assert result.errors["detector_shift"][7] > 10 * result.errors["detector_shift"][8]


def test_masked_pixels_may_hold_anything(device):
    scan = small_scan(cor=2)
    scan.stack[10:40, :, 12:22] = np.nan
    with pytest.raises(ValueError, match="contains NaN, first in view 10"):
        scan.calibrate()
    result = scan.calibrate(weights=np.isfinite(scan.projections), device=device, effort=0.02)
    assert result.values["cor"] == pytest.approx(2, abs=0.03)
    assert np.isfinite(result.volume).all()


def test_a_scan_too_large_to_keep_is_binned_on_reading(monkeypatch):
    monkeypatch.setattr(subset, "_KEPT_PIXELS", 3000)
    scan = small_scan((60, 1, 131), cor=4.3)
    result = scan.calibrate()
    assert result._record.imaging.subset.radiographs.images.values.shape == (60, 1, 43)
    assert result.values["cor"] == pytest.approx(4.3, abs=0.05)
    assert np.corrcoef(result.volume.ravel(), scan.volume.ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_smoothing_beats_noise():
    scan = small_scan(detector_shift=np.outer(np.sin(np.arange(60) / 3), [2, 0]), photons=100)
    rough, smooth = (
        scan.error(scan.calibrate(smooth=length, effort=0.02).proj_geom) for length in (None, {"detector_shift": 5})
    )
    assert smooth < 0.7 * rough


@pytest.mark.parametrize("per_view", slow_except([False, True], False))
def test_a_users_own_parameters_combine_with_ours(rng, per_view):
    pattern = np.eye(60) if per_view else np.sin(np.outer(np.arange(60), [0.5, 1.1]))
    truth = 1e-6 * rng.normal(size=pattern.shape[1])
    scan = small_scan(cor=2, detector_shift=np.outer(1e6 * pattern @ truth, [1, 0]))

    def wobble(amounts):
        return to_rows(scan.nominal.with_images_shifted(np.outer(1e6 * pattern @ amounts, [-0.5, 0])).vectors, 2)

    result = scan.calibrate(free=["cor", Parameterization("wobble", wobble, 0 * truth, "km")], effort=0.02)
    assert scan.error(result.proj_geom) < 0.03
    assert np.median(np.abs(result.values["wobble"] - truth)) < (3e-7 if per_view else 3e-8)
    assert " km" in result.summary()


@pytest.mark.parametrize("basis", ["voxel", "linear"])
def test_other_bases(basis):
    scan = small_scan(cone=False, turns=0.46, cor=2)  # too short for the mirrored ends to answer alone
    own, usual = (scan.calibrate(basis=each, effort=0.1).estimates["joint fit"] for each in (basis, "quadratic"))
    assert own.values["cor"] == pytest.approx(2, abs=0.05)
    assert own.values["cor"] != usual.values["cor"]


def test_the_result_explains_itself_and_repeats_and_leaves_the_input_alone(capsys, monkeypatch):
    monkeypatch.setenv("GEOGRAD_THREADS", "2")
    scan = small_scan(STACK, cor=1.5, detector_roll=0.02)
    given = scan.projections.copy(), *scan.geometry
    before = copy.deepcopy(given)
    result, again = (
        astra.calibrate(*given, free=["cor", "detector_roll"], progress=False, device="cpu") for _ in range(2)
    )
    np.testing.assert_equal(given, before)
    np.testing.assert_equal((result.proj_geom, result.errors), (again.proj_geom, again.errors))
    assert capsys.readouterr() == ("", "")
    assert result.units == {"cor": "length", "detector_roll": "rad"}
    for name, value in scan.truth.items():
        assert abs(result.values[name] - value) < 4 * result.errors[name] < 0.25 * value
    assert result.residual_after == result.loss_history[-1] < 0.1 * result.residual_before
    assert "axis at column  15.0" in str(result)
    assert np.abs(result.volume - scan.volume).mean() < 0.02 * scan.volume.max()


@pytest.mark.slow
def test_an_aligned_scan_stays_where_it_is():
    scan = small_scan(STACK, angle=0, detector_shift=[0, 0])
    assert np.abs(scan.calibrate(effort=0.5).values["detector_shift"]).max() < 0.2


def test_the_pose_that_moves_least_is_returned():
    scan = small_scan(cone=False, object_shift=jitter(3, 3, 0), body=(0.2, 0.2, 0.2))
    with pytest.warns(CalibrationWarning, match="do not determine object_shift"):  # along the beam
        shifts = scan.calibrate(effort=0.02).values["object_shift"]
    assert np.abs(shifts.mean(axis=0)).max() < 0.2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"free": []}, ValueError, "free is empty"),
        ({"free": "detector_shfit"}, ValueError, "did you mean 'detector_shift'"),
        ({"free": [3]}, TypeError, "free must list names"),
        ({"free": ["detector_roll"]}, ValueError, "leaves the plane"),
        ({"free": ["source_shift"]}, ValueError, "has no source"),
        ({"free": Parameterization("own", lambda _: np.ones((3, 6)), 0)}, ValueError, "function returns has shape"),
        ({"smooth": 5}, ValueError, "smooth applies to"),
        ({"free": ["angle"], "smooth": -1}, ValueError, "smooth must be a positive"),
        ({"weights": np.ones(48)}, ValueError, "weights has shape"),
        ({"weights": -np.ones((1, 48))}, ValueError, "weights must not be negative"),
        ({"volume": np.ones((3, 3))}, ValueError, "volume has shape"),
        ({"volume": np.zeros((48, 48))}, ValueError, "volume is empty"),
        ({"effort": 0}, ValueError, "effort must be"),
        ({"basis": "cubic"}, ValueError, "basis must be"),
        ({"comm": 2}, TypeError, "comm must be"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        small_scan(SLICE, cone=False, cor=1).calibrate(**options)


def test_views_that_do_not_turn_are_an_error():
    with pytest.raises(ValueError, match="all look from the same side"):
        small_scan(turns=0, cor=1).calibrate()


@TOLERATE_WARNINGS
@pytest.mark.slow
def test_a_mask_over_the_axis_leaves_the_rest_usable():
    scan = small_scan(cor=0.8, body=(0.45, 0.42, 0.3))
    weights = np.abs(np.arange(48) - 23.5)[None] > 8
    assert scan.calibrate(weights=weights, effort=0.02).values["cor"] == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("level", [0, 7.5])
def test_an_empty_scan_is_an_error(level):
    scan = small_scan(cor=0)
    scan.stack[...] = level
    with pytest.raises(ValueError, match="no object"):
        scan.calibrate()


def test_work_that_cannot_fit_in_memory_is_refused_before_any_is_read():
    views = circular_scan((4000, 4000, 4000))[0]
    scan = replace(small_scan((4, 8, 8), cor=0), nominal=views, stack=np.broadcast_to(np.float32(np.nan), views.shape))
    with pytest.raises(MemoryError, match=r"effort=1e\+06 needs \d+\.\d GiB"):
        scan.calibrate(effort=1e6)
