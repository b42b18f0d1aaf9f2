import _thread
import threading
import tracemalloc

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import BASES, inner, relative_error

import geograd
from geograd import Grid
from geograd.backends.cpu import CpuBackend

GRIDS = [Grid((5, 7, 6), (0.7, 1.3, 1.0), (2.0, -1.0, 0.5)), Grid((8, 6), (0.4, 0.9), (-3.0, 1.0))]


def random_rays(rng, grid, count):
    through = grid.centre + rng.uniform(-0.6, 0.6, (count, grid.ndim)) * grid.extent
    directions = rng.normal(size=(count, grid.ndim)) * rng.uniform(0.2, 5, (count, 1))
    return through + rng.uniform(-4, 4, (count, 1)) * directions, directions


@pytest.mark.usefixtures("every_build")
@pytest.mark.parametrize("grid", GRIDS, ids=["3d", "2d"])
@pytest.mark.parametrize("basis", BASES)
class TestIdentities:
    def test_values_match_the_reference(self, rng, grid, basis):
        volume, rays = rng.normal(size=grid.shape), random_rays(rng, grid, 37)
        found = geograd.project(volume, *rays, basis=basis, grid=grid)
        assert found.dtype == np.float32
        assert relative_error(found, reference.project(volume, *rays, basis, grid)) < 1e-5

    def test_gradients_match_differences_of_the_reference(self, rng, grid, basis):
        volume, rays = rng.normal(size=grid.shape), np.array(random_rays(rng, grid, 9))
        values, *gradients = geograd.ray_gradients(volume, *rays, basis=basis, grid=grid)
        assert relative_error(values, reference.project(volume, *rays, basis, grid)) < 1e-5
        expected = np.zeros(rays.shape)
        for part, axis in np.ndindex(2, grid.ndim):
            step = np.zeros(rays.shape)
            step[part, :, axis] = 1e-7
            ahead, behind = (reference.project(volume, *moved, basis, grid) for moved in (rays + step, rays - step))
            expected[part, :, axis] = (ahead - behind) / 2e-7
        assert relative_error(gradients[0], expected[0]) < 1e-4
        assert relative_error(gradients[1], expected[1]) < 1e-4

    @pytest.mark.parametrize("threads", ["1", "2", "7"])
    def test_backprojection_is_the_adjoint(self, rng, grid, basis, threads, monkeypatch):
        monkeypatch.setenv("GEOGRAD_THREADS", threads)
        volume, rays, values = rng.normal(size=grid.shape), random_rays(rng, grid, 3001), rng.normal(size=3001)
        forward = geograd.project(volume, *rays, basis=basis, grid=grid)
        back = geograd.backproject(values, *rays, basis=basis, grid=grid)
        # The product with random values has about the size of this norm, unless it happens to cancel.
        assert abs(inner(back, volume) - inner(forward, values)) < 1e-5 * np.linalg.norm(forward)


@pytest.mark.usefixtures("every_build")
@pytest.mark.parametrize("count", [200, 5000], ids=["slabs", "slabs and copies"])
@pytest.mark.parametrize("shape", [(40, 90, 100), (3, 300, 310), (500, 520)])
@pytest.mark.parametrize("basis", BASES)
def test_threads_that_share_a_volume_give_one_threads_adjoint(rng, shape, count, basis, monkeypatch):
    grid, results = Grid(shape), []
    rays, values = random_rays(rng, grid, count), rng.normal(size=count)
    for threads in ("1", "6"):
        monkeypatch.setenv("GEOGRAD_THREADS", threads)
        results.append(geograd.backproject(values, *rays, basis=basis, grid=grid))
    assert relative_error(*results) < 1e-4


@st.composite
def awkward_cases(draw):
    """Rays through knots and cell centres along axes and diagonals: in planes, on edges, at corners, or outside."""
    shape = draw(st.lists(st.integers(1, 5), min_size=2, max_size=3))
    grid = Grid(shape, [draw(st.sampled_from([0.5, 1.0, 2.0])) for _ in shape], draw(st.sampled_from([0.0, 3.0])))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    steps = rng.integers(-1, 2, (19, grid.ndim))
    steps[~steps.any(axis=1), 0] = 1
    directions = steps * np.array(grid.spacing)
    through = grid.origin + rng.integers(-4, 2 * np.array(shape[::-1]) + 3, (19, grid.ndim)) / 2 * grid.spacing
    intercepts = through + draw(st.sampled_from([0, 1, -7, 1e5])) * directions
    return rng.uniform(0.5, 1.5, shape), intercepts, directions, grid


@pytest.mark.usefixtures("every_build")
@given(case=awkward_cases(), basis=st.sampled_from(BASES))
def test_rays_in_planes_on_edges_and_through_corners(case, basis):
    volume, *rays, grid = case
    expected = reference.project(volume, *rays, basis, grid)
    values, d_intercepts, d_directions = geograd.ray_gradients(volume, *rays, basis=basis, grid=grid)
    np.testing.assert_allclose(geograd.project(volume, *rays, basis=basis, grid=grid), expected, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-5)
    assert np.abs(d_intercepts).max() < 100
    assert np.isfinite(d_directions).all()
    back = geograd.backproject(np.ones(19), *rays, basis=basis, grid=grid)
    assert inner(back, volume) == pytest.approx(expected.sum(), rel=1e-5, abs=1e-5)


