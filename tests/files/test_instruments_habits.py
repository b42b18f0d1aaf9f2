"""What real instruments and programs write, beyond the plain case of each format."""

import shutil
import warnings

import h5py
import numpy as np
import pytest
import tifffile
from instruments import COLS, COUNT, DEGREES, PITCH, ROWS, SDD, SOD, bruker, counts, nikon, waygate, zeiss

import geograd
from geograd.adapters.astra.conventions import read_views
from geograd.files.corrections.line_integrals import Scan
from geograd.files.opening import open_stored
from geograd.files.options import Reading
from geograd.files.text.angles import read_angles
from geograd.files.vendors.rtk import read_rtk, rtk_text
from geograd.geometry import Views
from geograd.simulation import circular_scan, misaligned

mrcfile = pytest.importorskip("mrcfile")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INTEGRALS = -np.log(counts() / 50000).swapaxes(0, 1)


def views_of(path, **options):
    return read_views(geograd.open_scan(path, **options)[1])[0]


def test_a_folder_of_connected_parts_opens_and_says_how_to_read_the_others(tmp_path):
    for part in (0, 1, 2):
        bruker(tmp_path, prefix=f"fish~0{part}", more=["Number of connected scans=3"])
    shutil.copy(tmp_path / "fish~00.log", tmp_path / "fish.log")
    with pytest.warns(UserWarning, match=r"3 connected parts, and only the part fish~00 .*: fish~01.log, fish~02.log"):
        assert len(views_of(tmp_path)) == COUNT
    with pytest.warns(UserWarning, match="only the part fish~02 .* --join"):
        assert "fish~0200000000.tif" in Scan(str(tmp_path / "fish~02.log"), Reading()).stored.description
    bruker(tmp_path, prefix="bird")
    with pytest.raises(ValueError, match=r"several headers, such as bird\.log and fish\.log"):
        views_of(tmp_path)


@pytest.mark.parametrize("more", [[], ["Filename Index Length=8"]])
def test_a_scan_is_not_mixed_with_those_whose_names_start_alike(tmp_path, more):
    for prefix in ("tooth1", "tooth10", "tooth11", "tooth1_"):
        bruker(tmp_path, "CC" if prefix == "tooth1" else "CW", prefix, more)
    expected = counts(1, top_first=True, lift=2 * PITCH)
    np.testing.assert_array_equal(open_stored(str(tmp_path / "tooth1.log")).images[:], expected)


def test_zeiss_references_are_interpolated_by_their_dates(tmp_path):
    def dates(seconds):
        return np.array([f"03/25/2021 10:{each // 60:02}:{each % 60:02}.5" for each in seconds], "S40")

    def with_several(storages):
        beam = storages.pop("ReferenceData")["Image"]
        storages["MultiReferenceData"] = {"DataType": np.int32(10), "Image1": beam, "Image2": beam * np.float32(0.6)}
        storages["MultiReferenceData"]["ImageInfo"] = {"Date": dates([0, 500])}
        storages["ImageInfo"]["Date"] = dates(range(10, 410, 10))

    plain = np.asarray(geograd.open_scan(zeiss(tmp_path / "one"))[0])
    found = np.asarray(geograd.open_scan(zeiss(tmp_path / "several", change=with_several))[0])
    fading = np.log(1 - 0.4 * (np.arange(COUNT) + 0.5) / COUNT)
    np.testing.assert_allclose(found, plain + fading[:, None], atol=1e-5)


def with_line(header, after, line):
    header.write_text(header.read_text().replace(after, f"{after}\n{line}"))
    return header


def moving_source(storages):
    storages["ImageInfo"]["StoRADistance"] = np.float32(-SOD - np.arange(COUNT))


def turned_tiff(folder):
    tifffile.imwrite(folder / "a.tif", counts(), extratags=[(274, "H", 1, 4, False)])
    return folder / "a.tif"


@pytest.mark.parametrize(
    ("write", "key"),
    [
        (lambda folder: bruker(folder, more=["Image Rotation=-0,082"]), "Image Rotation=-0,082"),
        (lambda folder: bruker(folder, more=["Flat Field Correction=OFF"]), "Flat Field Correction=OFF"),
        (lambda folder: nikon(folder, "CoefX1=1.0", "CoefX2=0.25"), ": CoefX2=0.25"),
        (lambda folder: with_line(waygate(folder), "[Geometry]", "Tilt=0.3"), "Tilt=0.3 .add axis_tilt"),
        (lambda folder: zeiss(folder, change=moving_source), "StoRADistance"),
        (turned_tiff, "Orientation=4"),
    ],
)
def test_a_key_that_is_not_applied_is_named(tmp_path, write, key):
    with pytest.warns(UserWarning, match=f"not applied.*{key}"):
        open_stored(str(write(tmp_path)))


def tilt_series(path, *labels):
    with mrcfile.new(path, counts()[:3]) as file:
        for label in labels:
            file.add_label(label)
    return str(path)


