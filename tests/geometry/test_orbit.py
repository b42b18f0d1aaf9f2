"""The axis follows the rays, whatever the detector does."""

import numpy as np
import pytest

from geograd.geometry import Orbit
from geograd.geometry.views import rotate
from geograd.simulation import circular_scan, misaligned

TURN = np.array([[0.3, -0.5, 0.2]])


def level_detector(views):
    return misaligned(views, axis_tilt=0.9).with_detector(u=np.array([2.0, 0, 0]), v=np.array([0, 2.0, 0]))


def spinning_detector(views):
    turned = rotate(np.stack([views.u, views.v], axis=1), 0.7 * np.arange(len(views))[:, None] * views.normal)
    return views.with_detector(u=turned[:, 0], v=turned[:, 1])


@pytest.mark.parametrize("cone", [True, False])
@pytest.mark.parametrize("change", [level_detector, spinning_detector, lambda views: views])
def test_the_axis_and_the_azimuth_are_those_of_the_rays(change, cone):
    views = change(circular_scan((24, 16, 16), cone)[0]).rotated(TURN, np.zeros(3))
    orbit = Orbit.of(views)
    np.testing.assert_allclose(orbit.axis, rotate(np.array([[[0.0, 0, 1]]]), TURN)[0, 0], atol=1e-9)
    np.testing.assert_allclose(orbit.azimuth, np.arange(24) * np.pi / 12, atol=1e-9)


def test_shifts_of_the_detector_do_not_tip_the_axis_of_a_short_arc(rng):
    views = misaligned(circular_scan((11, 16, 64), arc=0.3)[0], detector_shift=rng.normal(0, 2, (11, 2)))
    np.testing.assert_array_equal(Orbit.of(views).axis, [0, 0, 1])
