"""Scanners' own headers must give an upright, right-handed volume with no other word from the user."""

import re
import shutil
import warnings

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from instruments import COLS, COUNT, DEGREES, PITCH, ROWS, SDD, SOD, bruker, counts, helix_in, nikon, waygate, zeiss

import geograd
from geograd.adapters.astra.conventions import read_views
from geograd.files.formats.mdoc import read_mdoc
from geograd.files.opening import open_stored
from geograd.files.vendors.rtk import read_rtk, rtk_text

SHARP = 0.35  # of the beads' 0.5; a mirrored, blurred or misplaced helix has under 0.2


def nxtomo(folder, flips, **scan):
    folder.mkdir()
    with h5py.File(folder / "helix.nx", "w") as file:
        entry = file.create_group("entry")
        entry.attrs.update(flips.pop("attrs", {}))
        detector = entry.create_group("instrument/detector")
        detector.update(data=counts(**scan), image_key=np.zeros(COUNT))
        entry["sample/rotation_angle"] = DEGREES
        lengths = {"source/distance": (-SOD / 1e3, "m"), "detector/distance": ((SDD - SOD) / 10, "cm")}
        for name, (length, unit) in (lengths | {"detector/x_pixel_size": (1e3 * PITCH, "µm")}).items():
            entry["instrument"].create_dataset(name, data=length).attrs["units"] = unit
        for name, flip in flips.items():
            detector[name] = True if flip is True else 180.0
            detector[name].attrs.update({} if flip is True else {"transformation_type": "rotation", "vector": flip})
    return folder / "helix.nx"


def rtk(folder, compressed=False):
    """RTK's y is up, and its gantry turns as ASTRA's does. The pixels' origin is not the centred one."""
    import zlib

    folder.mkdir()
    data = counts().tobytes()
    lines = f"""NDims = 3\nCompressedData = {compressed}\nOffset = 0 -3 0\nElementSpacing = {PITCH} {PITCH} 1
        DimSize = {COLS} {ROWS} {COUNT}\nElementType = MET_USHORT\nElementDataFile = LOCAL\n"""
    (folder / "projections.mha").write_bytes(lines.encode() + (zlib.compress(data) if compressed else data))
    shared = {"SourceToIsocenterDistance": SOD, "SourceToDetectorDistance": SDD}
    shared |= {"ProjectionOffsetX": -PITCH * (COLS - 1) / 2, "ProjectionOffsetY": 3 - PITCH * (ROWS - 1) / 2}
    body = [f"<{key}>{value}</{key}>" for key, value in shared.items()]
    body += [f"<Projection><GantryAngle>{angle}</GantryAngle></Projection>" for angle in DEGREES]
    lines = ['<?xml version="1.0"?>', '<RTKThreeDCircularGeometry version="3">', *body, "</RTKThreeDCircularGeometry>"]
    (folder / "geometry.xml").write_text("\n".join(lines))
    return folder / "geometry.xml"


MCSTAS = {"NeXus_Coordinate_System": "McStas"}
WRITERS = {
    "nikon": nikon,
    "nikon laminography": lambda folder: nikon(folder, "ObjectTilt=12.0", lean=12.0),
    "bruker": bruker,
    "bruker clockwise": lambda folder: bruker(folder, "CW"),
    "waygate": waygate,
    "zeiss": zeiss,
    "rtk": rtk,
    "rtk compressed": lambda folder: rtk(folder, compressed=True),
    "nxtomo": lambda folder: nxtomo(folder, {}),
    "nxtomo x": lambda folder: nxtomo(folder, {"x_flipped": True}, from_behind=True),
    "nxtomo y": lambda folder: nxtomo(folder, {"y_flipped": True}, top_first=True),
    "nxtomo turned": lambda folder: nxtomo(folder, {"transformations/ry": (0, 1, 0)}, top_first=True),
    "nxtomo mcstas": lambda f: nxtomo(f, {"transformations/ry": (0, 1, 0), "attrs": MCSTAS}, from_behind=True),
}
TEXTS = ["nikon", "bruker", "waygate", "rtk"]


def vectors_of(path, **options):
    return geograd.open_scan(path, **options)[1]["Vectors"]


@pytest.mark.parametrize("name", WRITERS)
def test_a_folder_gives_the_right_handed_helix(tmp_path, name):
    assert helix_in(WRITERS[name](tmp_path / "scan").parent) > SHARP


