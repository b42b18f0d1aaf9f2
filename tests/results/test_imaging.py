import numpy as np
import pytest

from geograd.arrays import Placement
from geograd.geometry import Grid
from geograd.geometry.views import centred
from geograd.lazy import Deferred
from geograd.preprocessing.normalization import Radiographs
from geograd.preprocessing.reading import Images
from geograd.results.imaging import CoarseVolume, Imaging, KeptViews
from geograd.simulation import circular_scan

VIEWS, GRID = circular_scan((60, 1, 48), cone=False, arc=np.pi)
COARSE = Grid((24, 24), 2.0)


def blob(grid, width, x=0):
    return np.exp(-((grid.coordinates(0) - x) ** 2 + grid.coordinates(1)[:, None] ** 2) / (2 * width**2)).astype("f4")


def shadow(width):
    return np.tile(np.sqrt(2 * np.pi) * width * np.exp(-(centred(48) ** 2) / (2 * width**2)), (60, 1, 1)).astype("f4")


def volume(values, coarse, weights=None, gain=1.0, x=0):
    images, pose = Images(values, weights, centred(1), centred(48), 0), np.column_stack([np.eye(3), (x, 0, 0)])
    kept = KeptViews(Radiographs(images, True, gain, np.zeros(60), np.zeros(60, bool), np.zeros((2, 2))), np.arange(60))
    coarse = Deferred.of(CoarseVolume(gain * coarse, COARSE, pose))
    return Imaging(kept, Deferred.of(kept), coarse, Placement.of(values), None).volume(VIEWS, GRID)


def test_the_volume_has_the_detail_that_the_solvers_lacks_in_the_users_unit():
    found = volume(shadow(6) + shadow(2), blob(COARSE, 6), gain=-30.0)
    np.testing.assert_allclose(found / -30, blob(GRID, 6) + blob(GRID, 2), atol=0.06)


@pytest.mark.parametrize("x", [0, 4])
def test_the_solvers_volume_stands_in_for_masked_views_from_wherever_it_lies(x):
    weights = np.ones(VIEWS.shape, np.float32)
    weights[10:40] = 0
    np.testing.assert_allclose(volume(shadow(5) * weights, blob(COARSE, 5, x), weights, x=x), blob(GRID, 5), atol=0.05)
