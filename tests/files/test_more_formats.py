"""JPEG, MATLAB, raw binary and DICOM."""

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat
from small_scans import small_scan

from geograd import open_scan
from geograd.adapters.astra.conventions import read_views
from geograd.geometry import Orbit

INTEGRALS = small_scan((12, 16, 24)).stack.astype(float)
COUNTS = np.round(50000 * np.exp(-INTEGRALS)).astype("u2")
DEGREES = np.arange(12) * 15.0


def assert_same_scan(path, tolerance=1e-3, **options):
    projections, proj_geom, _ = open_scan(path, **{"air": 50000} | options)
    assert np.abs(np.asarray(projections).swapaxes(0, 1) - INTEGRALS).max() < tolerance
    views = read_views(proj_geom)[0]
    assert np.degrees(np.abs(np.diff(Orbit.of(views).azimuth))) == pytest.approx(np.diff(DEGREES))
    return views


@pytest.mark.parametrize("tint", [1, (0.8, 1, 0.6)])
def test_photographs_count_by_their_brightness(tmp_path, tint):
    for number, image in enumerate(np.exp(-INTEGRALS), 1):
        colours = np.round(250 * np.multiply.outer(image, tint)).astype("u1")
        Image.fromarray(colours).save(tmp_path / f"IMG_{number}.JPG", quality=100)
    assert_same_scan(tmp_path, 0.08, arc=180, air=250 * np.dot(np.resize(tint, 3), (0.299, 0.587, 0.114)))


@pytest.mark.parametrize("order", [(1, 2, 0), (0, 1, 2)])
def test_matlabs_angles_show_which_axis_is_the_view(tmp_path, order):
    savemat(tmp_path / "scan.mat", {"scan": {"proj": COUNTS.transpose(order), "angles": DEGREES, "note": "text"}})
    assert_same_scan(tmp_path / "scan.mat")


def test_matlabs_hdf5_has_its_axes_reversed(tmp_path):
    with h5py.File(tmp_path / "scan.mat", "w", userblock_size=512) as file:
        file["proj"], file["angles"] = COUNTS.transpose(1, 2, 0).T, np.radians(DEGREES)[:, None]
    with open(tmp_path / "scan.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_same_scan(tmp_path / "scan.mat")


def test_raw_numbers_in_one_file_or_many(tmp_path):
    (tmp_path / "scan.dat").write_bytes(bytes(7) + COUNTS.astype(">u2").tobytes())
    assert_same_scan(tmp_path / "scan.dat", shape=(16, 24), dtype=">u2", header_bytes=7, arc=180)
    (tmp_path / "views").mkdir()
    for number, image in enumerate(COUNTS):
        image.astype("f4").tofile(tmp_path / f"views/{number}.raw")
    assert_same_scan(tmp_path / "views", shape="16,24", dtype=np.float32, arc=180)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs `shape`"),
        ({"shape": "16,25", "dtype": "u2"}, "scan.raw has 9216 bytes .* not a whole number of images of 16 x 25"),
        ({"shape": "11,16,24", "dtype": "u2"}, "not 11 images"),
        ({"shape": "16,24", "dtype": "u2", "header_bytes": 10**6}, "after a header of 1000000"),
        ({"shape": "16x24", "dtype": "u2"}, "`shape` of"),
        ({"shape": "16,24", "dtype": "word"}, "`dtype` of"),
    ],
)
def test_a_size_that_does_not_fit_the_file_is_refused(tmp_path, options, message):
    COUNTS.tofile(tmp_path / "scan.raw")
    with pytest.raises(ValueError, match=message):
        open_scan(tmp_path / "scan.raw", arc=180, **options)


def write_dicom(path, pixels, **tags):
    pydicom = pytest.importorskip("pydicom")
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.XRayAngiographicImageStorage
    file.update({"SeriesInstanceUID": "1.2.3", "Modality": "XA", "PixelIntensityRelationship": "LIN"} | tags)
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.save_as(path, enforce_file_format=True)


CONE = {"DistanceSourceToPatient": 100, "DistanceSourceToDetector": 250, "ImagerPixelSpacing": [0.4, 0.5]}