@pytest.mark.parametrize(
    ("title", "rotation", "axis"),
    [
        ("TiltAxisAngle = -174.10", 84.1, 84.1),
        ("TiltAxisAngle = 4.7", -94.7, -94.7),
        ("Tilt axis angle = -5.9", 84.1, -5.9),
    ],
)
def test_the_tilt_axis_is_read_as_its_program_counts_it(tmp_path, title, rotation, axis):
    sections = "".join(f"[ZValue = {z}]\nTiltAngle = {z}\nRotationAngle = {rotation}\n" for z in range(3))
    (tmp_path / "a.mdoc").write_text(f"[T = {title}  Binning = 1]\n{sections}")
    assert np.degrees(open_stored(tilt_series(tmp_path / "a.mrc")).instrument.roll) == pytest.approx(-axis)


def test_an_aligned_stack_is_upright_and_has_the_refined_angles(tmp_path):
    titles = "Tilt axis angle = 85.3, binning = 1", "NEWSTACK: Images copied, transformed"
    for suffix in (".tlt", ".rawtlt"):
        (tmp_path / f"ts{suffix}").write_text("0\n1\n2\n")
    for name in ("ts.ali", "ts_ali.mrc"):
        stored = open_stored(tilt_series(tmp_path / name, *titles))
        assert (stored.instrument.roll, stored.angles_beside.name) == (0, "ts.tlt")
    assert open_stored(tilt_series(tmp_path / "ts_preali.mrc", *titles)).instrument.roll == -np.radians(85.3)
    with pytest.warns(UserWarning, match="taken as aligned.*--tilt-axis 85.3"):
        assert open_stored(tilt_series(tmp_path / "renamed.mrc", *titles)).instrument.roll == 0


def rtk_file(path, body):
    lengths = f"<SourceToIsocenterDistance>{SOD}</SourceToIsocenterDistance>"
    lengths += f"<SourceToDetectorDistance>{SDD}</SourceToDetectorDistance>"
    path.write_text(f'<RTKThreeDCircularGeometry version="2">{lengths}{body}</RTKThreeDCircularGeometry>')
    return path


def test_rtks_offset_runs_along_a_curved_detector_and_its_older_angle_counts(tmp_path):
    body = f"<RadiusCylindricalDetector>{SDD}</RadiusCylindricalDetector><ProjectionOffsetX>27</ProjectionOffsetX>"
    vectors = read_rtk(rtk_file(tmp_path / "a.xml", body + "<Projection><Angle>90</Angle></Projection>"))[0]
    np.testing.assert_allclose(vectors[:3], (SOD, 0, 0), atol=1e-9)
    np.testing.assert_allclose(vectors[3:6], (SOD - SDD * np.cos(0.2), SDD * np.sin(0.2), 0), atol=1e-9)
    np.testing.assert_allclose(vectors[6:9], (np.sin(0.2), np.cos(0.2), 0), atol=1e-9)


@pytest.mark.parametrize("flip", [(1, 1, 1), (1, 1, -1)])
def test_a_misaligned_curved_detector_comes_back_from_rtks_xml(tmp_path, flip):
    flat = misaligned(
        circular_scan((5, 6, 30))[0], cor=4, detector_roll=0.05, detector_offset=[9, -3], detector_yaw=0.1
    )
    views = Views(flat.vectors * flip, 6, 30, True, np.full(5, 150.0))
    (tmp_path / "a.xml").write_text(rtk_text(views, (10, -2)))
    numbers = read_rtk(tmp_path / "a.xml")
    back = Views(numbers[:, :12], 1, 1, True, numbers[:, 12]).centred_on(10 + 29, -2 + 5)
    np.testing.assert_allclose(back.with_detector(u=2 * back.u, v=2 * back.v).vectors, views.vectors, atol=1e-9)


@pytest.mark.parametrize(
    ("more", "words"),
    [("<CollimationUInf>20</CollimationUInf>", "<CollimationUInf>"), (f"<Matrix>{'1 ' * 12}</Matrix>", "<Matrix>")],
)
def test_what_rtks_file_says_beyond_the_geometry_is_named(tmp_path, more, words):
    with pytest.warns(UserWarning, match=words):
        read_rtk(rtk_file(tmp_path / "a.xml", f"<Projection><GantryAngle>9</GantryAngle>{more}</Projection>"))


KEYS = np.r_[2, 1, np.zeros(COUNT), 1]
FRAMES = np.concatenate(
    [np.zeros((1, ROWS, COLS)), np.full((1, ROWS, COLS), 5e4), counts(), np.full((1, ROWS, COLS), 5e4)]
)
ANGLES = np.r_[0, 0, DEGREES, 0]
STANDARD = "entry/instrument/detector/data", "entry/instrument/detector/image_key", "entry/sample/rotation_angle"


