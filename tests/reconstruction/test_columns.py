"""The CPU backprojects upright columns of voxels by a kernel of their own, which must agree with the general one."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from geograd import Grid
from geograd.backends import CpuBackend
from geograd.reconstruction.fdk import Fdk
from geograd.simulation import circular_scan, misaligned


def upside_down(views):
    return views.with_detector(v=-views.v)


CASES = {
    "aligned": ({}, Grid((40, 9, 19))),
    "rolled": ({"detector_roll": 0.03}, Grid((70, 18, 17))),
    "rolled the other way, and wider than the view": ({"detector_roll": -0.03}, Grid((40, 7, 9), (9.0, 9.0, 1.0))),
    "pitched": ({"detector_pitch": 0.05, "axis_tilt": 0.02}, Grid((70, 5, 6), 1.0, (9, -4, 12))),
    "fine voxels, in two tiles": ({"detector_roll": 0.01}, Grid((401, 3, 4), 0.13)),
    "coarse voxels": ({"detector_roll": 0.01}, Grid((33, 5, 6), 1.9)),
    "coarser voxels": ({}, Grid((21, 5, 6), 2.9)),
    "off the detector": ({}, Grid((16, 4, 4), 1.0, (0, 0, 31))),
}


class CountedRows:
    def __init__(self, stack):
        self.stack, self.rows = stack, set()

    def __getitem__(self, index):
        self.rows.update(range(self.stack.shape[1])[index[1]])
        return self.stack[index]


def fdk_of(stack, views, extend=False):
    return Fdk(stack, views, np.zeros(3), "hann", extend, CpuBackend())


def slice_by_slice(fdk, grid):
    heights = grid.coordinates(2)
    return np.concatenate(
        [fdk.volume(Grid((1, *grid.shape[1:]), grid.spacing, (*grid.centre[:2], z))) for z in heights]
    )


@pytest.mark.usefixtures("every_build")
@pytest.mark.parametrize("cone", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_a_volume_is_its_slices(case, cone, rng):
    faults, grid = CASES[case]
    views = misaligned(circular_scan((5, 50, 44), cone)[0], **faults)
    views = views if cone else upside_down(views)
    stack = gaussian_filter(rng.normal(size=views.shape), (0, 2, 2))
    fdk = fdk_of(stack, views)
    expected = slice_by_slice(fdk, grid)
    # With a roll, the two interpolate along slightly different lines.
    tolerance = 2e-2 if faults else 1e-4
    np.testing.assert_allclose(fdk.volume(grid), expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("roll", [0.01, 0.1])
def test_a_slice_reads_only_its_rows_and_is_that_of_the_whole(roll, rng):
    views = misaligned(circular_scan((6, 80, 24))[0], detector_roll=roll)
    stack = CountedRows(1 + gaussian_filter(rng.normal(size=views.shape), (0, 2, 2)))
    fdk = fdk_of(stack, views, extend=True)
    whole = fdk.volume(Grid((11, 12, 12), (1.0, 1.0, 7.0)))
    stack.rows.clear()
    np.testing.assert_allclose(fdk.volume(Grid((1, 12, 12), 1.0, (0, 0, 7)))[0], whole[6], atol=1e-5)
    assert len(stack.rows) < 24
