"""One calibration, on other scans."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from geograd.adapters import astra, tigre
from geograd.adapters.astra.conventions import read_views, write_grid, write_views
from geograd.results.notices import Notice
from geograd.results.storage import read_record, write_record
from geograd.simulation import circular_scan, misaligned

FAULTS = {"cor": 1.5, "detector_roll": 0.03, "detector_offset": np.array([0.5, -2])}
VIEWS, GRID = circular_scan((12, 16, 24))
NEXT = VIEWS[::-5].cropped(range(16), range(24), 2)


@pytest.fixture
def saved(tmp_path):
    def save(values=FAULTS, **changes):
        record = read_record(Path(__file__).parents[1] / "data/calibration-v1.json")
        changes |= {"values": values, "errors": values, "units": dict.fromkeys(values, "length"), "grid": GRID}
        changes = {"warnings": (), "views": misaligned(VIEWS, **values), "nominal": VIEWS} | changes
        write_record(replace(record, **changes), tmp_path / "machine.json")
        return tmp_path / "machine.json"

    return save


def test_other_angles_and_binning_get_the_same_rays(saved):
    proj_geom = write_views(NEXT, 3)
    kept = copy.deepcopy(proj_geom)
    true = misaligned(VIEWS, **FAULTS)[::-5].cropped(range(16), range(24), 2)
    assert astra.load(saved()).apply(proj_geom)["Vectors"] == pytest.approx(true.vectors.reshape(-1, 12), abs=1e-9)
    assert np.array_equal(proj_geom["Vectors"], kept["Vectors"])


def test_tigres_form_is_astras(saved):
    proj_geom, vol_geom = write_views(NEXT, 3), write_grid(GRID)
    geo, angles = tigre.load(saved()).apply(*tigre.from_astra(proj_geom, vol_geom))
    ours, theirs = (
        read_views(each)[0] for each in (tigre.to_astra(geo, angles)[0], astra.load(saved()).apply(proj_geom))
    )
    assert ours.locate(np.eye(3)) == pytest.approx(theirs.locate(np.eye(3)), abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "views", "message"),
    [
        ({"values": {"cor": 1.5, "angle": np.full(12, 0.01)}}, NEXT, "angle cannot be carried over"),
        ({"values": {"cor": 1.5}, "warnings": (Notice("imprecise", "Vague."),)}, NEXT, "is not reliable"),
        ({"values": {"cor": 1.5}}, NEXT.with_vectors(1000 * NEXT.vectors), "has other distances"),
    ],
)
def test_what_does_not_carry_over_is_said(saved, changes, views, message):
    result = astra.load(saved(**changes))
    with pytest.warns(UserWarning, match=message):
        found = result.apply(write_views(views, 3))
    assert found["Vectors"] == pytest.approx(misaligned(views, cor=1.5).vectors.reshape(-1, 12))


@pytest.mark.parametrize(
    ("values", "views", "message"),
    [
        ({"angle": np.full(12, 0.01)}, NEXT, "nothing that proj_geom can take: angle"),
        (FAULTS, circular_scan((5, 8, 12), cone=False)[0], "has a parallel beam"),
        (FAULTS, NEXT.with_detector(v=-NEXT.v), "flipped"),
    ],
)
def test_a_scan_that_cannot_take_the_values_is_refused(saved, values, views, message):
    with pytest.raises(ValueError, match=message):
        astra.load(saved(values)).apply(write_views(views, 3))


def test_a_parallel_beam_takes_a_parallel_beams_values(saved):
    views = circular_scan((12, 16, 24), cone=False)[0]
    result = astra.load(saved({"cor": 1.5}, views=misaligned(views, cor=1.5), nominal=views))
    true = misaligned(views, cor=1.5)[::2].vectors.reshape(-1, 12)
    assert result.apply(write_views(views[::2], 3))["Vectors"] == pytest.approx(true)