def nexus(path, data, keys, angles, more=()):
    with h5py.File(path, "w") as file:
        file.update({data: FRAMES, keys: KEYS, angles: ANGLES, **dict(more)})
    return path


@pytest.mark.parametrize(
    ("names", "more"),
    [
        (
            ("entry1/pco/data", "entry1/instrument/pco/image_key", "entry1/pco/ss1_theta"),
            {"entry1/pco/time": ANGLES + 1},
        ),
        ((STANDARD[0], "entry/data/image_key", "entry/data/rotation_angle"), {STANDARD[1]: h5py.SoftLink("/gone")}),
        (STANDARD, {f"{STANDARD[1]}_control": h5py.ExternalLink("gone.h5", "/"), "loop": h5py.SoftLink("/loop")}),
        (("data", "image_key", "angles"), {"preview": FRAMES[:2], "entry/up": h5py.SoftLink("/")}),
    ],
)
def test_image_keys_and_angles_are_found_wherever_a_beamline_keeps_them(tmp_path, names, more):
    path = nexus(tmp_path / "a.nxs", *names, more)
    np.testing.assert_allclose(geograd.open_scan(path)[0], INTEGRALS, atol=1e-5)
    np.testing.assert_array_equal(open_stored(str(path)).angles, DEGREES)


def test_frames_whose_keys_are_lost_are_not_taken_for_views(tmp_path):
    path = nexus(
        tmp_path / "a.nxs", "e/pco/data", "e/other", "e/theta", {"e/image_key": h5py.ExternalLink("k.h5", "/k")}
    )
    with pytest.raises(FileNotFoundError, match=r"k\.h5"):
        geograd.open_scan(path)


def test_the_samples_height_makes_a_helix_and_its_other_moves_are_named(tmp_path):
    pixel = {"entry/instrument/detector/x_pixel_size": 1e-3}
    path = nexus(tmp_path / "a.nx", *STANDARD, pixel | {"entry/sample/z_translation": ANGLES / 9e3})
    with pytest.warns(UserWarning, match="read as a helix"):
        heights = [views_of(path, reverse_feed=back).centre[:, 2] for back in (False, True)]
    np.testing.assert_allclose(np.diff(heights), [[-1] * 39, [1] * 39])
    path = nexus(tmp_path / "b.nx", *STANDARD, pixel | {"entry/sample/x_translation": ANGLES / 9e3})
    with pytest.warns(UserWarning, match="not applied: sample/x_translation"):
        assert np.ptp(views_of(path).centre[:, 2]) == 0


@pytest.mark.parametrize(
    "text",
    [
        "file,Angle (deg),exposure,remark\na.tif,0,0.5,ok\nb.tif,1.5,0.5,\n",
        "Log of 3 May\nTime;Theta [°];Note\n10:01:02;0,0;start; dark\n10:01:05;1,5;\n",
        "# name  angle (deg)  state\nimg_0  0.0  ok\nimg_1  1.5  ok\n",
        'index,angle/deg,remark\n0,0,"first, of two"\n1,"1,5",\n',
        "angle (deg)\tfile\n0\ta 1.tif\n1.5\ta 2.tif\n",
    ],
)
def test_an_angles_column_is_found_among_text(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    np.testing.assert_allclose(read_angles(tmp_path / "log.csv", None), np.radians([0, 1.5]))


@pytest.mark.parametrize("line", ["b.tif,,ok", "b.tif,1,5,ok", "b.tif,lost,ok"])
def test_a_bad_cell_in_that_column_is_named(tmp_path, line):
    (tmp_path / "log.csv").write_text(f"file,angle,remark\na.tif,0,ok\n{line}\n")
    with pytest.raises(ValueError, match="no number under 'angle' in line 3"):
        read_angles(tmp_path / "log.csv", "deg")


def empty_hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("data", (9000, 10000, 10000), "u2", chunks=(1, 100, 100))
    return folder / "a.h5"


def swollen_mrc(folder):
    with open(tilt_series(folder / "a.mrc"), "r+b") as file:
        file.seek(92)
        file.write(np.int32(2**31 - 1).tobytes())
    return folder / "a.mrc"


def changed(header, old, new):
    header.write_text(header.read_text().replace(old, new))
    return header


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda folder: changed(bruker(folder), "(line)= 10", "(line)=1000000000"), "cannot be right"),
        (lambda folder: nikon(folder, "DetectorOffsetX=1e7"), "cannot be right"),
        (lambda folder: changed(waygate(folder), "VoxelSizeX=0.5", "VoxelSizeX=5e5"), "cannot be right"),
        (swollen_mrc, "extended header of 2147483647 bytes"),
        (empty_hdf5, "nothing was ever written"),
    ],
)
def test_an_absurd_header_is_refused_on_opening(tmp_path, write, words):
    with warnings.catch_warnings(action="ignore", category=UserWarning), pytest.raises(ValueError, match=words):
        geograd.open_scan(write(tmp_path))
