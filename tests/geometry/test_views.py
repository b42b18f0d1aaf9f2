from dataclasses import replace

import numpy as np
import pytest

from geograd.geometry import Box, Grid
from geograd.geometry.views import centred
from geograd.simulation import circular_scan, misaligned


def askew(cone=True, curved=False):
    views = misaligned(circular_scan((5, 4, 6), cone)[0], detector_offset=[3, -2], detector_roll=0.2, detector_yaw=0.1)
    return replace(views, radius=np.linspace(25, 45, 5)) if curved else views


@pytest.mark.parametrize("views", [askew(), askew(cone=False), askew(curved=True)], ids=["cone", "parallel", "curved"])
def test_a_point_on_a_pixels_ray_is_located_at_that_pixel(views):
    intercepts, directions = views.rays()
    places = views.locate((intercepts + 0.4 * directions).reshape(5, -1, 3)).reshape(5, 4, 6, 2)
    np.testing.assert_allclose(places - np.stack(np.meshgrid(centred(6), centred(4)), axis=-1), 0, atol=1e-9)


def test_transposed_views_have_the_same_rays():
    np.testing.assert_allclose(askew().transposed().rays(), np.swapaxes(askew().rays(), 2, 3), atol=1e-12)


@pytest.mark.parametrize("cone", [True, False])
def test_views_moved_along_with_the_object_see_the_same(rng, cone):
    views, points = askew(cone), rng.normal(size=(7, 3))
    shift, pivot = np.array([1, 2, 3]), np.array([2, -1, 5])
    np.testing.assert_allclose(views.translated(shift).locate(points + shift), views.locate(points))
    turned = (points - pivot)[:, [1, 0, 2]] * (-1, 1, 1) + pivot
    np.testing.assert_allclose(views.rotated(np.array([0, 0, np.pi / 2]), pivot).locate(turned), views.locate(points))


def test_chosen_views_keep_their_own_radii():
    assert askew(curved=True)[np.array([4, 1])].radius.tolist() == [45, 30]


def test_the_normal_follows_the_beam_on_a_mirrored_detector_too():
    views = circular_scan((5, 4, 6))[0]
    for detector in (views, views.with_detector(u=-views.u)):
        np.testing.assert_allclose(detector.normal[0], (0, 1, 0))


def test_views_are_equal_only_with_the_same_rays():
    views = askew()
    assert views == askew()
    for other in (askew(curved=True), replace(views, cols=7), replace(views, cone=False), views[::-1]):
        assert views != other


def test_a_grids_box_gives_the_grid_back_and_is_covered_by_a_coarser_one():
    grid = Grid((4, 5, 6), (0.1, 0.2, 0.3), (1, -2, 3))
    again = Box.of(grid).grid(np.array(grid.spacing), 3)
    assert again.shape == grid.shape
    np.testing.assert_allclose(again.centre, grid.centre)
    assert Box.of(grid).grid(np.full(3, 0.45), 3).shape == (3, 3, 2)
