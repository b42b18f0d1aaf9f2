"""Autofocus's kernels and its measure."""

import itertools

import numpy as np
import pytest
from grain_scans import grain_scan
from scipy.ndimage import gaussian_filter, map_coordinates
from small_scans import part_scan, small_scan
from subsets import reader_of, subset_of

from geograd import Grid, to_coefficients
from geograd.arrays import to_host
from geograd.backends import arguments, choose_backend
from geograd.calibration.autofocus.objective import Objective
from geograd.calibration.autofocus.pyramid import AutofocusModel
from geograd.calibration.autofocus.rois import POINTS, Rois
from geograd.calibration.autofocus.sharpness import _distinct_powers
from geograd.geometry import Orbit
from geograd.preprocessing.detail import band_of_detail, fine_part
from geograd.projector.whole_views import view_projector
from geograd.simulation import circular_scan, misaligned


def bordered(images):
    return np.pad(images, ((0, 0), (1, 2), (1, 4))).astype("f4")


def matrices_of(views):
    matrices = views.matrices()
    matrices[:, :2] += np.array([(views.cols + 1) / 2, (views.rows + 1) / 2])[:, None] * matrices[:, 2:]
    return matrices


def launch(device, kernel, points, views, images, *arrays):
    """Returns the last array, which the kernel fills."""
    backend = choose_backend(device)
    images = bordered(images)
    *inputs, output = (backend.asarray(array, array.dtype) for array in arrays)
    geometry = backend.asarray(matrices_of(views)), arguments.detector(images.shape, False), backend.asarray(images)
    backend.launch(kernel, 2, 0, backend.asarray(points.T), np.int64(len(points)), *geometry, *inputs, output)
    return to_host(output)


def power_sums(device, points, views, images):
    return launch(device, "power_sums", points, views, images, np.zeros((4, len(points)), "f4"))


def gradient(device, points, views, images, cotangent):
    outputs = cotangent.astype("f4"), np.zeros((len(views), 12))
    return launch(device, "power_sums_gradient", points, views, images, *outputs).reshape(-1, 3, 4)


def uneven(rng, cone, shape=(11, 20, 27)):
    return misaligned(circular_scan(shape, cone)[0], cor=0.7, detector_roll=0.1, angle=rng.normal(0, 0.1, shape[0]))


@pytest.mark.usefixtures("every_build")
@pytest.mark.parametrize("cone", [False, True])
def test_power_sums_are_those_of_bilinear_samples(rng, device, cone):
    views = uneven(rng, cone)
    images = rng.normal(size=views.shape)
    points = rng.uniform(-20, 20, (1040, 3))  # many miss the detector
    places = views.locate(points) + (np.array([views.cols, views.rows]) - 1) / 2
    samples = np.array(
        [
            map_coordinates(image, at.T[::-1], order=1, mode="grid-constant")
            for image, at in zip(images, places, strict=True)
        ]
    )
    expected = [np.sum(samples**power, axis=0) for power in (1, 2, 3, 4)]
    np.testing.assert_allclose(power_sums(device, points, views, images), expected, atol=2e-3, rtol=1e-3)


@pytest.mark.usefixtures("every_build")
def test_points_at_or_behind_the_source_or_not_finite_count_for_nothing(rng, device):
    views = circular_scan((1, 8, 8))[0]
    points = np.resize([views.source[0], 2 * views.source[0], (np.nan, 0, 0), (0, 0, np.inf), (1e30, 0, 0)], (16, 3))
    images = 1 + rng.random(views.shape)
    assert not power_sums(device, points, views, images).any()
    assert not gradient(device, np.resize(points[:2], (16, 3)), views, images, np.ones((4, 16))).any()


@pytest.mark.usefixtures("every_build")
@pytest.mark.parametrize("cone", [False, True])
def test_the_gradient_is_that_of_the_power_sums(rng, device, cone):
    views = uneven(rng, cone)
    images = 5 * gaussian_filter(rng.normal(size=views.shape), (0, 2, 2))
    points = rng.uniform(-8, 8, (9008, 3))
    cotangent = rng.normal(size=(4, 1)) * np.cos(points @ rng.normal(0, 0.2, 3))
    step = rng.normal(size=views.vectors.shape) * np.array([1 if cone else 0.05, 1, 0.05, 0.05])[:, None] * 2e-3
    ahead, behind = (views.with_vectors(views.vectors + sign * step) for sign in (1, -1))
    change = np.sum(
        cotangent * (power_sums(device, points, ahead, images) - power_sums(device, points, behind, images))
    )
    slopes = gradient(device, points, views, images, cotangent)
    assert np.sum(slopes * (matrices_of(ahead) - matrices_of(behind))) == pytest.approx(change, rel=0.01)


def blob(points):
    return np.exp(-np.sum((points - (2, -1, 1)) ** 2 / (14, 6, 10), axis=1))