def test_a_dicom_series_goes_by_its_tags_and_not_its_names(tmp_path):
    for view, name in enumerate(np.random.default_rng(0).permutation(12)):
        angle = (DEGREES[view] + 280) % 360 - 180  # which wraps round
        tags = {"InstanceNumber": view + 1, "PositionerPrimaryAngle": angle, "RescaleSlope": 2, "RescaleIntercept": 0}
        write_dicom(tmp_path / f"IM{name}", COUNTS[view] // 2, **tags, **CONE)
    views = assert_same_scan(tmp_path)
    assert np.linalg.norm([views.source[0], views.beam[0]], axis=1) == pytest.approx([100, 250])
    assert views.pitch[0] == pytest.approx([0.5, 0.4])


@pytest.mark.parametrize("increment", [15, DEGREES.tolist()])
def test_a_dicom_of_many_frames_has_one_step_or_each_frames_offset(tmp_path, increment):
    write_dicom(tmp_path / "run.dcm", COUNTS, PositionerPrimaryAngle=-90, PositionerPrimaryAngleIncrement=increment)
    assert_same_scan(tmp_path / "run.dcm")


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        (lambda view: {"SeriesInstanceUID": f"1.2.{view % 2}"}, "2 DICOM series"),
        (lambda _: {"Modality": "CT", "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"]}, "reconstructed volume"),
        (lambda _: {"DistanceSourceToDetector": 250, "ImagerPixelSpacing": [1, 1]}, "add `sod`$"),
    ],
)
def test_dicom_that_is_no_whole_scan_is_refused(tmp_path, tags, message):
    for view, image in enumerate(COUNTS):
        write_dicom(tmp_path / f"{view}.dcm", image, InstanceNumber=view, **tags(view))
    with pytest.raises(ValueError, match=message):
        open_scan(tmp_path, arc=180)


def test_a_dropped_dicom_frame_leaves_the_rest_in_their_places(tmp_path):
    for view in set(range(12)) - {6}:
        write_dicom(tmp_path / f"{view}.dcm", COUNTS[view], InstanceNumber=view)
    with pytest.warns(UserWarning, match="gap after view 5"):
        azimuth = Orbit.of(read_views(open_scan(tmp_path, arc=180)[1])[0]).azimuth
    assert np.degrees(np.abs(azimuth - azimuth[0])) == pytest.approx(np.delete(DEGREES, 6))


def test_each_dicom_frame_has_its_own_scale(tmp_path):
    pydicom = pytest.importorskip("pydicom")
    slopes = 1 + np.arange(12) % 2
    frames = [pydicom.Dataset() for _ in slopes]
    for frame, slope in zip(frames, slopes.tolist(), strict=True):
        frame.PixelValueTransformationSequence = [pydicom.Dataset()]
        frame.PixelValueTransformationSequence[0].RescaleSlope = slope
    write_dicom(
        tmp_path / "run.dcm", (COUNTS // slopes[:, None, None]).astype("u2"), PerFrameFunctionalGroupsSequence=frames
    )
    assert_same_scan(tmp_path / "run.dcm", arc=180)


def test_matlabs_sinogram_has_a_column_for_each_view_and_its_flat_may_lie_apart(tmp_path):
    savemat(tmp_path / "scan.mat", {"sinogram": COUNTS[:, 8].T})
    savemat(tmp_path / "flat.mat", {"flat": np.full((24, 2), 50000)})
    with pytest.warns(UserWarning, match="--axes column,view"):
        projections = open_scan(tmp_path / "scan.mat", arc=180, flat=tmp_path / "flat.mat")[0]
    assert np.asarray(projections) == pytest.approx(INTEGRALS[:, 8], abs=1e-3)


@pytest.mark.parametrize(
    ("scan", "strays"),
    [
        ("scan.npy", ["photo1.jpg", "photo2.jpg", "photo3.jpg", "gain.bin", "offset.bin", "notes.mat"]),
        ("scan.mat", ["preview.png", "photo.jpg"]),
        ("scan.raw", ["preview.png", "scan.hdr"]),
        ("scan.dat", ["preview.png", "scan.hdr"]),
    ],
)
def test_what_lies_beside_a_scan_is_not_taken_for_it(tmp_path, scan, strays):
    for name in strays:
        (tmp_path / name).write_bytes(b"stray")
    options = {"arc": 180}
    if scan.endswith("npy"):
        np.save(tmp_path / scan, COUNTS)
    elif scan.endswith("mat"):
        savemat(tmp_path / scan, {"proj": COUNTS, "angles": DEGREES})
    else:
        COUNTS.tofile(tmp_path / scan)
        options |= {"shape": "16,24", "dtype": "u2"}
    assert_same_scan(tmp_path, **options)
