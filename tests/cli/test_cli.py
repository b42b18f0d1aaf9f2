import os
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from instruments import waygate
from PIL import Image
from small_scans import STACK, small_scan

from geograd.adapters import astra
from geograd.cli import calibrate

CONE = "--sod 84 --sdd 168 --pitch 2"


@pytest.fixture
def sinogram(run):
    scan = small_scan((40, 1, 32), cone=False, turns=0.5, cor=2)
    np.save("sinogram.npy", scan.projections)
    return scan


def test_from_raw_images_to_a_geometry_a_report_and_a_volume(run):
    scan = small_scan(STACK, turns=-1, cor=1.5, detector_roll=0.02)
    tifffile.imwrite("scan.tif", (4e4 * np.exp(-scan.stack)).astype("u2").swapaxes(1, 2))
    status, printed, _ = run(
        f"calibrate scan.tif --free cor,detector_roll {CONE} --arc 360 --reverse --horizontal-axis --out a/b"
    )
    assert status == 0
    for understood in ("40 views of 20 rows x 28 columns", "intensities", "cone beam", "0° to -351°"):
        assert printed.index(understood) < printed.index("The image moved")
    assert sorted(os.listdir("a/b")) == ["calibration.json", "report.png", "vectors.txt"]
    proj_geom = astra.load("a/b/calibration.json").proj_geom
    assert scan.error(proj_geom) < 0.03
    np.testing.assert_array_equal(np.loadtxt("a/b/vectors.txt"), proj_geom["Vectors"])
    with Image.open("a/b/report.png") as report:
        assert np.asarray(report.convert("L"))[:300].std() > 50

    for name, load in (("volume.npy", np.load), ("volume.tif", tifffile.imread)):
        assert run(f"reconstruct scan.tif a/b --out {name}")[0] == 0
        assert np.abs(load(name) - scan.volume).mean() < 0.03 * scan.volume.max()


def test_a_scanners_folder_needs_no_flag_even_if_it_turns_the_other_way(run):
    waygate(Path("scan"), turn=-1)
    status, printed, complaint = run("calibrate scan --out scan --strict")
    assert (status, "turns the other way" in complaint) == (0, True)
    assert re.search(r"Axis +[+-]0.0. columns from the middle. The vendor's own offset \(cx\) is \+0.00", printed)
    assert "the top row is first" in printed


def test_strict_fails_on_an_unreliable_result_after_writing_it(run):
    np.save("sinogram.npy", small_scan((45, 1, 64), cone=False, turns=0.5, cor=2).projections)
    assert run("calibrate sinogram.npy --arc 180 --strict --effort 0.02 --out right")[0] == 0
    status, printed, _ = run("calibrate sinogram.npy --arc 360 --strict --effort 0.02 --out wrong")
    assert status == 3
    assert "Give --arc 180" in " ".join(printed.split())
    assert not astra.load("wrong/calibration.json").reliable


@pytest.mark.parametrize("flag", ["--angles", "--vectors"])
def test_geometry_from_a_text_file(run, sinogram, flag):
    np.savetxt("table.txt", 4.5 * np.arange(40) if flag == "--angles" else sinogram.geometry[0]["Vectors"])
    assert run(f"calibrate sinogram.npy {flag} table.txt --out out")[0] == 0
    assert astra.load("out/calibration.json").values["cor"] == pytest.approx(2, abs=0.02)


@pytest.mark.usefixtures("sinogram")
def test_an_earlier_result_is_replaced_only_on_request_and_only_whole(run, monkeypatch):
    Path("out").mkdir()
    Path("out/vectors.txt").write_text("earlier")
    assert "--overwrite" in run("calibrate sinogram.npy --arc 180 --out out")[2]
    with monkeypatch.context() as patch:
        patch.setattr(calibrate, "draw_report", lambda _: open("/no/room"))  # noqa: SIM115
        assert run("calibrate sinogram.npy --arc 180 --out out --overwrite")[0] == 1
    assert {path.name: path.read_text() for path in Path("out").iterdir()} == {"vectors.txt": "earlier"}
    assert run("calibrate sinogram.npy --arc 180 --out out --overwrite")[0] == 0
    assert np.loadtxt("out/vectors.txt").shape == (40, 6)


