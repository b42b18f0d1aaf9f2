"""Rings, 16-bit numbers, and what a volume records of itself."""

import os

import h5py
import numpy as np
import pytest
import tifffile
from small_scans import small_scan

from geograd.files.corrections.rings import fixed_pattern

mrcfile = pytest.importorskip("mrcfile")
SCAN = "scan.npy --arc 180 --data line-integrals --pitch 0.5 --unit mm"


@pytest.fixture
def floats(run):
    np.save("scan.npy", small_scan((60, 8, 48), False, 0.5).stack)
    assert run(f"reconstruct {SCAN} --out floats.npy")[0] == 0
    return np.load("floats.npy")


def from_tiff(path):
    with tifffile.TiffFile(path) as file:
        fields = file.imagej_metadata
        origin = [-500 * fields[f"{axis}origin"] for axis in "xyz"]
        return file.asarray(), (fields.get("c0"), fields.get("c1")), origin, f"{fields['vunit']} {fields['Info']}"


def from_hdf5(path):
    with h5py.File(path) as file:
        fields = file["volume"].attrs
        scale = fields["add_offset"], fields["scale_factor"]
        return file["volume"][()], scale, fields["origin_um"][::-1], f"{fields['units']} {fields['history']}"


def from_mrc(path):
    assert mrcfile.validate(path)
    with mrcfile.open(path) as file:
        text = " ".join(file.get_labels())
        return file.data.copy(), map(float, text.split()[1:4:2]), np.array(file.header.origin.tolist()) / 1e4, text


@pytest.mark.parametrize(("name", "read"), [("v.tif", from_tiff), ("v.h5", from_hdf5), ("v.mrc", from_mrc)])
def test_sixteen_bits_give_the_values_back_with_their_origin_unit_and_history(run, floats, name, read):
    assert run(f"reconstruct {SCAN} --slices 2:6 --region 10:40,: --out-type uint16 --out {name}")[::2] == (0, "")
    stored, (offset, step), origin, text = read(name)
    assert stored.dtype == "u2"
    np.testing.assert_allclose(offset + step * stored, floats[2:6, 10:40], atol=1e-4 * floats.max())
    np.testing.assert_allclose(origin, 500 * np.array([-23.5, -13.5, -1.5]))
    assert "attenuation per mm" in text
    assert "--slices 2:6" in text


def test_a_range_is_kept_and_what_it_clips_is_counted(run, floats):
    high = float(floats.max()) / 2
    complaint = run(f"reconstruct {SCAN} --out-type uint16 --range -1 {high} --out v.npy")[2]
    assert f"{np.count_nonzero(floats > high)} voxels lie outside" in complaint
    np.testing.assert_allclose(np.load("v.npy") / 65535 * (high + 1) - 1, np.minimum(floats, high), atol=1e-4)


@pytest.mark.parametrize("flags", ["--range 0 1", "--out-type uint16 --range 1 1"])
def test_a_range_that_means_nothing_is_refused(run, flags):
    assert "--range goes with" in run(f"reconstruct {SCAN} {flags} --out v.npy")[2]


def test_slices_keep_their_numbers_and_heights(run, floats):
    assert run(f"reconstruct {SCAN} --slices 3:5 --out part")[0] == 0
    assert sorted(os.listdir("part")) == ["slice_00003.tif", "slice_00004.tif"]
    values, _, origin, _ = from_tiff("part/slice_00004.tif")
    np.testing.assert_allclose(values, floats[4], atol=1e-5)
    assert origin[2] == pytest.approx(250)


def test_rings_are_removed_and_a_clean_scan_is_left_alone(run, floats, rng):
    def error(flags):
        assert run(f"reconstruct {SCAN} {flags} --overwrite --out v.npy")[0] == 0
        return np.linalg.norm(np.load("v.npy") - floats)

    harm = error("--rings")
    np.save("scan.npy", np.load("scan.npy") + 0.1 * rng.choice([-1, 1], (8, 48)) * (rng.random((8, 48)) < 0.1))
    ringed = error("")
    assert error("--rings") < 0.5 * ringed
    assert harm < 0.1 * ringed


def test_a_wide_detectors_faint_ripple_is_found(rng):
    stack = small_scan((45, 1, 400), False, 0.5, inclusions=0).stack
    ripple = np.convolve(rng.normal(0, 0.01, 400), [0.25, 0.5, 0.25], "same")
    found = fixed_pattern(stack + ripple, lambda _: None)
    assert np.linalg.norm(np.diff(found[0] - ripple)) < 0.6 * np.linalg.norm(np.diff(ripple))