def test_bare_images_with_the_top_row_first_are_mirrored_unless_flipped(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", counts(top_first=True))
    options = {"sod": SOD, "sdd": SDD, "pitch": PITCH, "arc": 360}
    assert helix_in(tmp_path / "scan.tif", **options) < 0.2
    assert helix_in(tmp_path / "scan.tif", flip="rows", **options) > SHARP
    assert helix_in(tmp_path / "scan.tif", flip="rows", crop="1:,3:-2", exclude="3,7:9", **options) > SHARP


def test_a_laminographys_lean_is_taken_aloud_from_its_name(tmp_path):
    with pytest.warns(UserWarning, match="lean of -12° is taken from the scan's name"):
        assert helix_in(nikon(tmp_path, name="chip_-12_tilt", lean=-12.0)) > SHARP


@pytest.mark.parametrize(
    ("name", "head", "line"),
    [
        ("helix.ang", "Proj\tAngle(deg)", "{}: {}"),
        (
            "_ctdata.txt",
            "Projections\tFrames\tExposure(ms)\n40\t1\t708\nProjection\tAngle(deg)\tTime(s)",
            "{}\t{}\t0.7",
        ),
    ],
)
def test_nikons_listed_angles_replace_the_even_ones(tmp_path, name, head, line):
    angles = np.append(DEGREES + np.sin(DEGREES), 360)
    header = nikon(tmp_path)
    (tmp_path / name).write_text("\n".join([head, *(line.format(*pair) for pair in enumerate(angles, 1))]))
    np.testing.assert_allclose(open_stored(str(header)).angles, angles[:-1])


def test_a_missing_image_leaves_the_rest_their_angles(tmp_path):
    header = nikon(tmp_path)
    whole = vectors_of(header)
    (tmp_path / "helix_0007.tif").unlink()
    with pytest.warns(UserWarning, match="1 of the 40 images .* number 7"):
        np.testing.assert_array_equal(vectors_of(header), np.delete(whole, 6, 0))


@pytest.mark.parametrize(("name", "key"), [("nikon", "WhiteLevel"), ("waygate", "FreeRay"), ("bruker", "Reference")])
def test_a_scanners_images_are_intensities_even_with_no_air_in_view_or_in_the_header(tmp_path, name, key):
    header = WRITERS[name](tmp_path)
    header.write_text(header.read_text().replace(key, "Unknown"))
    for path in tmp_path.glob("*.tif"):
        tifffile.imwrite(path, np.random.default_rng(0).integers(900, 1100, (ROWS, COLS), "u2"))
    assert np.abs(geograd.open_scan(header)[0]).max() < 0.3


def test_options_override_the_header(tmp_path):
    views = read_views(geograd.open_scan(waygate(tmp_path), sod=50000, unit="um", arc=180)[1])[0]
    np.testing.assert_allclose([*views.source[0], views.beam[0, 1], views.u[0, 0]], [0, -50000, 0, 135000, 1500])
    np.testing.assert_allclose(views.source[20], [50000, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").replace("(um)", "(µm)").encode("cp1252"),
        lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text).encode(),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\0\n", 2).encode() + bytes(4096),
    ],
    ids=["utf-16", "mark", "old mac", "decimal commas", "utf-16 unmarked", "padded with zeros"],
)
@pytest.mark.parametrize("name", TEXTS)
def test_a_header_may_be_saved_in_any_way(tmp_path, name, save):
    header = WRITERS[name](tmp_path / "scan")
    expected = vectors_of(header)
    header.write_bytes(save(header.read_text()))
    np.testing.assert_array_equal(vectors_of(header.parent), expected)


@pytest.mark.parametrize("name", ["nikon", "bruker", "waygate", "zeiss"])
def test_a_claim_of_countless_views_is_refused(tmp_path, name):
    header = zeiss(tmp_path, 10**9) if name == "zeiss" else WRITERS[name](tmp_path)
    if name != "zeiss":
        header.write_text(re.sub(r"= ?40\b", "=1000000000", header.read_text()))
    with pytest.raises(ValueError, match="limit of 100000"):
        geograd.open_scan(header)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    (folder / "a.mdoc").write_text(
        "[T = Tilt axis angle = 85.3]\n[ZValue = 0]\nTiltAngle = 3\n[ZValue = 1]\nTiltAngle = 6"
    )
    readers = {name: (WRITERS[name](folder / name), geograd.open_scan) for name in [*TEXTS, "zeiss"]}
    readers["mdoc"] = folder / "a.mdoc", read_mdoc
    readers["metaimage"] = rtk(folder / "packed", True).with_name("projections.mha"), geograd.open_scan
    return {name: (path, path.read_bytes(), read) for name, (path, read) in readers.items()}