def test_the_gradient_is_the_ray_kernels_with_the_volume_and_the_views_exchanged(rng):
    """In a parallel beam with square pixels of the voxels' size, Σ c(x) y(P x) is <y, A c>."""
    views = uneven(rng, cone=False, shape=(7, 40, 44))
    grid = Grid((24, 24, 24))
    images = gaussian_filter(rng.normal(size=views.shape), (0, 4, 4)).astype("f4")
    points = np.stack(np.meshgrid(*(grid.coordinates(axis) for axis in (2, 1, 0)), indexing="ij")[::-1], -1).reshape(
        -1, 3
    )
    coefficients = to_coefficients(blob(points).reshape(grid.shape), "quadratic")
    by_rays = view_projector(views, grid, 2, choose_backend("cpu")).gradient(coefficients, images)
    # On the grid's own points, which line up with the rows, the slopes of bilinear interpolation would not average out.
    lattice = np.outer(np.arange(128), (1, 25, 31)) % 128 / 32
    scattered = (4 * np.indices((6, 6, 6)).reshape(3, -1, 1).transpose(1, 2, 0) + lattice - 12).reshape(-1, 3)
    by_points = gradient("cpu", scattered, views, images, np.outer([0.5, 0, 0, 0], blob(scattered)))

    # Rigid motions of each view, which leave the rays as dense as they were.
    for name in ("detector_shift", "detector_roll", "angle", "axis_tilt"):
        moved = misaligned(views, **{name: [1e-5, 2e-5] if name == "detector_shift" else 1e-5})
        expected = np.sum(by_rays * (moved.vectors - views.vectors).reshape(-1, 12), axis=1)
        found = np.sum(by_points * (matrices_of(moved) - matrices_of(views)), axis=(1, 2))
        assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected), name


def test_no_view_meets_itself_in_the_measure(rng):
    values = rng.normal(size=6)
    found = _distinct_powers(np.array([np.sum(values**power) for power in (1, 2, 3, 4)]))
    expected = [sum(map(np.prod, itertools.permutations(values, count))) for count in (2, 3, 4)]
    np.testing.assert_allclose(found, expected)


def test_cells_fill_the_field_of_view_and_no_two_of_their_points_share_a_row(rng):
    views = circular_scan((30, 32, 64), cone=False)[0]
    rois = Rois.seen_by(views, Orbit.of(views), False, 10_000, rng)
    points = rois.points(np.zeros(3)).T
    inside = np.hypot(points[:, 0], points[:, 1]) < 30
    assert inside.sum() == pytest.approx(np.pi * 30**2 * 32 * POINTS / 8**3, rel=0.02)
    assert np.ptp(np.histogram(rois.pattern[:, 2] % 1, 4, (0, 1))[0]) == 0


def test_faint_and_strong_detail_come_out_alike_and_without_the_background(rng):
    texture = gaussian_filter(rng.normal(size=(1, 48, 160)), (0, 1, 1))
    images = texture * np.where(np.arange(160) < 80, 1, 3) + np.linspace(0, 50, 160)
    detail = band_of_detail(images.astype("f4"), None, np.array([[1.0, 0.0]]))[0, 8:-8]
    assert 1 < detail[:, 90:150].std() / detail[:, 10:70].std() < 1.4
    assert np.abs(detail[:, 10:70].mean()) < 0.02
    assert np.corrcoef(detail[:, 10:70].ravel(), texture[0, 8:-8, 10:70].ravel())[0, 1] > 0.6


def test_the_fixed_pattern_is_the_rings_and_not_the_outline():
    outline = np.tile(np.arange(40) > 20, (9, 1)) * 1.0
    rings = 0.1 * np.isin(np.arange(40), [5, 30])
    np.testing.assert_allclose(fine_part(outline + rings), np.tile(rings, (9, 1)), atol=1e-12)


def bending_of(scan):
    model = AutofocusModel(subset_of(scan, ["detector_shift"]))
    return Objective.near(model, 1, model.unknowns.zeros()).bending


def test_edges_alone_do_not_hold_the_trend_of_the_shifts_but_grains_do():
    assert bending_of(small_scan((150, 1, 256), body=(0.8, 0.7, 0.7), inclusions=25)) > 0.5
    assert bending_of(grain_scan((80, 16, 64), box=(0.9, 0.9, 0.2))) < 0.02


@pytest.mark.slow
def test_flat_faces_hold_the_views_unevenly_and_grains_do_not():
    def unevenness(scan):
        reader, unknowns = reader_of(scan)
        return Objective.near(AutofocusModel(reader.take(unknowns, 16)), 1, unknowns.zeros()).unevenness

    grains = unevenness(grain_scan((500, 32, 128), box=(0.3, 0.3, 0.2), cor=0))
    assert grains < 0.02 < unevenness(part_scan("scaffold", (500, 32, 128), cor=0))