@pytest.mark.usefixtures("sinogram")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out out", "has no angles"),
        ("--out out --angles three.txt", "three.txt has 3 angles, but the scan has 40 views"),
        ("--out out --angles absent.txt", "absent.txt"),
        ("--out out --arc 180 --sod 5", "needs all of"),
        ("--out out --arc 180 --sod 5 --sdd 4 --pitch 1", "cannot be below"),
        ("--out out --arc nan", "is not a number"),
        ("--out out --arc 180 --free centre", "unknown parameter 'centre'"),
        ("--out three.txt --arc 180", "it is a file"),
        ("--out three.txt/below --arc 180", "cannot write to the folder"),
    ],
)
def test_a_fault_gets_one_line_before_the_long_work(run, monkeypatch, flags, message):
    Path("three.txt").write_text("0\n60\n120\n")
    monkeypatch.setattr(calibrate, "calibrate_scan", lambda prepare, **_: prepare() and pytest.fail("the work began"))
    status, _, complaint = run(f"calibrate sinogram.npy {flags}")
    assert status != 0
    assert complaint.count("\n") == 1
    assert message in complaint


@pytest.mark.usefixtures("sinogram")
def test_a_calibration_of_another_scan_is_refused(run):
    other = Path(__file__).parents[1] / "data/calibration-v1.json"
    status, _, complaint = run(f"reconstruct sinogram.npy {other} --out v.npy")
    assert (status, "is for (12, 12, 16)" in complaint) == (1, True)


@pytest.mark.slow
def test_the_demo_finds_the_truth(run):
    status, printed, _ = run("demo")
    true, found = map(float, next(line for line in printed.splitlines() if line.startswith("cor")).split()[2:4])
    assert (status, found) == (0, pytest.approx(true, abs=0.02))
    assert Path("geograd-demo.png").stat().st_size > 20_000


@pytest.mark.slow
def test_the_measured_tooth_needs_no_flags(run, shared):
    assert run(f"calibrate {shared}/data/parallel_tooth/tooth.h5 --effort 0.05 --out out")[0] == 0
    assert 319.5 + astra.load("out/calibration.json").values["cor"] == pytest.approx(295.9, abs=0.8)


@pytest.mark.slow
def test_the_joint_fit_writes_its_slices_and_a_calibration_of_the_whole_scan(run):
    scan = small_scan(STACK, cor=1.5)
    np.save("scan.npy", scan.stack)
    status, printed, _ = run(f"calibrate scan.npy {CONE} --arc 360 --method joint --slices 8:12 --bin 2 --out joint")
    assert status == 0
    assert "volume.npy: 2 x 14 x 14 voxels of 2" in printed
    assert run("reconstruct scan.npy joint --slices 8:12 --bin 2 --out fdk.npy")[0] == 0
    fitted, fdk = np.load("joint/volume.npy"), np.load("fdk.npy")
    assert np.linalg.norm(fitted - fdk) < 0.15 * np.linalg.norm(fdk)
    assert astra.load("joint/calibration.json").vol_geom["GridSliceCount"] == 20


@pytest.mark.usefixtures("sinogram")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bin 2", "--bin is for --method joint"),
        ("--method joint --bin 0", "--bin must be 1 or more"),
        ("--method joint --slices 0:1", "this scan is of one slice"),
    ],
)
def test_the_joint_fits_flags_are_checked(run, flags, message):
    status, _, error = run(f"calibrate sinogram.npy --arc 180 {flags} --out out")
    assert status == 1
    assert message in error