@pytest.mark.parametrize("name", [*TEXTS, "zeiss", "mdoc", "metaimage"])
@settings(max_examples=30)
@given(
    st.lists(
        st.tuples(
            st.floats(0, 1), st.integers(0, 4), st.sampled_from([b"", b"0", b"-", b"e99", b"\n", b"\xff", b"nan"])
        ),
        max_size=4,
    )
)
def test_a_damaged_header_is_read_or_refused_by_name(samples, name, edits):
    path, data, read = samples[name]
    reach = {"metaimage": 200, "rtk": 600}.get(name, len(data))
    for place, length, insert in edits:
        at = int(place * reach)
        data = data[:at] + insert + data[at + (len(insert) if name == "zeiss" else length) :]
    path.write_bytes(data)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            read(path)
    except (ValueError, FileNotFoundError) as error:
        assert re.search(rf"{path.parent.name}|`s[od]d`", str(error))  # noqa: PT017


def test_another_unit_scales_all_of_rtks_geometry(tmp_path):
    header = rtk(tmp_path / "scan")
    np.testing.assert_allclose(vectors_of(header, unit="cm"), vectors_of(header) / 10, atol=1e-9)


def test_rtks_xml_holds_any_rigid_pose(tmp_path, rng):
    views = read_views(geograd.open_scan(bruker(tmp_path / "scan"))[1])[0]
    views = views.rotated(rng.normal(0, 0.3, (COUNT, 3)), rng.normal(size=(COUNT, 3)))
    (tmp_path / "a.xml").write_text(rtk_text(views, (-PITCH * (COLS - 1) / 2, -PITCH * (ROWS - 1) / 2)))
    np.testing.assert_allclose(
        read_rtk(tmp_path / "a.xml").reshape(-1, 4, 3) * [[1], [1], [PITCH], [PITCH]], views.vectors, atol=1e-9
    )


@pytest.mark.parametrize(
    ("header", "pattern", "shape", "expected"),
    [
        ("nikon/head_with_offset_and_roll.xtekct", "{}_0001.tif", (2000, 2000), (183.012, 0.049751, 4.713)),
        ("nikon_laminography/example.xtekct", "{}_0001.tif", (1148, 1596), (392.0726, 0.1029508, 0)),
        ("bruker/05975.log", "{}00000000.tif", (1944, 2457), (104.797, 0.0249993, 3.5)),
        ("bruker/103634.log", "{}00000000.tif", (3280, 4904), (94.0935, 0.004, -22.5)),
        ("waygate/tower1_offset.pca", "{}00001.tif", (1100, 2006), (12.75573, 0.00318039, 0)),
    ],
)
def test_real_headers_give_their_own_voxel_sizes(tmp_path, shared, header, pattern, shape, expected):
    path = shutil.copy(shared / "data/metadata" / header, tmp_path)
    with open(path) as file:
        named = re.search(r"^(?:Name|Filename Prefix)=(.*)", file.read(), re.M)
    prefix = "tower1_offset" if "pca" in header else named[1]
    tifffile.imwrite(tmp_path / pattern.format(prefix), shape=shape, dtype="u1")
    with pytest.warns(UserWarning, match="are missing|scan's name"):
        found = open_stored(path).instrument
    np.testing.assert_allclose((found.sod, found.pitch[0] * found.sod / found.sdd, found.axis[1]), expected, rtol=1e-4)


def test_the_real_txrm_and_fei_header(tmp_path, shared):
    stored = open_stored(str(shared / "data/metadata/zeiss/txrm_test_chip_tomo.txrm"))
    assert (stored.images[:].shape, stored.instrument.sod) == ((7, 256, 256), None)
    np.testing.assert_allclose(stored.angles, np.arange(-45, 46, 15), atol=0.05)
    stored = open_stored(shutil.copy(shared / "data/parallel_needle/HAADF.mrc", tmp_path))
    np.testing.assert_allclose([*stored.angles, 1e9 * stored.instrument.metres], [*range(-76, 77, 2), 3.36], atol=0.01)
