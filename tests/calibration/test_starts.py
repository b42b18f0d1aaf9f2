"""Each global method on its own."""

import numpy as np
import pytest
from grain_scans import grain_scan
from small_scans import jitter, small_scan

from geograd.calibration.initialization import proposals
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry import Orbit
from geograd.geometry.views import centred
from geograd.numerics.correlation import correlation_peaks
from geograd.preprocessing.normalization import normalize
from geograd.preprocessing.reading import Images
from geograd.simulation import geometry_error, misaligned


def prepared(scan):
    views = scan.nominal
    unknowns = Unknowns(views, Orbit.of(views), list(scan.truth), None, {}, views.rows == 1, True)
    return unknowns, normalize(Images(scan.stack.copy(), None, centred(views.rows), centred(views.cols), 0))


def error(scan, unknowns, proposal):
    return geometry_error(unknowns.views(proposal.point), scan.actual, scan.phantom)


def test_a_correlation_peak_is_found_to_a_fraction_of_a_pixel():
    rows, cols = np.indices((24, 30))
    first, second = (np.exp(-((cols - x) ** 2 + (rows - y) ** 2) / 12)[None] for x, y in ((12, 13), (15.3, 10.6)))
    shifts, likeness = correlation_peaks(first, second, (36, 45), (8, 10))
    np.testing.assert_allclose(shifts, [[3.3, -2.4]], atol=0.03)
    assert 0.98 < likeness[0] <= 1


@pytest.mark.parametrize("cone", [False, True])
def test_opposite_rays_are_precise_and_know_it(cone):
    scan = small_scan((90, 4, 96), cone, body=(0.8, 0.7, 2), inclusions=60, cor=-38.4)
    unknowns, radiographs = prepared(scan)
    (found,) = proposals.from_opposite_rays(unknowns, radiographs, proposals.axis_step(unknowns))
    assert found.is_precise
    assert abs(found.point[0] + 38.4) < 0.05
    assert 0 < found.errors[0] < 0.05


def test_opposite_rays_find_nothing_in_noise(rng):
    scan = small_scan((90, 4, 96), cor=0)
    scan.stack = rng.normal(size=scan.stack.shape).astype("f4")
    unknowns, radiographs = prepared(scan)
    assert not proposals.from_opposite_rays(unknowns, radiographs, proposals.axis_step(unknowns))


def test_a_long_object_is_aligned_along_the_axis_by_the_mass_of_its_slices():
    scan = small_scan((40, 48, 48), False, 0.5, body=(0.25, 0.2, 0.8), detector_shift=jitter(2, 2))
    unknowns, radiographs = prepared(scan)
    (found,) = proposals.from_centroids(unknowns, radiographs, None)
    assert error(scan, unknowns, found) < 0.2


@pytest.mark.parametrize("roll", [0.05, -0.8, 1.5])
def test_tracks_give_a_slabs_shifts_and_any_roll(roll):
    options = {"box": (1.3, 0.08, 1.3), "start": lambda views: misaligned(views, angle=-np.pi / 3)}
    scan = grain_scan((21, 72, 72), turns=1 / 3, detector_shift=jitter(3, 3), detector_roll=roll, **options)
    unknowns, radiographs = prepared(scan)
    (found,), _ = proposals.from_neighbours(unknowns, radiographs)
    assert found.is_precise
    assert error(scan, unknowns, found) < 0.3
