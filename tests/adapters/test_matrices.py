import numpy as np
import pytest

from geograd.adapters import astra
from geograd.adapters.astra.conventions import read_views, write_views
from geograd.files.vendors.rtk import rtk_text
from geograd.simulation import circular_scan, misaligned

ROWS, COLS = 9, 14


def askew(cone):
    rng = np.random.default_rng(0)
    faults = {"object_rotation": rng.normal(0, 0.1, (7, 3)), "detector_shift": rng.normal(0, 2, (7, 2))}
    return misaligned(circular_scan((7, ROWS, COLS), cone=cone)[0], cor=2, detector_roll=0.1, **faults)


def pixels(matrices, points):
    mapped = np.c_[points, np.ones(len(points))] @ matrices.swapaxes(1, 2)
    return mapped[..., :2] / mapped[..., 2:]


@pytest.mark.parametrize("cone", [True, False])
def test_a_point_on_a_pixels_ray_falls_on_that_pixel(cone):
    proj_geom = write_views(askew(cone), 3)
    intercepts, directions = astra.to_rays(proj_geom)
    for view, matrix in enumerate(astra.to_matrices(proj_geom)):
        point = intercepts[2, view, 11] + 0.4 * directions[2, view, 11]
        assert pixels(matrix[None], point[None]).ravel() == pytest.approx([11, 2], abs=1e-4)


@pytest.mark.parametrize("cone", [True, False])
def test_any_scale_or_sign_is_the_same_view(cone):
    views = askew(cone)
    matrices = astra.to_matrices(write_views(views, 3))
    scaled = matrices * np.array([-1e9, 1e-9, 3, -1, 1, 7, -0.1])[:, None, None]
    kept = scaled.copy()
    back = astra.from_matrices(scaled, ROWS, COLS, pitch=views.pitch[0, 0] if cone else None)
    assert back["type"] == ("cone_vec" if cone else "parallel3d_vec")
    assert np.array_equal(scaled, kept)
    points = np.random.default_rng(1).normal(0, 3, (5, 3))
    assert read_views(back)[0].locate(points) == pytest.approx(views.locate(points), abs=1e-8)
    if cone:
        assert back["Vectors"] == pytest.approx(views.vectors.reshape(-1, 12), abs=1e-8)


@pytest.mark.slow
def test_rtks_own_matrices_are_ours(tmp_path):
    itk = pytest.importorskip("itk")
    views = askew(True)
    (tmp_path / "geometry.xml").write_text(rtk_text(views, corner=(0, 0)))
    geometry = itk.RTK.read_geometry(str(tmp_path / "geometry.xml"))
    theirs = np.array([itk.array_from_matrix(geometry.GetMatrix(view)) for view in range(len(views))])
    # RTK's give millimetres on the detector, and its axis is y.
    pitch = views.pitch[0, 0]
    theirs = np.diag([1 / pitch, 1 / pitch, 1]) @ theirs[..., [0, 2, 1, 3]] * (1, -1, 1, 1)
    points = np.random.default_rng(1).normal(0, 3, (5, 3))
    assert pixels(theirs, points) == pytest.approx(pixels(astra.to_matrices(write_views(views, 3)), points), abs=1e-6)
    back = astra.from_matrices(theirs, ROWS, COLS, pitch)
    assert back["Vectors"] == pytest.approx(views.vectors.reshape(-1, 12), abs=1e-6)


CONE, PARALLEL = (astra.to_matrices(write_views(askew(cone), 3)) for cone in (True, False))


@pytest.mark.parametrize(
    ("matrices", "pitch", "message"),
    [
        (CONE, None, "give pitch"),
        (CONE, -1, "pitch"),
        (CONE[0], 1, r"shape \(views, 3, 4\)"),
        (CONE * np.nan, 1, "matrices"),
        (np.concatenate([CONE, PARALLEL]), 1, "views 0 and 7 differ"),
        (CONE[:, [0, 0, 2]], 1, "view 0 is singular"),
        (0 * CONE, 1, "view 0 is singular"),
    ],
)
def test_bad_matrices_are_refused_by_name(matrices, pitch, message):
    with pytest.raises(ValueError, match=message):
        astra.from_matrices(matrices, ROWS, COLS, pitch)


def test_a_2d_geometry_has_no_matrices():
    with pytest.raises(ValueError, match="proj_geom must be 3D"):
        astra.to_matrices(write_views(circular_scan((7, 1, COLS))[0], 2))
