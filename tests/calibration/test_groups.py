"""Several scans of one object, calibrated as one."""

from dataclasses import replace

import numpy as np
import pytest
from joined_scans import joined_scan
from small_scans import small_scan

from geograd.adapters import astra, tigre
from geograd.calibration.parameters.groups import Groups
from geograd.calibration.request import Request
from geograd.numerics.standard_errors import draws
from geograd.results.imaging import _enough
from geograd.simulation import made_part, with_noise

pytestmark = pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")
TWO = [(0, 0, 0), (1.5, -1, 0.8)]
THREE = [(0.5, 1, -0.6), (0, 0, 0), (-1.5, 2, 0.8)]


def codes(result):
    return [warning.code for warning in result.warnings]


def request_for(scan, free, **options):
    return Request.check(scan.stack, scan.nominal, scan.grid, None, free=free, effort=1, **options)


@pytest.fixture(scope="module")
def stack():
    return joined_scan(cor=1.3, object_shift=TWO)


def test_a_stack_gets_one_shift_for_each_scan(stack, tmp_path):
    scan, labels = stack
    result = scan.calibrate(groups=np.array(["low", "high"])[labels])
    assert (scan.error(result.proj_geom) < 0.05, result.reliable, result.method) == (True, True, "overlaps")
    shifts = result.values["object_shift"]
    np.testing.assert_allclose(shifts[labels == 1] - shifts[labels == 0], np.tile(TWO[1], (40, 1)), atol=0.06)
    assert np.ptp(shifts[labels == 0], axis=0).max() == 0
    assert result.values["cor"] == pytest.approx(1.3, abs=0.03)
    result.save(tmp_path / "joined.json")
    assert str(astra.load(tmp_path / "joined.json")) == str(result)
    assert "RMS" not in str(result)


LAYOUTS = {
    "three cones": {"heights": (-14, 0, 14), "object_shift": THREE, "cor": [2, -3, 0.5]},
    "half turns": {"cone": False, "turns": 0.5, "object_shift": TWO, "cor": [2, -1]},
    "far off": {"shape": (60, 36, 48), "heights": (-9, 9), "object_shift": [(0, 0, 0), (5, -4, 4)], "cor": [4, -4]},
    "opposite offsets": {"heights": (0, 0), "offsets": (8, -8), "object_shift": TWO, "cor": [1, -1]},
    "one slice twice": {
        "heights": (0, 0),
        "shape": (60, 1, 48),
        "object_shift": [(0, 0, 0), (2, -1, 0)],
        "cor": [1, -1],
    },
    "turned": {"object_shift": TWO, "angle": [0, 0.05], "cor": [1, 1]},
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts(layout):
    scan, labels = joined_scan(**LAYOUTS[layout])
    result = scan.calibrate(groups=dict.fromkeys(scan.truth, labels))
    assert (scan.error(result.proj_geom) < 0.06, codes(result)) == (True, [])


@pytest.mark.slow
def test_the_views_of_the_scans_may_be_mixed(stack):
    scan, labels = stack
    order = np.random.default_rng(0).permutation(len(labels))
    mixed = replace(scan, stack=scan.stack[order], nominal=scan.nominal[order], actual=scan.actual[order])
    assert mixed.error(mixed.calibrate(groups="auto").proj_geom) < 0.05


@pytest.mark.slow
def test_tigre_takes_groups(stack):
    scan, labels = stack
    geo, angles = tigre.from_astra(*scan.geometry)
    result = tigre.calibrate(scan.stack, geo, angles, free=list(scan.truth), groups=labels, progress=False)
    assert scan.error(tigre.to_astra(result.geo, result.angles)[0]) < 0.05


@pytest.mark.slow
def test_auto_finds_the_orbits_and_each_ones_axis():
    scan = joined_scan(cor=[1.5, -1], object_shift=TWO)[0]
    result = scan.calibrate(free="auto")
    assert (scan.error(result.proj_geom) < 0.05, result.reliable) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "free", "advice"),
    [
        ({"cor": 1.3, "object_shift": TWO}, {"free": ["cor", "detector_roll"]}, 'groups={"object_shift": labels}'),
        (
            {"cor": [1.5, -0.5], "object_shift": TWO},
            {"groups": "auto"},
            'groups={"object_shift": labels, "cor": labels}',
        ),
    ],
)
def test_the_advice_knows_of_groups(truth, free, advice):
    result = joined_scan(**truth)[0].calibrate(**free)
    assert codes(result) == ["unfreed-parameter"]
    assert advice in result.warnings[0]


JITTER_OF_THE_LAST = np.random.default_rng(0).normal(size=(180, 2)) * (np.arange(180) >= 120)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("detector_roll", 0.07), ("detector_shift", JITTER_OF_THE_LAST)])
def test_a_fault_of_a_stack_is_named_even_if_only_one_scan_has_it(name, value):
    scan, labels = joined_scan((-14, 0, 14), (60, 24, 64), cor=1.3, object_shift=THREE, **{name: value})
    result = scan.calibrate(free=["cor", "object_shift"], groups=labels)
    assert codes(result) == ["unfreed-parameter"]
    assert f"Freeing {name} " in result.warnings[0]


