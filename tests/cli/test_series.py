"""Scans of one object over time or energy, in the frame of the first."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_scans import small_scan

import geograd
from geograd.geometry import Orbit
from geograd.geometry.misalignments import misalign
from geograd.results.storage import read_record
from geograd.simulation import Phantom, misaligned, with_noise

h5py = pytest.importorskip("h5py")
CONE = "--sod 96 --sdd 192 --pitch 2 --arc 360 --data line-integrals"
FAN = "--sod 144 --sdd 288 --pitch 2 --arc 360 --data line-integrals --effort 0.1"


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


@pytest.mark.slow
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


@pytest.fixture
def sinograms(run):
    """It saves a scan of one object, which has been shifted."""
    first, rng = small_scan(), np.random.default_rng(0)

    def save(name, shift, spoil=lambda stack: stack):
        stack = with_noise(first.phantom.scan(misaligned(first.nominal, cor=0.5, object_shift=shift)), rng, 1e5)
        np.save(name, spoil(stack[:, 0]))

    return save


def test_masked_pixels_do_not_move_a_later_scan(run, sinograms):
    mask = np.ones((60, 48))
    mask[10:25, 20:30] = 0
    np.save("mask.npy", mask)
    for name, shift in (("a.npy", (0, 0, 0)), ("b.npy", (2, -1, 0))):
        sinograms(name, shift, lambda stack: np.where(mask, stack, 2.5 * stack.max()))
    assert run(f"calibrate a.npy b.npy --series {FAN} --mask mask.npy --out out")[0] == 0
    np.testing.assert_allclose(read_record("out/b/calibration.json").values["object_shift"][0], (2, -1), atol=0.1)


@pytest.mark.slow
def test_a_later_scan_rests_on_the_first_as_it_is_now(run, sinograms):
    sinograms("a.npy", (0, 0, 0))
    sinograms("b.npy", (2, -1, 0))
    assert run(f"calibrate a.npy b.npy --series {FAN} --out out")[0] == 0
    assert run(f"calibrate a.npy b.npy --series {FAN} --out out")[1].count("Kept") == 2

    rng = np.random.default_rng(1)
    sinograms("a.npy", (3, 0, 0), lambda stack: np.array([np.roll(row, rng.integers(-1, 2)) for row in stack]))
    shutil.copy("b.npy", "c.npy")
    assert "a.npy, which has not been calibrated" in run(f"calibrate a.npy c.npy --series {FAN} --out out")[2]
    shutil.rmtree("out/a")
    assert "does not lie in the frame of" in run(f"calibrate a.npy b.npy c.npy --series {FAN} --out out")[2]
    assert "The first scan of the series is not reliable" in " ".join(read_record("out/c/calibration.json").warnings)


LEVELS = np.array([3e4, 1e4, 2e4])[:, None, None, None]
DEGREES = np.outer([1, 2, 1], np.arange(8) * 20.0)


def save_energies(name, axes=None, **datasets):
    """And the line integrals of each."""
    stack = small_scan((8, 6, 10), cone=False).stack
    usual = {"data": LEVELS * np.exp(-stack), "data_white": LEVELS * np.ones((1, 2, 6, 10)), "theta": DEGREES}
    with h5py.File(name, "w") as file:
        for key, value in (usual | datasets).items():
            file[f"exchange/{key}"] = value
        if axes:
            file["exchange/data"].attrs["axes"] = axes
    return stack


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize(
    ("datasets", "options"),
    [
        ({}, {}),
        ({"data_white": LEVELS[:, 0] * np.ones((6, 10))}, {}),
        ({"data_white": np.ones((6, 10))}, {"flat": "flats.npy"}),
        ({"data_white": np.ones((6, 10))}, {"flat": "flats.h5"}),
        ({"theta": DEGREES.T}, {}),
    ],
    ids=["sets of flats", "one flat for each", "in a file", "sets in a file", "angles by view"],
)
def test_each_scan_of_a_4d_dataset_gets_its_own_flats_and_angles(datasets, options):
    np.save("flats.npy", LEVELS[:, 0] * np.ones((6, 10)))
    with h5py.File("flats.h5", "w") as file:
        file["exchange/data_white"] = LEVELS * np.ones((1, 2, 6, 10))
    stack = save_energies("energies.h5", **datasets)
    projections, proj_geom, _ = geograd.open_scan("energies.h5", index=np.int64(1), **options)
    np.testing.assert_allclose(projections[:].swapaxes(0, 1), stack, atol=1e-5)
    np.testing.assert_allclose(proj_geom["Vectors"][:, 0], np.sin(np.radians(DEGREES[1])), atol=1e-9)


def test_4d_layouts_that_would_be_misread_are_refused(run):
    save_energies("turned.h5", "theta:energy:y:x")
    assert "needs the time or the energy first" in run("reconstruct turned.h5 --index 0 --out volume.npy")[2]
    with h5py.File("keyed.nx", "w") as file:
        file["entry/instrument/detector/data"] = np.ones((2, 9, 6, 10))
        file["entry/instrument/detector/image_key"] = [1] + [0] * 8
    assert "image keys for the 4D" in run("reconstruct keyed.nx --index 0 --arc 180 --out volume.npy")[2]
    save_energies("e.h5")
    np.save("e_001.npy", np.ones((8, 10)))
    assert "e.h5 and e_001.npy would share a folder" in run("calibrate e.h5 e_001.npy --overwrite --out out")[2]


@pytest.mark.usefixtures("run")
def test_a_sinogram_beside_a_4d_array_is_the_scan():
    arrays = {"sinogram": small_scan((8, 1, 10)).stack[:, 0], "previews": np.ones((2, 4, 4, 3))}
    np.savez("mixed.npz", **arrays)
    with h5py.File("mixed.h5", "w") as file:
        file.update(arrays)
    assert geograd.open_scan("mixed.npz", arc=360)[0].shape == (8, 10)
    with pytest.warns(UserWarning, match="for the 4D one, give --dataset /previews"):
        assert geograd.open_scan("mixed.h5", arc=360)[0].shape == (8, 10)
