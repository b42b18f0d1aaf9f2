import copy

import numpy as np
import pytest
import reference
from geometries import ANGLE_TYPES, TYPES, VECTOR_TYPES, example
from reference import BASES, inner, relative_error

from geograd.adapters.astra import backproject, geometry_gradient, project, to_rays
from geograd.adapters.astra.conventions import Setup, read_grid, read_views, write_views
from geograd.backends.cpu import CpuBackend
from geograd.projector.whole_views import view_projector


def reference_projections(volume, proj_geom, vol_geom, basis):
    upright = volume[::-1] if volume.ndim == 2 else volume
    return reference.project(upright, *to_rays(proj_geom), basis, read_grid(vol_geom))


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("kind", TYPES)
def test_projection_matches_the_reference_and_its_adjoint(rng, kind, basis, monkeypatch):
    monkeypatch.setenv("GEOGRAD_THREADS", "3")
    proj_geom, vol_geom, volume, shape = example(kind, rng)
    before = copy.deepcopy((proj_geom, vol_geom, volume))
    forward, values = project(volume, proj_geom, vol_geom, basis=basis), rng.uniform(size=shape)
    assert forward.shape == shape
    assert forward.flags.c_contiguous
    assert relative_error(forward, reference_projections(volume, proj_geom, vol_geom, basis)) < 1e-5
    back = backproject(values, proj_geom, vol_geom, basis=basis)
    assert inner(back, volume) == pytest.approx(inner(forward, values), rel=1e-5)
    np.testing.assert_equal((proj_geom, vol_geom, volume), before)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("kind", VECTOR_TYPES)
def test_geometry_gradient_matches_differences_of_the_reference(rng, kind, basis):
    proj_geom, vol_geom, volume, shape = example(kind, rng)
    cotangent, step = rng.normal(size=shape), 1e-8 * rng.normal(size=proj_geom["Vectors"].shape)
    gradient = geometry_gradient(volume, cotangent, proj_geom, vol_geom, basis=basis)
    ahead, behind = (
        reference_projections(volume, proj_geom | {"Vectors": proj_geom["Vectors"] + move}, vol_geom, basis)
        for move in (step, -step)
    )
    per_view = np.moveaxis(cotangent * (ahead - behind) / 2, -2, 0).reshape(len(step), -1).sum(axis=1)
    assert relative_error(np.sum(gradient * step, axis=1), per_view) < 1e-4


@pytest.mark.usefixtures("every_build")
@pytest.mark.parametrize("rays_per_launch", [20, 100, 10**6])
@pytest.mark.parametrize("kind", VECTOR_TYPES)
def test_the_jacobian_agrees_with_the_gradient_in_any_batches(rng, kind, rays_per_launch, monkeypatch):
    proj_geom, vol_geom, volume, _ = example(kind, rng)
    setup = Setup.read(proj_geom, vol_geom)
    projector = view_projector(setup.views, setup.grid, 2, CpuBackend())
    cotangent, tangents = rng.normal(size=setup.views.shape), rng.normal(size=(4, 3, 12))
    values, back = projector.project(volume), projector.backproject(cotangent)
    expected = np.einsum("vi,vki->vk", projector.gradient(volume, cotangent)[:, :12], tangents)

    monkeypatch.setattr(CpuBackend, "rays_per_launch", lambda *_, **__: rays_per_launch)
    same_values, derivatives = projector.jacobian(volume, tangents)
    assert relative_error(same_values, values) < 1e-6
    assert relative_error(projector.project(volume), values) < 1e-6
    assert relative_error(projector.backproject(cotangent), back) < 1e-5
    assert relative_error(np.einsum("vkrc,vrc->vk", derivatives, cotangent), expected) < 1e-4


@pytest.mark.parametrize("kind", ["parallel", "parallel_vec", "fanflat", "fanflat_vec"])
def test_2d_projection_matches_astras_line_projectors(rng, kind):
    astra = pytest.importorskip("astra")
    proj_geom, vol_geom, volume, _ = example(kind, rng)
    projector = astra.create_projector("line" if "parallel" in kind else "line_fanflat", proj_geom, vol_geom)
    data, expected = astra.create_sino(volume, projector)
    astra.data2d.delete(data)
    astra.projector.delete(projector)
    assert relative_error(project(volume, proj_geom, vol_geom), expected) < 1e-4


