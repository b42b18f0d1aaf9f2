"""FDK of rows that end inside the object."""

from dataclasses import replace

import numpy as np
import pytest

from geograd.adapters import astra
from geograd.adapters.astra.conventions import from_stack, write_grid, write_views
from geograd.simulation import Phantom, circular_scan, misaligned

DETECTORS = {
    "plain": lambda views: views,
    "rolled": lambda views: misaligned(views, detector_roll=0.06),
    "curved": lambda views: replace(views, radius=np.full(len(views), 250.0)),
    "offset": lambda views: misaligned(views, detector_offset=[24, 0]),
}


def middle_slice(radii, views, grid, rng, offset=0.0, **options):
    """Of an even cylinder of density one."""
    body = Phantom(np.zeros((1, 3)), np.diag(1 / np.array([*radii, 1e4]))[None], np.ones(1))
    stack = body.scan(views, rays_across=1) + offset + rng.normal(0, 0.05, views.shape)
    return astra.fdk(from_stack(stack, 3), write_views(views, 3), write_grid(grid), **options)[grid.shape[0] // 2]


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("radii", [(40, 40), (44, 34)])
def test_a_body_wider_than_the_view_keeps_its_density(rng, device, detector, radii):
    views, grid = circular_scan((60, 12, 48))
    views = DETECTORS[detector](views)
    radii = np.multiply(radii, 1.4 if detector == "offset" else 1)  # which sees that much further
    inside = np.hypot(*np.indices((48, 48)) - 23.5) < 20
    extended, cut = (
        middle_slice(radii, views, grid, rng, extend=flag, device=device)[inside] for flag in (True, False)
    )
    assert np.abs(extended - 1).mean() < min(0.05, np.abs(cut - 1).mean() / 2)


@pytest.mark.parametrize("offset", [0, 4])
def test_a_scan_that_is_not_truncated_is_not_touched(offset):
    views, grid = circular_scan((30, 4, 48))
    first, second = (
        middle_slice((19, 14), views, grid, np.random.default_rng(0), offset, extend=flag) for flag in (True, False)
    )
    np.testing.assert_array_equal(first, second)


def test_extend_must_be_a_truth_value(rng):
    with pytest.raises(TypeError, match="extend must be"):
        middle_slice((5, 5), *circular_scan((8, 2, 16)), rng, extend="no")