@pytest.mark.usefixtures("every_build")
@pytest.mark.parametrize("basis", BASES)
def test_a_distant_intercept_changes_only_the_lever(rng, basis):
    grid = GRIDS[0]
    volume, (intercepts, directions) = rng.normal(size=grid.shape), random_rays(rng, grid, 40)
    near = geograd.ray_gradients(volume, intercepts, directions, basis=basis, grid=grid)
    far = geograd.ray_gradients(volume, intercepts - 1e5 * directions, directions, basis=basis, grid=grid)
    assert relative_error(far[0], near[0]) < 1e-5
    assert relative_error(far[1], near[1]) < 1e-4
    assert relative_error(far[2], near[2] + 1e5 * near[1]) < 1e-4


@pytest.mark.usefixtures("every_build")
@pytest.mark.parametrize("basis", BASES)
def test_rays_that_miss_give_zeros_beside_one_that_hits(basis):
    intercepts = [[0, 0.1, 0.2], [0, 50, 0], [1e30, -1e30, 0], [0, 0, 1e15]]
    directions = [[1, 0, 0], [1, 0, 0], [1, 1, 0], [1e-25, 0, 0]]
    values, *gradients = geograd.ray_gradients(np.ones((4, 4, 4)), intercepts, directions, basis=basis)
    np.testing.assert_allclose(values, [4, 0, 0, 0], rtol=1e-6)
    assert not np.any(np.array(gradients)[:, 1:])


@pytest.mark.parametrize("basis", BASES)
def test_long_rays_keep_their_precision(rng, basis):
    grid = Grid((3, 2000))
    volume = rng.uniform(size=grid.shape)
    rays = rng.uniform(-1, 1, (2, 2)), np.array([[1, 3e-4], [-1, 7e-4]])
    assert (
        relative_error(geograd.project(volume, *rays, basis=basis), reference.project(volume, *rays, basis, grid))
        < 1e-5
    )


def test_rays_broadcast_batch_and_stay_unchanged(rng, monkeypatch):
    volume, directions = rng.normal(size=(4, 5, 6)), rng.normal(size=(3, 7, 3)).astype(">f4")
    for array in (volume, directions):
        array.flags.writeable = False
    whole = geograd.project(volume, np.tile([1, 0, 0], (3, 7, 1)), directions)
    monkeypatch.setattr(CpuBackend, "rays_per_launch", lambda *_: 4)
    np.testing.assert_array_equal(geograd.project(volume, [1, 0, 0], directions), whole)
    assert geograd.project(volume, np.empty((0, 3)), [1, 0, 0]).shape == (0,)
    assert geograd.project(volume, [0, 0, 0], [1, 0, 0]).shape == ()


def test_gradient_memory_does_not_grow_with_the_rays_length(rng):
    volume, rays = np.ones((160, 160, 160), "f4"), rng.normal(size=(2, 4096, 3))
    tracemalloc.start()
    geograd.ray_gradients(volume, *rays, basis="quadratic", device="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


def test_ctrl_c_stops_long_work_between_launches(rng, monkeypatch):
    launches, launch, started = [], CpuBackend.launch, threading.Event()

    def counted(*arguments):
        launches.append(None)
        started.set()
        launch(*arguments)

    monkeypatch.setattr(CpuBackend, "launch", counted)
    monkeypatch.setenv("GEOGRAD_THREADS", "1")
    directions = np.broadcast_to([1, 0.9], (3_000_000, 2))
    threading.Thread(target=lambda: started.wait() and _thread.interrupt_main(), daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        geograd.project(np.ones((1000, 1000)), [0, 0], directions, basis="linear", device="cpu")
    assert len(launches) < 5  # of 60 or more


@pytest.mark.parametrize("shape", [(5, 6), (1, 4, 7)])
@pytest.mark.parametrize("basis", BASES)
def test_coefficients_interpolate_the_values(rng, shape, basis):
    values = rng.normal(size=shape)
    np.testing.assert_allclose(geograd.to_values(geograd.to_coefficients(values, basis), basis), values, atol=1e-5)


def test_a_quadratic_coefficient_has_the_splines_samples():
    impulse = np.pad([[1.0]], 1)
    np.testing.assert_allclose(geograd.to_values(impulse, "quadratic"), np.outer([1, 6, 1], [1, 6, 1]) / 64)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"volume": np.ones(4)}, ValueError, "volume must be a 2D or 3D"),
        ({"volume": np.full((2, 2, 2), np.nan)}, ValueError, "volume contains NaN"),
        ({"volume": np.full((2, 2, 2), 1e300)}, ValueError, "volume contains values too large"),
        ({"volume": np.ones((2, 2, 2), complex)}, TypeError, "volume must be an array of real"),
        ({"intercepts": [0, np.inf, 0]}, ValueError, "intercepts contains NaN"),
        ({"intercepts": [0, 0]}, ValueError, r"intercepts must have shape \(..., 3\)"),
        ({"intercepts": np.ones((3, 3))}, ValueError, "do not broadcast"),
        ({"directions": [[1, 0, 0], [0, 0, 0]]}, ValueError, r"zero direction, at ray \(1,\)"),
        ({"basis": "cubic"}, ValueError, "basis must be"),
        ({"grid": Grid((2, 2, 3))}, ValueError, "volume has shape"),
        ({"grid": (2, 2, 2)}, TypeError, "grid must be a geograd.Grid"),
        ({"device": "tpu"}, ValueError, "device must be"),
    ],
)
def test_bad_input_is_named(change, error, message):
    good = {"volume": np.ones((2, 2, 2)), "intercepts": [0, 0, 0], "directions": np.ones((2, 3))}
    with pytest.raises(error, match=message):
        geograd.project(**good | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5,), "shape"),
        (((2, 0),), "shape"),
        (((2, 2.5),), "shape"),
        (((2, 2), -1), "spacing"),
        (((2, 2), 1, [1] * 3), "centre"),
    ],
)
def test_a_bad_grid_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Grid(*arguments)
