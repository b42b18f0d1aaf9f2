"""Several scans of one object, joined into one."""

import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from joined_scans import joined_scan, save_each
from scans_in_parts import bruker_in_parts
from several_orbits import joined
from small_scans import small_scan

import geograd
from geograd.lazy import Concatenated
from geograd.results.storage import read_record
from geograd.simulation import geometry_error

h5py = pytest.importorskip("h5py")
CONE = "--sod 96 --sdd 192 --pitch 2 --arc 360 --data line-integrals"
SHIFTS = [(0.5, -0.2, 0.3), (0, 0, 0), (-0.6, 0.4, -0.3)]


def apart(one, other):
    return np.linalg.norm(one - other) / np.linalg.norm(other)


@pytest.mark.slow
def test_joined_scans_are_calibrated_reconstructed_and_aligned_as_one(run):
    scan, labels = joined_scan(cor=[1, -1.5], object_shift=[(-0.5, 0.5, -0.4), (0.5, -0.5, 0.4)])
    names = " ".join(save_each(scan, labels))
    status, printed, _ = run(f"calibrate {names} --join {CONE} --heights=-8,8 --exclude 45 --out out")
    record = read_record("out/calibration.json")
    assert (status, record.left_out, record.grid.shape) == (0, (45,), (40, 32, 32))
    assert "cor for each scan, object_shift for each scan" in printed
    assert geometry_error(record.views, scan.actual, scan.phantom) < 0.05

    assert run(f"reconstruct {names} out --out whole.npy")[::2] == (0, "")
    assert run(f"reconstruct {names} --join {CONE} --heights=-8,8 --out start.npy")[0] == 0
    truth = scan.phantom.values(record.grid)
    assert apart(np.load("whole.npy"), truth) < 0.6 * apart(np.load("start.npy"), truth)
    assert "another order" in run("reconstruct part1.npy part0.npy out --out wrong.npy")[2]
    for name in ("low", "high"):  # the order shows in the pixels, whatever the names
        Path(name).mkdir()
        shutil.copy(f"part{int(name == 'high')}.npy", f"{name}/scan.npy")
    assert "another order" in run("reconstruct high/scan.npy low/scan.npy out --out wrong.npy")[2]
    assert "joined from 2 scans" in run("reconstruct part0.npy out --out wrong.npy")[2]

    status, printed, warned = run(f"align {names} out --out aligned.npy")
    assert "views 40:79, whose first row is row 15 of the whole" in printed
    assert "different heights" in warned
    assert run(f"reconstruct aligned.npy {CONE} --views 0:40 --out low.npy")[0] == 0
    assert apart(np.load("low.npy")[6:18], np.load("whole.npy")[6:18]) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("is_upside_down", [False, True])
def test_brukers_parts_are_joined_by_their_logs(run, is_upside_down):
    phantom, truths = bruker_in_parts(Path("fish"), SHIFTS, axes=(1, -2, 3), overlap=0.45)
    for log in Path("fish").glob("*.log") if is_upside_down else ():
        log.write_text(log.read_text().replace("Scanning position=", "Scanning position=-"))
    status, _, warned = run("calibrate fish --join --out out")
    record = read_record("out/calibration.json")
    assert (status, record.reliable, "--reverse-feed" in warned) == (0, True, is_upside_down)
    assert geometry_error(record.views, joined(truths)[0], phantom) < 0.05
    assert run("reconstruct fish out --out volume.npy")[::2] == (0, "")


