"""Views that something has covered, and those that only look so."""

import numpy as np
import pytest
from small_scans import jitter, small_scan

from geograd.adapters.astra.conventions import read_views
from geograd.geometry.views import centred
from geograd.preprocessing.normalization import normalize
from geograd.preprocessing.reading import Images
from geograd.simulation import geometry_error


def bad_views(stack, angles=None):
    images = Images(stack.astype("f4"), None, *map(centred, stack.shape[1:]), 0)
    return normalize(images, angles).bad_views


def shadow(count, cols, start, stop):
    """(views, 1, columns) depths behind a post whose edges cross the view in 4°."""
    degrees = np.linspace(0, 180, count)[:, None, None] + np.linspace(-2, 2, cols)
    return 5.0 * (np.minimum(degrees - start, stop - degrees) > 0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("count", "start", "stop"), [(60, 70, 110), (900, 70, 110), (200, 150, 190), (200, -9, 20)])
def test_the_views_behind_a_post_are_bad_in_any_order(rng, sign, count, start, stop):
    clear = small_scan((count, 1, 64), False, 0.5, inclusions=5).stack
    depths = shadow(count, 64, start, stop)
    order = rng.permutation(count)
    found = bad_views(sign * (clear / clear.max() + depths)[order], angles=order)
    assert found[depths.mean(axis=(1, 2))[order] > 0.2].all()
    assert not found[~depths.any(axis=(1, 2))[order]].any()


@pytest.mark.parametrize("length", [0.4, 2])
def test_a_plate_that_turns_edge_on_covers_nothing(length):
    stack = small_scan((90, 1, 96), False, body=(length, length / 15, 0.2), inclusions=0).stack
    assert not bad_views(stack).any()


@pytest.mark.slow
def test_every_covered_view_is_named_though_the_subset_has_only_some():
    scan = small_scan((400, 1, 64), False, 0.5, cor=3.3)
    depths = shadow(400, 64, 70, 110)
    scan.stack = (scan.stack + scan.stack.max() * depths).astype("f4")
    result = scan.calibrate(effort=0.05)
    covered = np.flatnonzero(depths.any(axis=(1, 2)))
    assert result.reliable
    assert result.values["cor"] == pytest.approx(3.3, abs=0.05)
    assert set(covered[1:-1]) <= set(result._record.left_out) <= set(covered)
    assert " to " in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("cone", "turns"), [(False, 0.5), (True, 1)])
def test_the_clear_views_are_aligned_alike_in_any_order(rng, cone, turns):
    scan = small_scan((90, 1, 64), cone, turns, detector_shift=jitter(1.5, 0))
    scan.stack[30:36, :, 20:] += 5 * scan.stack.max()
    clear = np.r_[:30, 36:90]
    in_turn = read_views(scan.calibrate(effort=0.3).proj_geom)[0]
    assert geometry_error(in_turn[clear], scan.actual[clear], scan.phantom) < 0.1
    order = rng.permutation(90)
    scan.stack, scan.nominal = scan.stack[order], scan.nominal[order]
    shuffled = read_views(scan.calibrate(effort=0.3).proj_geom)[0][np.argsort(order)]
    assert geometry_error(shuffled[clear], in_turn[clear], scan.phantom) < 0.05
