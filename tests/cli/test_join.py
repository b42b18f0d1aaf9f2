"""Several scans of one object: joined into one, or as a series in one frame."""

import csv
import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from joined_scans import joined_scan, save_each
from scans_in_parts import bruker_in_parts
from several_orbits import joined
from small_scans import small_scan

import geograd
from geograd.geometry import Orbit
from geograd.geometry.misalignments import misalign
from geograd.lazy import Concatenated
from geograd.results.storage import read_record
from geograd.simulation import Phantom, geometry_error, misaligned, with_noise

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
        (f"calibrate part0.npy --per-scan cor {CONE}", "needs several scans"),
        (f"reconstruct part0.npy part1.npy {CONE}", "add --join"),
        ("calibrate part0.npy part1.npy --join --angles short.txt --data line-integrals", "and all together 16"),
    ],
)
def test_wrong_flags_for_joining_are_named(run, line, message):
    save_each(*joined_scan(shape=(8, 8, 16)))
    np.savetxt("short.txt", np.arange(5) * 45)
    status, _, complaint = run(f"{line} --out out")
    assert status == 1
    assert message in complaint
    assert not Path("out").exists()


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


def series(shape=(48, 28, 32), cone=True):
    """Each scan has its own axis and pose. The later ones have other contrasts, and the last has lost some features."""
    first = small_scan(shape, cone, cor=1.2)
    rng = np.random.default_rng(1)
    scans = [first]
    for cor, shift, turn, lost in ((-0.7, (2.5, -2, 1.2), (0.01, 0, 0.03), 0), (0.4, (-1, 0.6, -0.5), (0, 0, 0), 6)):
        actual = misaligned(first.nominal, cor=cor, object_shift=shift, object_rotation=turn)
        densities = first.phantom.densities * np.r_[0.5, rng.uniform(0.3, 1.5, len(first.phantom.densities) - 1)]
        densities[len(densities) - lost :] = 0
        other = Phantom(first.phantom.centres, first.phantom.to_unit, densities, first.phantom.shapes)
        scans.append(replace(first, actual=actual, stack=with_noise(other.scan(actual), rng, 1e5)))
    return scans


def voxels_from_the_first(scans, folders):
    """How far each later scan puts the object's features from where the first does."""

    def features(scan, folder):
        found = read_record(f"{folder}/calibration.json").views
        seen = scan.actual.locate(scan.phantom.centres)
        matrices = found.matrices()
        equations = (matrices[:, None, :2] - seen[..., None] * matrices[:, None, 2:]).swapaxes(0, 1)
        return np.array(
            [np.linalg.lstsq(each[:, :3], -each[:, 3])[0] for each in equations.reshape(len(equations), -1, 4)]
        )

    first, *later = map(features, scans, folders)
    return [np.sqrt(np.mean(np.sum((each - first) ** 2, axis=1))) for each in later]


@pytest.mark.slow
def test_a_series_of_files_lies_in_the_frame_of_its_first(run):
    scans = series()
    for name, scan in zip("abc", scans, strict=True):
        np.save(f"{name}.npy", scan.stack)
    assert run(f"calibrate a.npy b.npy c.npy --series {CONE} --out out")[::2] == (0, "")
    assert max(voxels_from_the_first(scans, ["out/a", "out/b", "out/c"])) < 0.1

    record = read_record("out/b/calibration.json")
    values = {name: np.reshape(value, (-1, 3 if name != "cor" else 1)) for name, value in record.values.items()}
    again = misalign(record.nominal, Orbit.of(record.nominal), values)
    np.testing.assert_allclose(again.vectors, record.views.vectors, atol=1e-6)
    assert (record.reliable, record.grid) == (True, read_record("out/a/calibration.json").grid)


def test_a_4d_dataset_is_a_series_with_its_own_flats(run):
    scans = series((48, 16, 24), cone=False)[:2]
    with h5py.File("energies.h5", "w") as file:
        flats = np.array([3e4, 1e4])[:, None, None, None] * np.ones((1, 16, 24))
        file["exchange/data"] = flats * np.exp(-np.array([scan.stack for scan in scans]))
        file["exchange/data_white"], file["exchange/theta"] = flats, np.arange(48) * 7.5
    assert "choose one with --index" in run("reconstruct energies.h5 --out volume.npy")[2]
    assert "the scans 0 to 1" in run("reconstruct energies.h5 --index 2 --out volume.npy")[2]
    np.testing.assert_allclose(geograd.open_scan("energies.h5", index=1)[0][:], scans[1].projections, atol=1e-5)

    assert run("calibrate energies.h5 --effort 0.1 --out out")[0] == 0
    assert max(voxels_from_the_first(scans, ["out/energies_000", "out/energies_001"])) < 0.1
    assert json.loads(Path("out/energies_001/calibration.json").read_text())["reading"]["index"] == 1
    assert run("reconstruct energies.h5 out/energies_001 --out volume.npy")[::2] == (0, "")


@pytest.mark.slow
def test_a_series_says_which_scan_is_of_another_object(run):
    for name, seed in (("a", 1), ("b", 2)):
        np.save(f"{name}.npy", small_scan(body=(0.2 + 0.1 * seed, 0.3, 0.3), seed=seed, cor=1).stack[:, 0])
    np.save("c.npy", np.load("a.npy")[:, 2:])
    assert run("calibrate a.npy b.npy c.npy --series --sod 144 --sdd 288 --pitch 2 --arc 360 --out out")[0] == 1
    with open("out/summary.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["reliable", "unreliable", "failed"]
    assert "too little in common" in rows[1]["messages"]
    assert "does not belong" in rows[2]["messages"]
