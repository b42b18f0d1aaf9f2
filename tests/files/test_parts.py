"""Which scans are the parts of one sample, and where each lies."""

import re
from pathlib import Path

import numpy as np
import pytest
from instruments import bruker, nikon
from scans_in_parts import bruker_in_parts, walnut

import geograd
from geograd.files.corrections.line_integrals import Scan
from geograd.files.nominal import Overrides, nominal_geometry
from geograd.files.opening import holds_only_parts, open_stored, parts_of
from geograd.files.options import Reading

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOGS = ["fish~00.log", "fish~01.log", "fish~02.log"]


def names_of(path):
    return [Path(part).name for part in parts_of(str(path), Reading())]


def edit(path, old, new):
    path.write_text(re.sub(old, new, path.read_text()))


@pytest.fixture
def fish(tmp_path):
    bruker_in_parts(tmp_path, count=4)
    return tmp_path


def test_a_walnuts_parts_are_its_orbits(tmp_path):
    walnut(tmp_path, count=4)
    (tmp_path / "Reconstructions").mkdir()
    for folder in (tmp_path, tmp_path / "Projections"):
        assert names_of(folder) == ["tubeV1", "tubeV2", "tubeV3"]
        assert holds_only_parts(str(folder), Reading())
        with pytest.raises(ValueError, match=r"name one of .*tubeV1, .*tubeV3"):
            Scan(str(folder), Reading())
    orbit = tmp_path / "Projections/tubeV2"
    assert names_of(orbit) == ["tubeV2"]
    assert names_of(orbit / "scan_geom_original.geom") == ["scan_geom_original.geom"]
    for path in orbit.glob("*.geom"):
        path.unlink()
    with pytest.raises(FileNotFoundError, match="tubeV2 has neither scan_geom_original"):
        names_of(tmp_path)


def test_any_other_scan_is_its_only_part(tmp_path):
    headers = nikon(tmp_path / "a"), bruker(tmp_path / "b", prefix="helix"), bruker(tmp_path / "c", prefix="helix~00")
    for path in (*headers, *(each.parent for each in headers), tmp_path, tmp_path / "a/*.tif", tmp_path / "none"):
        assert parts_of(str(path), Reading()) == [str(path)]
        assert not holds_only_parts(str(path), Reading())


def test_brukers_folder_and_whole_log_stand_for_all_parts(fish):
    assert names_of(fish) == names_of(fish / "fish.log") == LOGS
    assert not holds_only_parts(str(fish), Reading())
    assert names_of(fish / "fish~01.log") == ["fish~01.log"]
    (fish / "fish.log").write_bytes((fish / "fish~02.log").read_bytes())
    assert names_of(fish) == LOGS
    (fish / "fish~02.log").unlink()
    assert names_of(fish) == [*LOGS[:2], "fish.log"]
    (fish / "fish.log").rename(fish / "renamed~02.log")
    assert names_of(fish) == [*LOGS[:2], "renamed~02.log"]


def test_a_missing_or_a_further_part_is_named(fish):
    for path in fish.glob("*.log"):
        edit(path, "connected scans=3", "connected scans=2")
    with pytest.warns(UserWarning, match=r"2 connected parts, which leaves out fish~02\.log"):
        assert names_of(fish) == LOGS[:2]
    edit(fish / "fish.log", "connected scans=2", "connected scans=4")
    (fish / "fish~01.log").unlink()
    with pytest.warns(UserWarning, match=r"lacks fish~01\.log, fish~03\.log"):
        assert names_of(fish) == LOGS[::2]


def test_brukers_heights_place_the_parts_and_move_no_single_one(tmp_path):
    _, truths = bruker_in_parts(tmp_path, count=4)
    scans = [Scan(name, Reading(), is_part=True) for name in parts_of(str(tmp_path), Reading())]
    for scan, true in zip(scans, truths, strict=True):
        views = nominal_geometry(scan, Overrides()).views
        np.testing.assert_allclose(views.vectors, truths[1].vectors, atol=1e-9)
        raised = scan.stored.instrument.height - scans[1].stored.instrument.height
        np.testing.assert_allclose(views.translated(np.tile([0, 0, -raised], (4, 1))).vectors, true.vectors, atol=1e-9)


@pytest.mark.parametrize(
    ("line", "height"),
    [("Scanning position=7,5mm", -7.5), ("Vertical Object Position (mm)=-2.0", -2), ("Scanning position=top", None)],
)
def test_a_height_is_read_as_each_scanner_writes_it(fish, line, height):
    edit(fish / "fish.log", "Scanning position.*", line)
    assert open_stored(str(fish / "fish.log")).instrument.height == height


def test_a_walnuts_folder_still_opens_with_a_volume_in_it(tmp_path):
    walnut(tmp_path, count=4)
    shape = geograd.open_scan(tmp_path)[0].shape
    np.save(tmp_path / "volume.npy", np.ones((3, 4, 4)))
    assert geograd.open_scan(tmp_path)[0].shape == geograd.open_scan(tmp_path, join=True)[0].shape == shape


def test_a_walnuts_table_that_has_lost_a_line_is_said_to(tmp_path):
    walnut(tmp_path, count=4)
    table = next(tmp_path.rglob("scan_geom_original.geom"))
    table.write_text(table.read_text().partition("\n")[2])
    with pytest.warns(UserWarning, match="one line fewer than there are images"):
        geograd.open_scan(table)