def test_scans_that_do_not_belong_together_are_refused_by_name(run):
    bruker_in_parts(Path("fish"), SHIFTS[:1], count=4)
    for folder, key, value in (("far", "Object to Source (mm)=66.0", 90), ("fine", "Pixel Size (um)=500.0", 400)):
        bruker_in_parts(Path(folder), SHIFTS[:1], count=4)
        for log in Path(folder).glob("*.log"):
            log.write_text(log.read_text().replace(key, f"{key.partition('=')[0]}={value}"))
    bruker_in_parts(Path("narrow"), SHIFTS[:1], count=4, cols=24)
    np.save("bare.npy", geograd.open_scan("fish")[0][:].swapaxes(0, 1))
    for other, cause in {
        "narrow": "its detector has 24 x 24 pixels, not 24 x 32",
        "fine": "its detector's pitch",
        "far": "its detector's pitch",
        "bare.npy --arc 360": "its unit of length is unknown, not 0.001 m",
        "bare.npy --arc 360 --unit mm": "its beam is parallel, not a cone",
    }.items():
        status, _, complaint = run(f"calibrate fish {other} --join --out out")
        assert status == 1
        assert f"error: {other.split()[0]}" in complaint
        assert f"does not belong with fish/fish.log: {cause}" in complaint
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"calibrate part0.npy part0.npy --join {CONE}", "named twice"),
        (f"calibrate part0.npy part1.npy --join --series {CONE}", "only one of them"),
        (f"calibrate part0.npy part1.npy --join --heights 0 {CONE}", "--heights has 1 numbers, but needs 2"),
        (f"calibrate part0.npy part1.npy --join --per-scan shift {CONE}", "--per-scan has 'shift'"),
        (f"calibrate part0.npy part1.npy --join --exclude 0:8 {CONE}", "no view of part0.npy"),
        (f"calibrate part0.npy part1.npy --series --method joint {CONE}", "in a frame of its own"),
        (f"calibrate part0.npy --heights 5 {CONE}", "--heights is for scans that are joined"),
        (
            "calibrate part0.npy part1.npy --join --views 0:4 --angles eight.txt --data line-integrals",
            "Give 16,",
        ),
        (f"calibrate part0.npy --per-scan cor {CONE}", "needs several scans"),
        (f"reconstruct part0.npy part1.npy {CONE}", "add --join"),
        ("calibrate part0.npy part1.npy --join --angles short.txt --data line-integrals", "and all together 16"),
    ],
)
def test_wrong_flags_for_joining_are_named(run, line, message):
    save_each(*joined_scan(shape=(8, 8, 16)))
    np.savetxt("short.txt", np.arange(5) * 45)
    np.savetxt("eight.txt", np.arange(8) * 45)
    status, _, complaint = run(f"{line} --out out")
    assert status == 1
    assert message in complaint
    assert not Path("out").exists()


def test_each_joined_scan_takes_its_own_entries_of_a_table(run):
    """Half of the views of two scans are as many as one of them stores."""
    scan, labels = joined_scan(shape=(8, 8, 16))
    names = save_each(scan, labels)
    opened = geograd.open_scan(names, vectors="vectors.txt", views="2:6", exclude="3,12", data="line-integrals")
    kept = [2, 4, 5, 10, 11, 13]
    np.testing.assert_allclose(opened[1]["Vectors"], scan.geometry[0]["Vectors"][kept], atol=1e-9)
    np.testing.assert_array_equal(opened[0][:], scan.projections[:, kept])

    for number in range(2):
        with h5py.File(f"{number}.h5", "w") as file:
            file["exchange/data"], file["exchange/theta"] = scan.stack[labels == number], np.arange(8) * 45.0
    vectors = geograd.open_scan(["0.h5", "1.h5"], views="0:4", data="line-integrals")[1]["Vectors"]
    np.testing.assert_array_equal(vectors[:4], vectors[4:])


def test_values_carried_over_to_joined_scans_leave_them_several(run):
    scan, labels = joined_scan(shape=(24, 8, 16), cor=1)
    names = " ".join(save_each(scan, labels))
    np.save("row.npy", small_scan((24, 1, 16), cor=1).stack)
    flags = "--sod 48 --sdd 96 --pitch 2 --arc 360 --data line-integrals"
    assert run(f"calibrate row.npy {flags} --effort 0.1 --out one")[0] == 0
    assert run(f"calibrate {names} --join {flags} --heights=-8,8 --from one --free none --out both")[0] == 0
    np.testing.assert_array_equal(read_record("both/calibration.json").scans, labels)


def test_stacks_in_a_row_are_sliced_as_one():
    whole = np.arange(7 * 3 * 4, dtype="f4").reshape(7, 3, 4)
    row = Concatenated(np.split(whole, [2, 3]))
    for index in (np.s_[:], np.s_[1:6:2, 1:], np.s_[2:3, :, ::2], np.s_[4:4], np.s_[::3]):
        np.testing.assert_array_equal(row[index], whole[index])


def test_open_scans_hold_no_images(run):
    def held(count):
        names = [f"{count}-{number}.npy" for number in range(count)]
        for name in names:
            np.save(name, small_scan((12, 48, 64)).stack)
        tracemalloc.start()
        try:
            opened = geograd.open_scan(names, arc=360, heights=range(count))
            return tracemalloc.get_traced_memory()[0], opened[0].shape
        finally:
            tracemalloc.stop()

    held(2)
    (few, _), (many, shape) = held(3), held(6)
    assert shape == (48, 72, 64)
    assert many - few < Path("3-0.npy").stat().st_size / 2
