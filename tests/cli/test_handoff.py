"""The axis as numbers, aligned views, and a geometry in the user's own words."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from small_scans import jitter, small_scan

import geograd
from geograd.adapters import astra
from geograd.cli import main
from geograd.geometry.axis import Axis
from geograd.simulation import circular_scan, misaligned

SHAPE = (48, 12, 40)
BARE = "--arc 180 --data line-integrals"
CONE = "--arc 360 --sod 120 --sdd 240 --pitch 2 --data line-integrals"


def apart(one, other):
    return np.linalg.norm(one - other) / np.linalg.norm(other)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    np.save(folder / "scan.npy", small_scan(SHAPE, False, 0.5, cor=2.3).stack)
    assert (
        main(["calibrate", str(folder / "scan.npy"), *BARE.split(), "--effort", "0.1", "--out", str(folder / "out")])
        == 0
    )
    return folder


@pytest.fixture
def volume(run, prepared):
    """Reconstructs beside a copy of scan.npy and its calibration; gives the volume and the warnings."""
    shutil.copytree(prepared, ".", dirs_exist_ok=True)

    def volume(line):
        status, _, complaint = run(f"reconstruct {line} --out volume.npy --overwrite")
        assert status == 0, complaint
        return np.load("volume.npy"), complaint

    return volume


@pytest.mark.parametrize("cone", [False, True])
def test_the_axis_is_the_line_through_its_points_images(cone):
    views = misaligned(circular_scan(SHAPE, cone)[0], cor=3.2, detector_roll=0.05, detector_offset=(0, 4))
    columns, rows = (views.locate(np.array([(0, 0, -5.0), (0, 0, 5)]))[0] + (19.5, 5.5)).T
    slope, start = np.polyfit(rows, columns, 1)
    for axis in (Axis.of(views, False), Axis.of(views.transposed(), True)):
        assert (axis.column, axis.degrees) == pytest.approx((start + 5.5 * slope, np.degrees(np.arctan(slope))))


def test_the_file_has_the_axis_and_says_how_it_was_made(prepared):
    stored, result = (
        json.loads((prepared / "out/calibration.json").read_text()),
        astra.load(prepared / "out/calibration.json"),
    )
    assert stored["axis"] == {"column": result.axis.column, "degrees": 0}
    assert result.axis.column == pytest.approx(21.8, abs=0.03)
    assert (stored["geograd"], stored["scan"]["path"]) == (geograd.__version__, str(prepared / "scan.npy"))
    assert stored["command"].startswith("geograd calibrate")


@pytest.mark.parametrize(("cone", "flip"), [(False, "none"), (True, "none"), (True, "rows"), (True, "columns")])
def test_aligned_views_and_their_angles_fit_a_plain_geometry(run, cone, flip):
    wobble = np.outer(np.cos(np.arange(48) * np.pi / 3), (1.5, 0.5))  # which no move of the object explains
    faults = {"cor": 1.7, "detector_roll": 0.03, "detector_shift": wobble, "angle": jitter(0.05)}
    scan = small_scan(SHAPE, cone, body=(0.3, 0.25, 0.1), photons=1e9, **faults)
    np.save("scan.npy", scan.stack)
    np.savetxt("vectors.txt", scan.actual.vectors.reshape(-1, 12))
    flags = f"--vectors vectors.txt --beam {'cone' if cone else 'parallel'} --flip {flip} --data line-integrals"
    status, printed, complaint = run(f"align scan.npy {flags} --no-progress --out aligned.npy")
    assert (status, complaint) == (0, "")
    assert "no shift of the images can undo" in printed
    angles = np.radians(np.loadtxt("aligned_angles.txt"))
    plain = scan.nominal[np.zeros(len(angles), int)].rotated(np.outer(angles, (0, 0, 1)), np.zeros(3))
    # Mirrored columns leave the views as they are, of an object that is turned.
    if flip == "columns":
        plain = plain.rotated(np.array([0, 0, np.pi]), np.zeros(3))
    assert (
        apart(np.load("aligned.npy"), scan.phantom.scan(plain)) < 0.04 < apart(scan.stack, scan.phantom.scan(plain)) / 3
    )


@pytest.mark.parametrize("name", ["aligned.h5", "aligned.tif", "aligned.mrc", "aligned"])
def test_aligned_views_reconstruct_with_no_calibration(run, volume, name):
    assert run(f"align scan.npy out --no-progress --out {name}")[0] == 0
    angles = "" if name.endswith("h5") else "--angles aligned_angles.txt"
    assert apart(volume(f"{name} {angles} --data line-integrals")[0], volume("scan.npy out")[0]) < 0.05
    assert "exists" in run(f"align scan.npy out --out {name}")[2]
    if name.endswith("h5"):
        with h5py.File(name) as file:
            assert file["exchange/data"].shape == SHAPE
            np.testing.assert_allclose(file["exchange/theta"], np.arange(48) * 180 / 48, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "words"), [("--lean 10", "no shift of the images can undo"), ("--center 30", "lost")]
)
def test_align_warns_of_what_it_cannot_do(run, volume, flags, words):
    assert words in run(f"align scan.npy {BARE} {flags} --no-progress --out aligned.npy")[2]


def test_a_centre_by_hand_stands_for_a_calibration_or_overrides_it(volume):
    found = volume("scan.npy out")[0]
    assert apart(volume(f"scan.npy {BARE} --center 21.8")[0], found) < 0.01
    assert apart(volume("scan.npy --center 19.5 out")[0], volume(f"scan.npy {BARE}")[0]) < 1e-3


@pytest.mark.slow
def test_a_centre_is_the_start_of_a_calibration(run, volume):
    assert run(f"calibrate scan.npy {BARE} --center 21 --effort 0.1 --out near")[0] == 0
    result = astra.load("near/calibration.json")
    assert (result.values["cor"], result.axis.column) == pytest.approx((0.8, 21.8), abs=0.03)
    assert "with --center 21" in run(f"calibrate scan.npy {BARE} --from near --free none --out next")[2]
    later = f"{BARE} --from near --free none --out next"
    assert "needs --center 21.00" in run(f"calibrate scan.npy {later} --center 19")[2]
    assert "needs --center 17.00" in run(f"calibrate scan.npy {later} --center 21 --crop :,4:-4")[2]
    assert run(f"calibrate scan.npy {later} --center 17 --crop :,4:-4")[0] == 0
    assert astra.load("next/calibration.json").axis.column == pytest.approx(17.8, abs=0.03)
    assert "within 0 to 39" in run(f"calibrate scan.npy {BARE} --center 40 --out far")[2]


def test_a_forgotten_pitch_or_flip_costs_no_second_calibration(volume):
    found = volume("scan.npy out")[0]
    scaled, complaint = volume("scan.npy out --pitch 0.25 --unit mm --flip rows")
    assert not complaint
    assert apart(scaled[::-1] / 4, found) < 1e-3
    assert "may no longer hold" in volume("scan.npy out --sod 60 --sdd 120 --pitch 2")[1]


@pytest.mark.slow
def test_a_cone_beams_corrections_follow_a_change_of_unit(run):
    np.save("scan.npy", small_scan(SHAPE, cor=2, detector_roll=0.03).stack)
    assert run(f"calibrate scan.npy {CONE} --free cor,detector_roll --effort 0.1 --out out")[0] == 0
    assert run("reconstruct scan.npy out --out mm.npy")[2] == ""
    assert run("reconstruct scan.npy out --sod 12 --sdd 24 --pitch 0.2 --out cm.npy")[2] == ""
    assert apart(np.load("cm.npy") / 10, np.load("mm.npy")) < 1e-3


@pytest.mark.slow
def test_a_mask_leaves_its_pixels_out(run, volume):
    stack, mask = np.load("scan.npy"), np.ones(SHAPE, "u1")
    stack[5, :, 8:20] += 0.8
    mask[5] = 0
    np.save("scan.npy", stack)
    tifffile.imwrite("mask.tif", mask)
    assert run(f"calibrate scan.npy {BARE} --mask mask.tif --effort 0.1 --out masked")[0] == 0
    assert json.loads(Path("masked/calibration.json").read_text())["left_out"] == [5]


@pytest.mark.parametrize(
    ("mask", "words"),
    [(np.ones((12, 39)), "needs images of"), (np.ones((3, 12, 40)), "3 images"), (-np.ones((12, 40)), "not negative"),
     (np.zeros((12, 40), bool), "all zero")],
)  # fmt: skip
def test_a_bad_mask_is_refused(run, volume, mask, words):
    np.save("mask.npy", mask)
    status, _, complaint = run(f"calibrate scan.npy {BARE} --mask mask.npy --out masked")
    assert (status, words in complaint) == (1, True)


@pytest.mark.parametrize("flag", ["--dtype uint16", "--header-bytes 8", "--angle-unit deg"])
def test_a_flag_that_has_no_effect_says_so(volume, flag):
    assert f"{flag.split()[0]} has no effect" in volume(f"scan.npy {BARE} {flag}")[1]


def test_a_calibration_that_was_not_checked_on_this_scan_says_so(run, volume):
    np.save("next.npy", np.roll(np.load("scan.npy"), -2, axis=2))
    assert volume("scan.npy out")[1] == ""  # a copy is the same scan
    assert "another scan" in volume("next.npy out")[1]
    assert "\nNot checked." in run(f"calibrate next.npy {BARE} --from out --free none --out next")[1]
    document = json.loads(Path("out/calibration.json").read_text())
    Path("bad.json").write_text(json.dumps(document | {"warnings": ["?"], "warning_codes": ["imprecise"]}))
    assert "not reliable" in volume("scan.npy bad.json")[1]


def test_another_scans_flat_field_is_named(run, volume):
    counts = 1e4 * np.exp(-np.load("scan.npy"))
    for name, array in (("monday", counts), ("tuesday", 0.6 * counts), ("flat", np.full(SHAPE[1:], 1e4))):
        np.save(f"{name}.npy", array)
    assert run("calibrate monday.npy --arc 180 --flat flat.npy --from out --free none --out day")[0] == 0
    assert "flat field is that other scan's" in volume("tuesday.npy day")[1]
    assert "flat field" not in volume("tuesday.npy day --flat flat.npy")[1]
    assert "flat field" not in volume("scan.npy day --data line-integrals")[1]  # as another program has corrected it
