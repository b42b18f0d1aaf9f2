import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import geograd
from geograd.simulation import Phantom, lines_of_response, pet_ring, position_error


def ring(planar, count):
    rng, ndim = np.random.default_rng(0), 2 if planar else 3
    nominal, modules = pet_ring(16, 48 if planar else 10, planar=planar)
    centres = np.array([nominal[modules == block].mean(axis=0) for block in range(8)])[modules]
    turns = Rotation.from_rotvec((rng.normal(0, 0.02, (8, 3)) * (not planar, not planar, 1))[modules])
    actual = turns.apply(nominal - centres) + centres + (rng.normal(0, 0.7, (8, 3)) * (1, 1, not planar))[modules]
    pairs, phantom = lines_of_response(modules, count, rng), Phantom.random(rng, (10, 8, 4.5), 20, planar)
    values = phantom.integrals(actual[pairs[:, 0]], actual[pairs[:, 1]] - actual[pairs[:, 0]])
    given = {"values": values, "pairs": pairs, "elements": nominal[:, :ndim], "modules": modules}
    return given | {"grid": geograd.Grid((14, 24, 24)[-ndim:]), "progress": False}, actual, phantom


def test_a_pet_rings_blocks_are_found():
    given, actual, phantom = ring(False, 12_000)
    result = geograd.calibrate_modules(**given, device="cpu")
    assert position_error(result.elements, actual) < 0.15 * position_error(given["elements"], actual)
    assert result.values["module_shift"].shape == result.errors["module_rotation"].shape == (8, 3)
    assert result.residual_after < 0.5 * result.residual_before
    assert np.corrcoef(result.volume.ravel(), phantom.values(given["grid"]).ravel())[0, 1] > 0.85
    assert "module_shift z" in str(result)


def test_a_ring_in_a_plane(device):
    given, actual, _ = ring(True, 4000)
    result = geograd.calibrate_modules(**given, device=device)
    assert position_error(np.pad(result.elements, ((0, 0), (0, 1))), actual) < 0.3  # of 0.9


def test_noise_is_warned_of(rng):
    given = ring(True, 4000)[0]
    with pytest.warns(geograd.CalibrationWarning):
        result = geograd.calibrate_modules(**given | {"values": rng.normal(size=4000)}, rotate=False)
    assert "unexplained" in result.warnings[0]
    assert list(result.values) == ["module_shift"]


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("values", lambda values: values * np.nan, "values contains NaN"),
        ("values", lambda values: values * 0, "must be positive"),
        ("pairs", lambda pairs: pairs[1:], "pairs has shape"),
        ("pairs", lambda pairs: pairs - 500, "pairs must be whole numbers from 0"),
        ("pairs", lambda pairs: pairs[:, [0, 0]], "same place"),
        ("elements", lambda elements: elements[:, :1], "elements has shape"),
        ("modules", lambda modules: modules + 1, "count the modules from 0"),
    ],
)
def test_bad_input_is_named(name, spoil, message):
    given = ring(True, 100)[0]
    with pytest.raises(ValueError, match=message):
        geograd.calibrate_modules(**given | {name: spoil(given[name])})
