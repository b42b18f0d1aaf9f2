"""FDK of several orbits: stacked, side by side, or both."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from several_orbits import calibrated, joined, orbit

from geograd import Grid
from geograd.adapters import astra
from geograd.adapters.astra.conventions import from_stack, write_grid, write_views
from geograd.backends import CpuBackend
from geograd.geometry import Orbit
from geograd.reconstruction.fdk import Fdk
from geograd.reconstruction.least_squares import LeastSquares
from geograd.reconstruction.orbit_parts import part_of
from geograd.reconstruction.weights import warn_unless_circular
from geograd.simulation import Phantom, misaligned

pytestmark = pytest.mark.filterwarnings("error")
SHAPE, FAN = (40, 16, 32), (90, 1, 48)


def stacked(step, shape=SHAPE, count=3, **options):
    return [orbit(shape, height=step * (level - (count - 1) / 2), **options) for level in range(count)]


def mosaic():
    return stacked(12, offset=12, arc=230) + stacked(12, offset=-12, arc=230)


def body(radius, height=1e4):
    """Of density one, with a denser ball off the axis."""
    radii = np.array([[radius, 0.9 * radius, height], [4, 4, 4]])
    return Phantom(np.array([[0, 0, 0], [5, -3, 2.0]]), np.eye(3) / radii[:, None], np.array([1, 0.5]))


def fdk(stack, views, grid, **options):
    geometry = write_views(views, grid.ndim), write_grid(grid)
    volume = astra.fdk(from_stack(stack, grid.ndim), *geometry, progress=False, **options)
    return volume[::-1] if grid.ndim == 2 else volume  # ASTRA's images have y falling


def error(volume, phantom, grid, radius):
    """The largest within that radius, blurred so that edges do not hide shading."""
    inside = np.hypot(*np.ix_(grid.coordinates(1), grid.coordinates(0))) < radius
    return np.abs(gaussian_filter(volume - phantom.values(grid), 1.5))[..., inside].max()


def plain_fdk(stack, views):
    return Fdk(stack, views, np.zeros(3), "ram-lak", True, CpuBackend())


SIDE_BY_SIDE = {
    "opposite": ([orbit(FAN, offset=offset, arc=230) for offset in (17, -17)], 36),
    "touching": ([orbit(FAN, offset=offset, arc=230) for offset in (24, -24)], 42),
    "full turns": ([orbit(FAN, offset=offset) for offset in (17, -12)], 36),
    "other arcs": ([orbit(FAN, offset=17, arc=250), orbit((150, 1, 48), offset=-17, arc=240, start=20)], 36),
    "twice each": ([orbit(FAN, offset=offset, arc=230) for offset in (17, -17, 17, -17)], 36),
    "five": ([orbit((90, 1, 24), False, offset=offset, arc=180) for offset in range(-40, 41, 20)], 46),
    "a closer look": ([orbit(FAN), orbit(FAN, zoom=2)], 21),
}


@pytest.mark.parametrize("case", SIDE_BY_SIDE)
def test_orbits_side_by_side_give_true_values(case):
    orbits, radius = SIDE_BY_SIDE[case]
    views, phantom, grid = joined(orbits)[0], body(radius), Grid((2 * radius + 8,) * 2)
    assert error(fdk(phantom.scan(views), views, grid), phantom, grid, 0.8 * radius) < 0.02


STACKS = {
    "half overlap": (lambda rng: stacked(8, count=5), 13),
    "touching": (lambda rng: stacked(16), 13),
    "parallel, touching": (lambda rng: stacked(16, cone=False, arc=180), 13),
    "short and unequal": (
        lambda rng: [orbit((n, 16, 32), height=h, arc=220) for n, h in ((40, -12), (70, 0), (50, 12))],
        13,
    ),
    "calibrated": (lambda rng: [calibrated(each, rng) for each in stacked(10, count=4)], 12),
    "rolled": (lambda rng: [misaligned(each, detector_roll=0.08) for each in stacked(13)], 13),
    "curved": (lambda rng: [replace(each, radius=np.full(len(each), 150.0)) for each in stacked(13)], 13),
    "on its side": (lambda rng: [each.transposed() for each in stacked(13)], 13),
    "mosaic": (lambda rng: mosaic(), 22),
    "staggered": (lambda rng: [orbit(SHAPE, height=7 * n, offset=12 * (-1) ** n, arc=230) for n in range(-3, 4)], 22),
}


@pytest.mark.parametrize("case", STACKS)
def test_a_stack_gives_true_values_in_any_order(case, rng):
    make, radius = STACKS[case]
    views = joined(make(rng))[0]
    views = views[rng.permutation(len(views))]
    phantom, grid = body(radius, 60), Grid((32, 2 * radius + 4, 2 * radius + 4))
    assert error(fdk(phantom.scan(views, rays_across=1), views, grid), phantom, grid, 0.65 * radius) < 0.035


def test_a_mosaic_of_a_wider_body_is_extended_only_at_its_outer_edges(device):
    views = joined(stacked(12, count=2, offset=15, arc=230) + stacked(12, count=2, offset=-15, arc=230))[0]
    phantom, grid = body(40), Grid((8, 40, 40))
    stack = phantom.scan(views, rays_across=1)
    extended, cut = (
        error(fdk(stack, views, grid, extend=flag, device=device), phantom, grid, 18) for flag in (True, False)
    )
    assert extended < min(0.05, cut / 2)


def shares_of_the_upper_orbit(step, shape, grid):
    views, numbers = joined(stacked(step, shape, count=2))
    stack = body(14).scan(views, rays_across=1)
    upper, both = (plain_fdk(stack * factor, views).volume(grid) for factor in (np.float32(numbers)[:, None, None], 1))
    return (upper / both)[:, 0, 0]


def test_orbits_fade_into_each_other_within_what_all_their_views_see():
    grid = Grid((81, 1, 1), 0.25, (-10, 0, 0))
    shares, heights = shares_of_the_upper_orbit(20, (40, 32, 32), grid), grid.coordinates(2)
    reach = 16 * (1 - 10 / 96) - 10  # of either orbit's cone past the middle
    np.testing.assert_allclose(
        shares[np.abs(heights) > reach + 0.1], heights[np.abs(heights) > reach + 0.1] > 0, atol=1e-6
    )
    assert np.abs(np.diff(shares)).max() < 0.1


def test_the_orbit_with_the_smaller_cone_angle_is_preferred():
    assert shares_of_the_upper_orbit(12, (40, 64, 32), Grid((1, 1, 1), 1.0, (-6, 0, 6)))[0] > 0.95


@pytest.mark.parametrize("turn", [(0, 0, 0), (0.3, 0.2, 0)])
def test_slabs_are_those_of_the_whole(turn):
    views = joined(mosaic())[0][::2].rotated(np.array(turn), np.zeros(3))
    scan, grid = plain_fdk(body(30).scan(views, rays_across=1), views), Grid((12, 10, 10), 4.0)
    slabs = [scan.volume(part_of(grid, [range(first, first + 3), range(10), range(10)])) for first in range(0, 12, 3)]
    np.testing.assert_allclose(np.concatenate(slabs), scan.volume(grid), atol=1e-4)


def test_a_series_moves_the_axis_of_every_orbit():
    views, phantom, grid = joined(stacked(12))[0], body(12), Grid((32, 28, 28))
    stack = phantom.scan(views.translated(-2 * Orbit.of(views).sideways), rays_across=1)
    still, moved = (error(volume, phantom, grid, 12) for volume in plain_fdk(stack, views).axis_series(grid, [0, 2]))
    assert moved < min(0.035, still / 2)


class Watched:
    """Zeros, of which it notes the parts that are read."""

    def __init__(self, shape):
        self.is_read = np.zeros(shape[:2], bool)
        self.stack = np.broadcast_to(np.float32(0), shape)

    def __getitem__(self, index):
        self.is_read[index] = True
        return self.stack[index]


def test_a_slab_reads_only_its_orbits_and_rows():
    views, numbers = joined(stacked(28, (12, 32, 32), count=5))
    stack = Watched(views.shape)
    scan = plain_fdk(stack, views)
    stack.is_read[:] = False
    scan.volume(Grid((2, 20, 20), 1.0, (0, 0, 28)))
    assert set(numbers[stack.is_read.any(axis=1)]) == {3}
    assert stack.is_read.any(axis=0).sum() <= 6


def test_memory_does_not_grow_with_the_number_of_orbits():
    def peak(count):
        views = joined(stacked(12, (64, 16, 512), count, cone=False))[0]
        stack = Watched(views.shape)
        tracemalloc.start()
        plain_fdk(stack, views).volume(Grid((4, 16, 16)))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(12) < 1.2 * peak(2)


UNMEASURED = {
    "gap": (stacked(20), "no ray covers"),
    "wedge": (stacked(160, (40, 160, 160)), "overlap too little"),
    "arcs too short": ([orbit(SHAPE, offset=offset, arc=185) for offset in (12, -12)], "every line"),
    "the same lines twice": (
        [orbit(SHAPE, False, offset=12 * s, arc=180, start=90 * s) for s in (1, -1)],
        "every line",
    ),
    "apart": ([orbit((40, 16, 2000), False, offset=offset, arc=180) for offset in (-2003, 0, 2003)], "every line"),
    "no partner": ([*mosaic(), orbit(SHAPE, height=28, offset=12, arc=230)], "every line"),
    "one offset orbit": ([orbit(SHAPE, offset=12, arc=230)], "every line"),
    "parallel helix": ([orbit(SHAPE, False).translated(np.outer(np.arange(40), (0, 0, 1)))], "helical"),
}


@pytest.mark.parametrize("case", UNMEASURED)
def test_what_the_orbits_leave_unmeasured_is_warned_of(case):
    orbits, reason = UNMEASURED[case]
    views = joined(orbits)[0]
    with pytest.warns(UserWarning, match=f"{reason}.*least squares"):
        warn_unless_circular(views, Orbit.of(views))


def test_a_bad_view_is_named_by_its_place_in_the_scan():
    views = joined(stacked(12))[0]
    stack = np.zeros(views.shape)
    stack[95] = np.nan
    with pytest.raises(ValueError, match="first in view 95"):
        fdk(stack, views, Grid((32, 4, 4)))


def test_the_toolboxes_fdk_is_refused_several_orbits():
    views = joined(stacked(12))[0]
    with pytest.raises(ValueError, match="needs a single orbit"):
        astra.prepare_fdk(from_stack(np.zeros(views.shape), 3), write_views(views, 3), write_grid(Grid((8, 8, 8))))


def test_least_squares_takes_a_stack():
    views, phantom, grid = joined(stacked(9, (20, 12, 24)))[0], body(10, 60), Grid((24, 24, 24))
    values, _ = LeastSquares(phantom.scan(views), views, grid, 1, CpuBackend()).solve(12, lambda _: None)
    assert error(values, phantom, grid, 6.5) < 0.035
