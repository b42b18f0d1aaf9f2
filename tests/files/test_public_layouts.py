"""The FleX-ray's walnuts and Helsinki's TIFFs must give ASTRA what their authors' own programs give it."""

import shutil

import numpy as np
import pytest
import tifffile
from instruments import COUNT, PITCH, SDD, SOD, counts, helix_in
from scans_in_parts import walnut

import geograd
from geograd.files.inputs import inputs, recording_inputs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VIEWS = 8
PARAMETERS = f"""[GENERAL]\nProjectName=helix_\nMeasurers=N.N.\n
[GEOMETRY]\nGeometryType=Cone\nDistanceSourceDetector={SDD}\nDistanceSourceOrigin={SOD}\nDistanceUnit=mm\n
[ACQUISITION]\nNumberImages={COUNT + 1}\nAngleFirst=0\nAngleInterval=9\nAngleLast=360\n
[DETECTOR]\nDetectorType=EID\nBinning=1x1\nPixelSize={PITCH}\nPixelSizeUnit=mm\n"""


def opened(path, **options):
    projections, proj_geom, _ = geograd.open_scan(path, **options)
    return np.asarray(projections), proj_geom["Vectors"]


def assert_same(found, expected):
    np.testing.assert_allclose(found[0], expected[0], atol=1e-5)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-9)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture
def orbit(tmp_path):
    """Its images are square, so that no wrong turn can show by their shape alone."""
    walnut(tmp_path, [(0.1, 0, 0.4)], VIEWS, 24, 24)
    return tmp_path / "Projections/tubeV1"


def as_its_authors_read(orbit, geometry="original"):
    """The steps of cicwi/WalnutReconstructionCodes."""

    def image(name):
        return np.flipud(tifffile.imread(orbit / f"{name}.tif")).T.astype(float)

    dark, flat = image("di000000"), (image("io000000") + image("io000001")) / 2
    views = [-np.log((image(f"scan_{number:06}") - dark) / (flat - dark)) for number in range(VIEWS, 0, -1)]
    return np.stack(views, axis=1), np.loadtxt(orbit / f"scan_geom_{geometry}.geom")[:VIEWS]


def test_each_orbit_is_read_as_its_authors_do_and_in_their_frame(tmp_path):
    phantom, truths = walnut(tmp_path, [(0, 0, 0), (0, 0, 0.4), (0.1, 0, 0.8)], VIEWS)
    for orbit, true in zip(sorted(tmp_path.glob("*/tubeV?")), truths, strict=True):
        assert_same(opened(orbit), as_its_authors_read(orbit))
        projections, vectors = found = opened(orbit / "scan_geom_corrected.geom")
        assert_same(found, as_its_authors_read(orbit, "corrected"))
        np.testing.assert_allclose(vectors, true.vectors.reshape(-1, 12), atol=1e-9)
        np.testing.assert_allclose(projections.swapaxes(0, 1), phantom.scan(true), atol=2e-3)


def test_the_corrected_geometry_stands_in_and_needs_no_closing_view(orbit):
    expected = as_its_authors_read(orbit, "corrected")
    (orbit / "scan_geom_original.geom").unlink()
    (orbit / "scan_000000.tif").unlink()
    assert_same(opened(orbit), expected)
    np.savetxt(orbit / "scan_geom_corrected.geom", expected[1])
    assert_same(opened(orbit), expected)


def test_a_comma_may_end_each_line_of_vectors(orbit):
    expected = as_its_authors_read(orbit)
    edit(orbit / "scan_geom_original.geom", "\n", ",\n")
    assert_same(opened(orbit), expected)


def test_flags_override_an_orbits_files(orbit):
    projections, vectors = expected = as_its_authors_read(orbit)
    assert_same(opened(orbit, vectors=orbit / "scan_geom_corrected.geom"), as_its_authors_read(orbit, "corrected"))
    assert_same(opened(orbit, flat=orbit / "io*.tif", dark=orbit / "di000000.tif"), expected)
    np.testing.assert_allclose(opened(orbit, flat=orbit / "io000000.tif")[0], projections + np.log(1.01), atol=2e-4)
    assert_same(opened(orbit, unit="cm"), (projections, vectors / 10))
    assert_same(opened(orbit, pitch=3), (projections, vectors * np.repeat([1, 2], 6)))
    assert_same(opened(orbit, views="2:6", crop="1:-1,2:-2"), (projections[1:-1, 2:6, 2:-2], vectors[2:6]))
    np.testing.assert_allclose(opened(orbit, arc=360, sod=50, sdd=150)[1][0, :6], [0, -50, 0, 0, 100, 0])


