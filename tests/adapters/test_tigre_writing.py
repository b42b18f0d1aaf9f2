"""What TIGRE needs of the fields, beyond their giving the right rays."""

from types import SimpleNamespace

import numpy as np
import pytest

from geograd.adapters import tigre
from geograd.adapters.astra.conventions import write_grid, write_views
from geograd.adapters.tigre.writing import write_geometry
from geograd.geometry import Grid
from geograd.simulation import circular_scan, misaligned

GRID = Grid((4, 6, 6))


def written(views, grid=GRID):
    return tigre.from_astra(write_views(views, 3), write_grid(grid))


def test_an_ideal_orbit_has_offsets_of_exactly_zero_and_angles_that_keep_rising():
    geo, angles = written(misaligned(circular_scan((12, 4, 6), arc=4 * np.pi)[0], angle=0.3))
    for name in ("offOrigin", "offDetector", "rotDetector"):
        np.testing.assert_array_equal(getattr(geo, name), 0)
    np.testing.assert_allclose(np.diff(angles), np.pi / 3)


def test_angles_stay_in_the_callers_turn_and_what_check_geo_left_is_cleared():
    views = circular_scan((12, 4, 6))[0]
    near = written(views)[1] + 2 * np.pi * (np.arange(12) % 3)
    geo, angles = write_geometry(views, GRID, np.zeros(3), SimpleNamespace(angles=near, n_proj=12, accuracy=0.1), near)
    np.testing.assert_allclose(angles, near, atol=1e-12)
    assert (geo.angles.tolist(), geo.n_proj, geo.accuracy) == ([[angle, 0, 0] for angle in angles], len(views), 0.1)


def test_an_off_centre_volume_is_an_offset_of_the_origin_on_a_circular_orbit():
    geo, angles = written(circular_scan((12, 4, 6))[0], Grid((4, 6, 6), 1.0, (1, -2, 3)))
    np.testing.assert_allclose(geo.offOrigin, (3, -2, 1))
    np.testing.assert_allclose((geo.DSO, geo.DSD), (18, 36))
    np.testing.assert_allclose(np.diff(angles), np.pi / 6)


def test_a_parallel_beams_axis_is_its_cor_and_its_rays_span_the_volume():
    geo, _ = written(misaligned(circular_scan((12, 4, 6), cone=False)[0], cor=1.5))
    assert abs(geo.COR) == pytest.approx(1.5)
    np.testing.assert_array_equal(geo.offOrigin, np.zeros(3))
    assert min(geo.DSO, geo.DSD - geo.DSO) > np.linalg.norm(GRID.extent) / 2