def test_scans_that_do_not_overlap_are_said_to_and_keep_their_own_axes():
    scan, labels = joined_scan(heights=(-7, 7), shape=(40, 12, 32), cor=[2, -1], object_shift=TWO)
    result = scan.calibrate(groups=dict.fromkeys(scan.truth, labels), effort=0.1)
    assert "too-little-overlap" in codes(result)
    assert (result.reliable, result.remaining_error) == (False, None)
    np.testing.assert_allclose(result.values["cor"][[0, -1]], [2, -1], atol=0.05)


@pytest.mark.slow
def test_a_prism_does_not_show_its_height():
    scan, labels = joined_scan(heights=(-4, 4), shape=(90, 20, 96), cor=1.0, object_shift=[(0, 0, 0), (2, 1, 1.5)])
    rng = np.random.default_rng(0)
    scan.stack = with_noise(made_part("battery", 60, seed=rng).scan(scan.actual), rng, 1e4)
    result = scan.calibrate(groups=labels, effort=0.25)
    assert "too-little-overlap" in codes(result)
    assert "autofocus" not in result.estimates  # which would pile the parts on one another


@pytest.mark.slow
def test_stretches_of_one_turn_are_groups_too():
    labels = np.arange(60) // 20
    scan = small_scan(detector_shift=np.outer(np.array([0, 1.5, -1])[labels], (1, 0)))
    result = scan.calibrate(groups=labels)
    assert scan.error(result.proj_geom) < 0.05
    assert len(np.unique(result.values["detector_shift"])) == 3


def test_what_each_way_of_giving_groups_frees(stack):
    scan, labels = stack

    def values(**options):
        blocks = request_for(scan, ["cor", "angle", "detector_shift.u"], **options).unknowns().blocks
        return [block.spread.shape[1] for block in blocks]

    assert values() == [1, 80, 80]
    assert values(groups=labels) == values(groups="auto") == [1, 2, 2]
    assert values(groups={"cor": labels, "angle": np.arange(80) // 10}) == [2, 8, 80]
    assert values(groups=labels, smooth={"angle": 39}) == [1, 8, 2]


def test_a_value_for_each_scan_goes_into_one_for_each_view(stack):
    narrow = request_for(stack[0], ["cor", "angle"], groups="auto")
    own, wide = narrow.unknowns(), narrow.freeing("angle").freeing("cor", per_scan=True).unknowns()
    parameters = np.random.default_rng(0).normal(size=own.size)
    np.testing.assert_allclose(wide.posed(wide.embedding(own) @ parameters), own.posed(parameters), atol=1e-12)


def test_short_groups_are_not_calibrated_alone(stack):
    groups = Groups.check(np.arange(80) // 10, stack[0].nominal, ["angle"])
    assert (groups.count, groups.circles.tolist()) == (8, stack[1].tolist())


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0, 1], r"groups must be 'auto', or a label for each of the 80 views, but has shape \(2,\)"),
        ("orbits", "groups must be 'auto'"),
        (np.full(80, np.nan), "has NaN"),
        ({"angle": "auto"}, "groups has 'angle', which is not among"),
        ({"cor": None}, r"groups\['cor'\] must be"),
        ([None, 1] * 40, "labels of one kind"),
    ],
)
def test_bad_groups_are_refused(stack, groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        stack[0].calibrate(groups=groups)


def test_auto_groups_need_orbits_that_differ():
    scan = joined_scan(heights=(0, 0), shape=(24, 4, 16), object_shift=TWO)[0]
    with pytest.raises(ValueError, match="groups is 'auto', but the geometry shows only one orbit"):
        scan.calibrate(groups="auto")


def test_a_quick_slice_of_a_stack_has_as_many_views_as_one_of_a_single_scan():
    views = joined_scan(heights=(-8, 0, 8), shape=(500, 4, 8))[0].nominal
    assert len(_enough(np.arange(1500), views)) == 3 * len(_enough(np.arange(500), views[:500])) == 750


def test_fewer_rows_keep_a_covariance():
    root = np.random.default_rng(0).normal(size=(200, 5))
    np.testing.assert_allclose(draws(root).T @ draws(root), root.T @ root)
    wide = np.random.default_rng(1).normal(size=(60, 300))
    assert (len(draws(wide)), np.sum(draws(wide) ** 2)) == (16, pytest.approx(np.sum(wide**2)))


@pytest.mark.slow
def test_a_gpu_places_the_scans_as_the_cpu_does(stack, cupy):
    scan, labels = stack
    on_cpu, on_gpu = (scan.calibrate(groups=labels, effort=0.1, device=device) for device in ("cpu", "cuda"))
    assert (on_gpu.device, on_gpu.method) == ("cuda", "overlaps")
    np.testing.assert_allclose(on_gpu.values["object_shift"], on_cpu.values["object_shift"], atol=0.005)