@pytest.mark.parametrize("number", [3, VIEWS])
def test_a_missing_image_leaves_the_rest_their_vectors(orbit, number):
    projections, vectors = as_its_authors_read(orbit)
    (orbit / f"scan_{number:06}.tif").unlink()
    with pytest.warns(UserWarning, match=f"1 of the 8 images .* number {number}"):
        assert_same(opened(orbit), (np.delete(projections, VIEWS - number, 1), np.delete(vectors, VIEWS - number, 0)))


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("scan_geom_original.geom", lambda data: b"\n".join(data.splitlines()[:5]), "5 lines .* cut off"),
        ("scan_geom_original.geom", lambda data: data[:-100], "line 9 has"),
        ("scan_geom_original.geom", lambda data: b"", "no line of numbers"),
        ("scan_geom_original.geom", lambda data: b"0 0 0 0 0 0 0 0 0 0 0 0\n" * 9, "no size"),
        ("scan_000002.tif", lambda data: data[:-100], "cut off"),
        ("io000001.tif", lambda data: data[:-100], "cut off"),
    ],
)
def test_a_damaged_orbit_is_refused_by_name(orbit, name, damage, cause):
    (orbit / name).write_bytes(damage((orbit / name).read_bytes()))
    with pytest.raises(ValueError, match=f"{name} .*{cause}"):
        opened(orbit)


def test_all_of_an_orbits_files_are_inputs(orbit):
    with recording_inputs():
        opened(orbit)
        unread = {path.name for path in set(orbit.iterdir()) - set(inputs())}
    assert unread == {"scan settings.txt", "scan_geom_corrected.geom"}


def test_other_flexray_folders_are_plain_images(orbit):
    for path in orbit.glob("*.geom"):
        path.unlink()
    with pytest.raises(ValueError, match="more than one series"):
        opened(orbit, arc=360)
    assert opened(orbit, arc=360, flat=orbit / "io*.tif", dark=orbit / "di*.tif")[0].shape[1] == VIEWS + 1


@pytest.fixture
def header(tmp_path):
    for number, image in enumerate([*counts(), counts()[0]], 1):
        tifffile.imwrite(tmp_path / f"helix_{number:04}.tif", image)
    (tmp_path / "helix_.txt").write_text(PARAMETERS)
    return tmp_path / "helix_.txt"


def as_heltomo_reads(header):
    """The steps of create_ct_project, with the vectors that ASTRA's manual gives for its 'cone'."""
    images = [tifffile.imread(header.with_name(f"helix_{number:04}.tif")) for number in range(1, COUNT + 2)]
    views = [-np.log(image / image[:2, :2].mean()) for image in images]
    angles = np.radians(np.arange(0, 361, 9))
    sin, cos, zero, far = np.sin(angles), np.cos(angles), 0 * angles, SDD - SOD
    vectors = [SOD * sin, -SOD * cos, zero, -far * sin, far * cos, zero, PITCH * cos, PITCH * sin]
    return np.stack(views, axis=1), np.column_stack([*vectors, zero, zero, zero, zero + PITCH])


def test_helsinkis_tiffs_are_read_as_heltomo_does(header):
    expected = as_heltomo_reads(header)
    assert helix_in(header.parent) > 0.35
    with recording_inputs():
        assert_same(opened(header), expected)
        assert set(inputs()) == set(header.parent.iterdir())
    edit(header, f"PixelSize={PITCH}\nPixelSizeUnit=mm", f"PixelSize={1000 * PITCH}\nPixelSizeUnit=µm")
    edit(header, "[GEOMETRY]", "")
    assert_same(opened(header.rename(header.with_name("metadata.txt")).parent), expected)


def test_helsinkis_images_may_lie_in_the_folder_of_their_archive(header):
    expected = as_heltomo_reads(header)
    (folder := header.with_name("helix_projections")).mkdir()
    for path in header.parent.glob("*.tif"):
        shutil.move(path, folder)
    assert_same(opened(header), expected)


def test_flags_override_helsinkis_file(header):
    flags = {"sod": 50, "sdd": 120, "pitch": 1, "arc": 200, "endpoint": True}
    assert_same(opened(header.parent, **flags), opened(header.with_name("*.tif"), **flags))


@pytest.mark.parametrize(("old", "new"), [("AngleLast=360", "AngleLast=180"), ("Binning=1x1", "Binning=2x2")])
def test_helsinkis_settings_that_are_not_applied_are_named(header, old, new):
    edit(header, old, new)
    with pytest.warns(UserWarning, match=new):
        assert_same(opened(header), as_heltomo_reads(header))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PARAMETERS.partition("DistanceSourceOrigin")[0], "has no DistanceSourceOrigin"),
        (PARAMETERS.replace("Unit=mm", "Unit=inch"), "has DistanceUnit='inch'"),
        (PARAMETERS.replace("Interval=9", "Interval=N/A"), "has AngleInterval='N/A'"),
        (PARAMETERS.replace("Images=41", "Images=20"), "is for 20 views"),
    ],
    ids=["cut off", "unit", "number", "count"],
)
def test_a_damaged_parameter_file_is_refused_by_name(header, text, cause):
    header.write_text(text)
    with pytest.raises(ValueError, match=f"helix_.txt {cause}"):
        opened(header.parent)


@pytest.mark.parametrize(
    "data",
    [b"", b"\xff\xfe\x00", b"ProjectName=helix_\nDistanceSourceOrigin=3", PARAMETERS.replace("helix", "a").encode()],
)
def test_another_text_beside_the_images_changes_nothing(header, data):
    header.unlink()
    expected = opened(header.parent, arc=360)
    is_foreign = b"Measurers" not in data
    (other := header if is_foreign else header.with_name("a_.txt")).write_bytes(data)
    with recording_inputs():
        assert_same(opened(header.parent, arc=360), expected)
        assert not (is_foreign and other in inputs())
