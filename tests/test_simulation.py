import dataclasses
from importlib import import_module

import numpy as np
import pytest

import geograd
from geograd.adapters import astra
from geograd.geometry.misalignments import KINDS
from geograd.simulation import circular_geometry, made_part, random_ellipsoids, simulate_pet, simulate_scan

CONE = circular_geometry(12, 20, 32)
FAN = circular_geometry(12, 1, 48)
PARALLEL = circular_geometry(12, 20, 32, cone=False, arc=np.pi)


def mismatch(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def curved():
    vectors = np.column_stack([CONE[0]["Vectors"], np.full(12, 100.0)])
    return CONE[0] | {"type": "cyl_cone_vec", "Vectors": vectors}, CONE[1]


def off_centre():
    proj_geom = {"type": "parallel", "DetectorWidth": 0.1, "DetectorCount": 64, "ProjectionAngles": np.arange(12)}
    window = {"WindowMinX": -1, "WindowMaxX": 3, "WindowMinY": -3, "WindowMaxY": 2}
    return proj_geom, {"GridColCount": 50, "GridRowCount": 60, "option": window}


@pytest.mark.parametrize("geometry", [CONE, FAN, PARALLEL, curved(), off_centre()], ids=lambda pair: pair[0]["type"])
def test_the_true_volume_projects_to_the_data_along_the_true_geometry(geometry, device):
    scan = simulate_scan(*geometry, {"cor": 0.8}, device=device)
    true, nominal = (
        astra.project(scan.true_volume, proj_geom, scan.vol_geom, basis="linear", device="cpu")
        for proj_geom in (scan.true_proj_geom, scan.proj_geom)
    )
    assert scan.projections.dtype == np.float32
    assert mismatch(true, scan.projections) < 0.04 < 0.06 < mismatch(nominal, scan.projections)
    assert scan.geometry_error(scan.true_proj_geom) < 1e-6
    assert scan.geometry_error(scan.proj_geom) > 0.3


@pytest.mark.parametrize("name", ["flange", "impeller", "battery"])
def test_a_made_parts_volume_projects_to_its_data(name):
    geometry = circular_geometry(6, 48, 64, cone=False)
    scan = simulate_scan(*geometry, phantom=made_part(name, 24))
    assert mismatch(astra.project(scan.true_volume, *geometry, basis="linear", device="cpu"), scan.projections) < 0.06


def test_a_realistic_beam_hardens_and_leaves_air_near_zero():
    options = {"phantom": made_part("flange", 12)}
    ideal, real = (simulate_scan(*CONE, beam=beam, **options).projections for beam in ("ideal", "realistic"))
    assert real.max() < 0.8 * ideal.max()
    assert 0.002 < real[:, :, 0].std() < 0.01 > abs(real[:, :, 0].mean())
    with pytest.raises(ValueError, match="beam must be"):
        simulate_scan(*CONE, beam="white")
    with pytest.raises(ValueError, match="name must be one of flange"):
        made_part("walnut", 12)


def test_a_misalignment_is_what_calibrate_reports(rng):
    shifts = rng.normal(0, 1, 60)
    truth = {"cor": -1.2, "detector_shift": shifts - shifts.mean()}
    scan = simulate_scan(*circular_geometry(60, 1, 48), truth)
    result = astra.calibrate(scan.projections, scan.proj_geom, scan.vol_geom, free=list(truth), progress=False)
    assert result.values["cor"] == pytest.approx(truth["cor"], abs=0.1)
    assert np.corrcoef(result.values["detector_shift"], truth["detector_shift"])[0, 1] > 0.9
    assert scan.geometry_error(result.proj_geom) < 0.1


@pytest.mark.parametrize("name", KINDS)
def test_every_parameter_moves_the_views(name):
    for geometry in (CONE, FAN) if KINDS[name].in_plane else (CONE,):
        scan = simulate_scan(*geometry, {name: 0.1})
        assert not np.allclose(scan.true_proj_geom["Vectors"], geometry[0]["Vectors"])


@pytest.mark.parametrize(("geometry", "ndim"), [(CONE, 3), (FAN, 2)])
def test_the_objects_pose_and_scale_are_no_error(geometry, ndim):
    scan = simulate_scan(*geometry)
    moved = simulate_scan(*geometry, {"angle": 0.05, "object_shift": [1, -2, 0.5][:ndim]}).true_proj_geom
    moved["Vectors"] *= 1.02
    assert scan.geometry_error(moved) < 1e-4
    assert np.allclose(scan.in_true_frame(moved)["Vectors"], geometry[0]["Vectors"], atol=1e-2)


def test_noise_follows_the_photons_and_the_seed():
    phantom = random_ellipsoids((11, 9, 7))
    clean = simulate_scan(*CONE, phantom=phantom).projections
    first, again, other = (simulate_scan(*CONE, phantom=phantom, photons=1e4, seed=s).projections for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.std((first - clean) * np.sqrt(1e4 * np.exp(-clean))) == pytest.approx(1, abs=0.05)


def test_the_scan_is_frozen_and_shares_nothing_with_its_arguments():
    scan = simulate_scan(*FAN)
    assert not np.shares_memory(scan.proj_geom["Vectors"], FAN[0]["Vectors"])
    assert scan.vol_geom["option"] is not FAN[1]["option"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        scan.projections = None


def test_the_pet_rings_lines_run_between_its_true_elements():
    pet = simulate_pet(32, 2000, displacement=1)
    true, nominal = (
        geograd.project(pet.true_volume, ends[:, 0], ends[:, 1] - ends[:, 0], basis="linear", grid=pet.grid)
        for ends in (pet.true_elements[pet.pairs], pet.elements[pet.pairs])
    )
    assert mismatch(true, pet.values) < 0.5 * mismatch(nominal, pet.values)
    assert pet.position_error(pet.true_elements) < 1e-6 < 0.5 < pet.position_error(pet.elements)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: simulate_scan(CONE[0], FAN[1]), ValueError, "is 3D, but vol_geom is 2D"),
        (lambda: simulate_scan(*CONE, ["cor"]), TypeError, "misalignment must be a dict"),
        (lambda: simulate_scan(*CONE, {"centre": 1}), ValueError, "unknown parameter 'centre'"),
        (lambda: simulate_scan(*CONE, {"cor": np.nan}), ValueError, "'cor'. contains NaN"),
        (lambda: simulate_scan(*CONE, {"cor": np.ones(12)}), ValueError, r"has shape \(12,\), but needs \(\)"),
        (lambda: simulate_scan(*CONE, {"detector_shift": np.ones(12)}), ValueError, r"needs \(12, 2\)"),
        (lambda: simulate_scan(*FAN, {"detector_roll": 0.1}), ValueError, "leaves the plane"),
        (lambda: simulate_scan(*PARALLEL, {"source_shift": 1}), ValueError, "has no source"),
        (lambda: simulate_scan(*CONE, {"detector_yaw": np.pi / 2}), ValueError, "misaligned geometry: view 0"),
        (lambda: simulate_scan(*CONE, phantom=np.ones((4, 4, 4))), TypeError, "phantom must come from"),
        (lambda: simulate_scan(*FAN, phantom=random_ellipsoids((5, 5, 5))), ValueError, "two radii"),
        (lambda: simulate_scan(*CONE, photons=0), ValueError, "photons must be a positive"),
        (lambda: simulate_scan(*CONE, photons=1e30), ValueError, "photons must be at most"),
        (lambda: simulate_scan(*CONE, seed="one"), ValueError, "seed must be"),
        (lambda: simulate_scan(*CONE, device="gpu"), ValueError, "device must be"),
        (lambda: simulate_scan(*CONE).geometry_error(PARALLEL[0]), ValueError, "but the scan is cone_vec"),
        (lambda: simulate_scan(*FAN).in_true_frame(circular_geometry(9, 1, 48)[0]), ValueError, r"\(9, 1, 48\)"),
        (lambda: circular_geometry(10, 0, 8), ValueError, "rows must be a positive whole"),
        (lambda: circular_geometry(10, 8, 8, arc=0), ValueError, "arc must be a positive"),
        (lambda: random_ellipsoids(5), ValueError, "radii must be three"),
        (lambda: random_ellipsoids((5, 0, 5)), ValueError, "radii must be three"),
        (lambda: random_ellipsoids((5, 5), 0), ValueError, "inclusions must be"),
        (lambda: simulate_pet(3, 100), ValueError, "size must be at least 4"),
        (lambda: simulate_pet(16, 0.5), ValueError, "lines must be"),
        (lambda: simulate_pet(16, 100, displacement=-1), ValueError, "displacement must be"),
        (lambda: simulate_pet(16, 100).position_error(np.ones((3, 3))), ValueError, "elements has shape"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("geograd.simulation", "Phantom circular_scan geometry_error in_true_frame misaligned with_noise"),
        ("geograd.simulation", "lines_of_response pet_ring position_error"),
        ("geograd.adapters.astra.conventions", "read_views write_grid write_views"),
        ("geograd.backends", "choose_backend"),
    ],
)
def test_what_the_first_releases_examples_import_is_still_there(module, names):
    assert all(callable(getattr(import_module(module), name)) for name in names.split())
