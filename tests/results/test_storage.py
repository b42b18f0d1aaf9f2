import json
from pathlib import Path

import numpy as np
import pytest
from small_scans import small_scan

from geograd.adapters import astra, tigre

VERSION_1 = Path(__file__).parents[1] / "data/calibration-v1.json"


@pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")
@pytest.mark.parametrize("rows", [1, 2])
def test_a_saved_calibration_loads_whole_in_both_forms(tmp_path, rows):
    result = small_scan((30, rows, 24), cor=2, detector_shift=[0, 0]).calibrate(effort=0.01)
    result.save(tmp_path / "saved.json")
    loaded, for_tigre = astra.load(tmp_path / "saved.json"), tigre.load(tmp_path / "saved.json")
    for name in ("proj_geom", "vol_geom", "values", "errors", "units", "warnings", "loss_history"):
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))
    assert str(loaded) == str(for_tigre) == str(result)
    np.testing.assert_equal(vars(for_tigre.geo), vars(tigre.from_astra(result.proj_geom, result.vol_geom)[0]))
    assert len(loaded.figure().axes) == len(result.figure().axes) - 4
    assert [path.name for path in tmp_path.iterdir()] == ["saved.json"]
    with pytest.raises(ValueError, match="has no volume"):
        _ = loaded.volume


def test_format_version_1_still_opens():
    result = astra.load(VERSION_1)
    assert result.values["cor"] == pytest.approx(1.5, abs=0.1)
    assert result.errors["detector_shift"].shape == (12, 2)
    assert (result.proj_geom["type"], result.proj_geom["Vectors"].shape) == ("cone_vec", (12, 12))
    assert result.vol_geom["GridSliceCount"] == 12


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: json.dumps(d | {"version": 2}), "version 2, but this geograd reads up to 1"),
        (lambda d: json.dumps(d)[:-9], "cut off"),
        (lambda d: "[1, 2]", "not a geograd calibration"),
        (lambda d: json.dumps(d | {"vectors": d["vectors"][1:]}), "damaged: vectors and nominal_vectors differ"),
        (lambda d: json.dumps(d | {"vectors": [[1, 2]]}), "damaged: vectors must have 12"),
        (lambda d: json.dumps(d | {"grid": {}}), "damaged: it has no 'shape'"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, spoil, message):
    (tmp_path / "bad.json").write_text(spoil(json.loads(VERSION_1.read_text())))
    with pytest.raises(ValueError, match=message):
        astra.load(tmp_path / "bad.json")