@pytest.mark.parametrize("kind", [kind for kind in TYPES if "3d" in kind or "cone" in kind])
def test_3d_rays_hit_the_pixels_that_astra_says(rng, kind):
    experimental = pytest.importorskip("astra.experimental")
    proj_geom, *_, shape = example(kind, rng)
    intercepts, directions = to_rays(proj_geom)
    views = read_views(proj_geom)[0]
    for row, view, col in np.ndindex(shape):
        point = intercepts[row, view, col] + 0.7 * directions[row, view, col]
        np.testing.assert_allclose(experimental.projectPoint(proj_geom, *point, view), (col, row), atol=1e-4)
        np.testing.assert_allclose(views.locate(point[None])[view, 0], (col - 4, row - 2), atol=1e-9)


@pytest.mark.parametrize("kind", ANGLE_TYPES)
def test_angles_give_the_vectors_of_geom_2vec(rng, kind):
    astra = pytest.importorskip("astra")
    proj_geom = example(kind, rng)[0]
    ours, theirs = write_views(*read_views(proj_geom)), astra.geom_2vec(proj_geom)
    assert ours["type"] == theirs["type"]
    np.testing.assert_allclose(ours["Vectors"], theirs["Vectors"], atol=1e-12)


def test_windows_may_be_under_option_options_or_absent():
    counts, window = {"GridColCount": 4, "GridRowCount": 2}, {"WindowMinX": 0, "WindowMaxX": 2}
    assert read_grid(counts).spacing == (1, 1)
    for key in ("option", "options"):
        grid = read_grid(counts | {key: window})
        assert (grid.shape, grid.spacing, grid.centre) == ((2, 4), (0.5, 1), (1, 0))


def with_numbers(start, numbers):
    def change(proj_geom):
        proj_geom["Vectors"][2, start : start + len(numbers)] = numbers

    return change


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("cone", lambda g: g.update(type="helix"), "unknown type 'helix'"),
        ("cone", lambda g: g.pop("DetectorSpacingX"), "proj_geom has no 'DetectorSpacingX'"),
        ("cone", lambda g: g.update(DetectorSpacingX=0), "degenerate detector"),
        ("cone", lambda g: g.update(DetectorRowCount=0), "DetectorRowCount"),
        ("cone", lambda g: g.update(ProjectionAngles=[]), "no views"),
        ("cone", lambda g: g.update(type="fanflat", DetectorCount=3, DetectorWidth=1), "is 2D, but vol_geom is 3D"),
        ("cone_vec", lambda g: g.update(Vectors=np.ones((4, 6))), r"\(views, 12\)"),
        ("cone_vec", with_numbers(0, [np.nan]), "Vectors'] contains NaN"),
        ("cone_vec", with_numbers(6, [1, 0, 0, 2, 0, 0]), "view 2 has a degenerate detector"),
        ("cone_vec", with_numbers(0, [5, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]), "rays lie in its plane"),
        ("parallel3d_vec", with_numbers(0, [0, 0, 0]), "view 2 has a zero direction"),
        ("cyl_cone_vec", with_numbers(12, [0]), "radius"),
    ],
)
def test_a_bad_geometry_is_named(rng, kind, change, message):
    proj_geom, vol_geom, volume, _ = example(kind, rng)
    change(proj_geom)
    with pytest.raises(ValueError, match=message):
        project(volume, proj_geom, vol_geom)


def test_arrays_of_the_wrong_shape_are_named(rng):
    proj_geom, vol_geom, volume, shape = example("cone", rng)
    with pytest.raises(ValueError, match="volume has shape"):
        project(volume.T, proj_geom, vol_geom)
    with pytest.raises(ValueError, match=r"projections has shape \(4, 5, 9\).*rows, views, columns"):
        backproject(np.ones((4, 5, 9)), proj_geom, vol_geom)
    with pytest.raises(ValueError, match="cotangent contains NaN"):
        geometry_gradient(volume, np.full(shape, np.nan), proj_geom, vol_geom)
