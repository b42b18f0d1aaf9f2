import copy
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from geometries import example
from hypothesis import given
from hypothesis import strategies as st
from reference import inner, relative_error
from small_scans import STACK, jitter, small_scan

from geograd.adapters import astra, tigre

CASES = {
    case["name"]: case for case in json.loads((Path(__file__).parents[1] / "data/tigre_rays.json").read_text())["cases"]
}
DISPUTED = ["parallel_offDetector", "parallel_rot_euler"]


class UsersGeometry(SimpleNamespace):
    pass


def geometry_of(name, **changes):
    fields = {
        key: np.array(value) if isinstance(value, list) else value for key, value in CASES[name]["geometry"].items()
    }
    return UsersGeometry(**fields | changes), np.array(CASES[name]["angles"])


def distance_to_lines(points, intercepts, directions):
    return np.linalg.norm(np.cross(points - intercepts, directions), axis=-1) / np.linalg.norm(directions, axis=-1)


def assert_same_lines(found, expected, tolerance):
    for t in (0, 1):
        assert distance_to_lines(expected[0] + t * expected[1], *found).max() < tolerance


@pytest.mark.parametrize("name", CASES)
def test_rays_match_tigres_own(name, recwarn):
    case, (rows, cols) = CASES[name], np.transpose(CASES[name]["corners"])
    geo, angles = geometry_of(name)
    if geo.mode == "parallel" and angles.ndim == 2:
        angles = angles[:, 0]  # the rays were recorded with release 3.1, which dropped the other two
    intercepts, directions = (part[:, rows, cols] for part in tigre.to_rays(geo, angles))
    if "source" in case:
        starts, ends = np.array(case["source"])[:, None], intercepts + directions
        assert np.abs(intercepts - starts).max() < case["atol_mm"]
    else:
        ends = intercepts
        assert np.abs(intercepts - directions - case["ray_starts"]).max() < case["atol_mm"]
    assert np.abs(ends - case["pixels"]).max() < case["atol_mm"]
    assert ["projectors disagree" in str(warning.message) for warning in recwarn] == [True] * (name in DISPUTED)


@pytest.mark.parametrize("name", [name for name in CASES if name not in DISPUTED])
def test_a_round_trip_through_astra_keeps_the_rays_and_the_callers_geometry(name):
    geo, angles = geometry_of(name)
    before = copy.deepcopy(vars(geo))
    assert_same_lines(tigre.to_rays(*tigre.from_astra(*tigre.to_astra(geo, angles))), tigre.to_rays(geo, angles), 1e-9)
    np.testing.assert_equal(vars(geo), before)


@given(seed=st.integers(0, 2**32), count=st.integers(1, 5), tilt=st.sampled_from([0.1, 3.0]))
def test_any_cone_pose_survives_the_round_trip(seed, count, tilt):
    rng = np.random.default_rng(seed)
    geo, _ = geometry_of(
        "anisotropic_odd_rows",
        DSO=rng.uniform(80, 120, count),
        DSD=rng.uniform(150, 200, count),
        COR=rng.normal(0, 3, count),
        offOrigin=rng.normal(0, 5, (count, 3)),
        offDetector=rng.normal(0, 5, (count, 2)),
        rotDetector=rng.uniform(-tilt, tilt, (count, 3)),
    )
    angles = rng.uniform(-np.pi, np.pi, (count, 3))
    again, alpha = tigre.from_astra(*tigre.to_astra(geo, angles))
    assert relative_error(tigre.to_rays(again, alpha), np.array(tigre.to_rays(geo, angles))) < 1e-9
    assert alpha.shape == (count,)
    assert again.COR == 0


def test_a_source_on_the_axis_and_a_detector_at_gimbal_lock_survive():
    vectors = np.array([[0, 0, 50, 0, 0, -40, 0, 1, 0, 1, 0, 0], [90, 0, 0, -40, 0, -30, 0, 1, 0, 1, 0, 0]], float)
    proj_geom = {"type": "cone_vec", "DetectorRowCount": 3, "DetectorColCount": 4, "Vectors": vectors}
    found = tigre.to_rays(*tigre.from_astra(proj_geom, {"GridColCount": 4, "GridRowCount": 4, "GridSliceCount": 4}))
    np.testing.assert_allclose(np.swapaxes(found, 1, 2), astra.to_rays(proj_geom), atol=1e-6)


@pytest.mark.parametrize("kind", ["cone", "parallel3d", "fanflat", "parallel"])
def test_both_adapters_give_the_same_projections_of_an_off_centre_volume(rng, kind):
    proj_geom, vol_geom, volume, _ = example(kind, rng)
    geo, angles = tigre.from_astra(proj_geom, vol_geom)
    theirs = volume if volume.ndim == 3 else volume[None, ::-1]
    forward = tigre.project(theirs, geo, angles)
    assert relative_error(forward, tigre.from_astra_projections(astra.project(volume, proj_geom, vol_geom))) < 1e-5
    assert inner(tigre.backproject(forward, geo, angles), theirs) == pytest.approx(inner(forward, forward), rel=1e-5)
    expected = astra.geometry_gradient(theirs, tigre.to_astra_projections(forward), *tigre.to_astra(geo, angles))
    np.testing.assert_allclose(tigre.geometry_gradient(theirs, forward, geo, angles), expected)
    assert all(np.ndim(getattr(geo, name)) < 2 for name in ("offOrigin", "offDetector", "rotDetector"))


