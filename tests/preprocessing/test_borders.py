from dataclasses import replace

import numpy as np
import pytest
from small_scans import small_scan

from geograd.preprocessing.borders import describe_border, find_border
from geograd.simulation import circular_geometry, made_part, simulate_scan

ROWS, COLS = np.ogrid[:40, :64]


def collimated(stack, inside):
    return -np.log(np.exp(-stack) * np.clip(inside / 2, 0, 1) + 0.01).astype("f4")


def padded(mode):
    return lambda stack: np.pad(stack[..., 5:-3], [(0, 0), (0, 0), (5, 3)], mode)


# Each with the pixels that are spoilt.
BORDERS = {
    "blades": (lambda stack: collimated(stack, np.minimum(COLS - 3, 59 - COLS)), (COLS < 5) | (COLS > 57)),
    "slit": (lambda stack: collimated(stack, ROWS - 4), ROWS < 6),
    "round": (
        lambda stack: collimated(stack, 30 - np.hypot(ROWS - 20, COLS - 32)),
        np.hypot(ROWS - 20, COLS - 32) > 28,
    ),
    "zeros": (padded("constant"), (COLS < 5) | (COLS > 60)),
    "edges": (padded("edge"), (COLS < 5) | (COLS > 60)),
}


@pytest.fixture(scope="module")
def wide():
    return small_scan((48, 40, 64), body=(0.8, 0.7, 2), inclusions=60, cor=2.6)


@pytest.mark.parametrize("kind", BORDERS)
def test_a_border_is_found_with_its_penumbra_and_little_more(wide, kind):
    spoil, spoilt = BORDERS[kind]
    spoilt = np.broadcast_to(spoilt, (40, 64))
    border = find_border(spoil(wide.stack[::4]), is_noisy=True)
    assert border[spoilt].all()
    assert border.mean() < spoilt.mean() + 0.17


@pytest.mark.parametrize("name", ["flange", "impeller", "battery", "scaffold"])
@pytest.mark.parametrize("form", [lambda stack: stack, lambda stack: np.exp(-stack)], ids=["integrals", "intensities"])
def test_an_object_is_no_border(name, form):
    scan = simulate_scan(*circular_geometry(12, 40, 64), phantom=made_part(name, 24), photons=1e4)
    assert find_border(form(scan.projections.swapaxes(0, 1)), is_noisy=True) is None


def test_nor_is_the_thick_side_of_an_object_on_an_offset_detector():
    scan = small_scan((12, 16, 64), cone=False, body=(0.85, 0.84, 9), cor=-27)
    assert find_border(scan.stack, is_noisy=True) is None


def test_nor_is_a_wound_cell_on_an_offset_detector(rng):
    profile = np.interp(COLS, [0, 6, 12, 20, 26, 27, 33, 35], [1.5, 2, 1.6, 2, 1.7, 1.1, 1.1, 0])
    assert find_border(profile + rng.normal(0, 0.01, (12, 40, 64)), is_noisy=True) is None


def test_nor_is_a_hub_whose_flat_end_is_in_view(rng):
    hub = (COLS > 33) & (ROWS > 12)
    assert find_border(2 * hub + rng.normal(0, 0.01, (12, 40, 64)), is_noisy=True) is None


def test_a_blade_is_found_without_the_dense_stand_that_touches_it(rng):
    stand = (abs(COLS - 32) < 6) & (ROWS > 15)
    border = find_border(4 * ((ROWS > 35) | stand) + rng.normal(0, 0.01, (12, 40, 64)), is_noisy=True)
    assert border[36:].all()
    assert not border[:28].any()


def test_a_border_is_described_by_its_lines_or_else_its_share():
    assert describe_border(np.broadcast_to((COLS < 5) | (COLS > 60), (40, 64))) == "columns 0 to 4 and 61 to 63"
    assert describe_border(np.hypot(ROWS - 20, COLS - 32) > 33).startswith("5% of the pixels")


@pytest.mark.parametrize("kind", ["blades", "zeros"])
def test_calibrate_masks_it_and_says_where(wide, kind):
    scan = small_scan((48, 40, 64), cor=2.6) if kind == "blades" else wide
    spoilt = replace(scan, stack=BORDERS[kind][0](scan.stack))
    with pytest.warns(UserWarning, match="A fixed border.*columns 0 to"):
        result = spoilt.calibrate()
    assert [warning.code for warning in result.warnings] == ["fixed-border"]
    assert result.reliable
    assert result.values["cor"] == pytest.approx(2.6, abs=0.05)