def test_a_pitch_that_varies_by_view_becomes_a_distance():
    proj_geom, vol_geom = tigre.to_astra(*geometry_of("combined_shared"))
    proj_geom["Vectors"][1, 6:] *= 1.2
    assert_same_lines(
        np.swapaxes(tigre.to_rays(*tigre.from_astra(proj_geom, vol_geom)), 1, 2), astra.to_rays(proj_geom), 1e-9
    )


@pytest.mark.parametrize(
    ("name", "index", "change", "reason"),
    [
        ("plain", (0, 8), 0.1, "skewed"),
        ("plain", (0, 11), 0.1, "pixels whose shape"),
        ("parallel_plain", (0, 2), 9, "tilted"),
    ],
)
def test_what_tigre_cannot_express_is_refused(name, index, change, reason):
    proj_geom, vol_geom = tigre.to_astra(*geometry_of(name))
    proj_geom["Vectors"][index] += change
    with pytest.raises(ValueError, match=reason):
        tigre.from_astra(proj_geom, vol_geom)


def test_curved_detectors_and_inexpressible_parameters_are_refused(rng):
    with pytest.raises(ValueError, match="curved"):
        tigre.from_astra(*example("cyl_cone_vec", rng)[:2])
    scan = small_scan((8, 8, 8), cone=False)
    with pytest.raises(ValueError, match=r"axis_tilt.*parallel mode cannot"):
        tigre.calibrate(scan.stack, *tigre.from_astra(*scan.geometry), free=["axis_tilt"])
    with pytest.raises(ValueError, match=r"free=.*skewed"):
        tigre.calibrate(scan.stack, *tigre.from_astra(*scan.geometry), free=["detector_roll", "detector_pitch"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"DSD": np.ones(3)}, "geo.DSD has shape"),
        ({"DSO": None}, "geo has no DSO"),
        ({"COR": np.nan}, "geo.COR contains NaN"),
        ({"offDetector": np.ones((3, 2))}, "geo.offDetector has shape"),
        ({"sVoxel": np.ones(3)}, "geo.sVoxel is"),
        ({"mode": "fan"}, "geo.mode"),
    ],
)
def test_a_bad_field_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        tigre.to_rays(*geometry_of("plain", **change))


def test_a_vector_field_is_shared_even_when_it_has_one_entry_per_view():
    geo, angles = geometry_of("offOrigin")
    np.testing.assert_array_equal(tigre.to_rays(geo, angles[:3])[0], tigre.to_rays(geo, angles)[0][:3])


@pytest.mark.parametrize(
    ("cone", "truth"),
    [
        (True, {"cor": 1.5, "detector_roll": 0.02}),
        pytest.param(False, {"cor": 1.5}, marks=pytest.mark.slow),
        pytest.param(False, {"detector_shift": jitter(1, 1), "detector_roll": 0.02}, marks=pytest.mark.slow),
    ],
)
def test_calibration_is_astras_in_the_users_own_class(cone, truth, recwarn):
    scan = small_scan(STACK, cone, **truth)
    plain, angles = tigre.from_astra(*scan.geometry)
    geo = UsersGeometry(**vars(plain), note="mine")
    before = copy.deepcopy(vars(geo))
    result = tigre.calibrate(scan.stack, geo, angles, free=list(truth), progress=False)
    np.testing.assert_equal(vars(geo), before)
    assert type(result.geo) is UsersGeometry
    assert result.geo.note == "mine"
    error = scan.error(tigre.to_astra(result.geo, result.angles)[0])
    assert error < 0.05
    assert error == pytest.approx(scan.error(scan.calibrate().proj_geom), abs=0.005)
    assert np.abs(result.angles - angles).max() < 0.1
    assert (
        np.corrcoef(tigre.fdk(scan.stack, result.geo, result.angles, filter="ram_lak").ravel(), result.volume.ravel())[
            0, 1
        ]
        > 0.98
    )
    if "detector_shift" not in truth:
        assert all(type(getattr(result.geo, name)) is float for name in ("DSO", "DSD", "COR"))
        assert all(getattr(result.geo, name).ndim == 1 for name in ("offOrigin", "offDetector", "rotDetector"))
    assert not recwarn


@pytest.mark.parametrize("truth", [{"cor": 1.5}, {"detector_shift": jitter(1, 1)}])
def test_the_real_tigre_takes_what_we_return(truth):
    real = pytest.importorskip("tigre.utilities.geometry", reason="TIGRE is not installed")
    scan = small_scan(STACK, **truth)
    geo, angles = tigre.from_astra(*scan.geometry)
    geo.check_geo(angles)  # which expands the fields, some as integers
    result = tigre.calibrate(scan.stack, geo, angles, free=list(truth), progress=False)
    arguments = tigre.prepare_fdk(scan.stack, result.geo, result.angles)
    for returned, alpha in ((result.geo, result.angles), (arguments["geo"], arguments["angles"])):
        assert type(returned) is real.Geometry
        rays = tigre.to_rays(returned, alpha)
        returned.check_geo(alpha)
        returned.checknans()
        returned.cast_to_single()
        assert relative_error(tigre.to_rays(returned, alpha), np.array(rays)) < 1e-6
