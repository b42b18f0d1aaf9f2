import numpy as np
import pytest
from small_scans import jitter, small_scan

from geograd import CalibrationWarning
from geograd.calibration.parameters.motion import Motion, least_motion
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.unchanged import undo_unsupported
from geograd.geometry import Orbit
from geograd.simulation import circular_scan


def unknowns_of(names, cone=False, **smooth):
    views = circular_scan((41, 16, 24), cone)[0]
    return Unknowns(views, Orbit.of(views), names, None, smooth, planar=False, free_pose=True)


def test_a_smooth_parameter_is_a_cubic_spline_with_knots_that_many_views_apart():
    unknowns = unknowns_of(["angle"], angle=8)
    units = np.eye(unknowns.size)[unknowns.blocks[0].span]
    basis = np.column_stack([unknowns.values(unit)["angle"] for unit in units])
    view = np.arange(41.0)
    cubics = [(view / 40) ** power for power in range(4)]
    splines = np.column_stack(cubics + [np.maximum((view - knot) / 40, 0) ** 3 for knot in (8, 16, 24, 32)])
    assert basis.shape == splines.shape
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, splines, rcond=None)[0], splines, atol=1e-9)


def test_knots_as_close_as_the_views_leave_one_value_per_view():
    np.testing.assert_array_equal(unknowns_of(["angle"], angle=1).blocks[0].spread.toarray(), np.eye(41))


def test_tangents_predict_the_views_near_a_point(rng):
    unknowns = unknowns_of(["cor", "detector_roll", "angle", "source_shift"], cone=True, angle=8)
    parameters, step = rng.normal(0, 1, unknowns.size), rng.normal(0, 1e-3, unknowns.size)
    np.testing.assert_allclose(unknowns.tangents(parameters).moved(step), unknowns.posed(parameters + step), atol=1e-5)


def test_places_in_the_volumes_frame_fall_on_the_same_pixels(rng):
    unknowns = unknowns_of(["cor"], cone=True)
    parameters, places = rng.normal(0, 1, unknowns.size), rng.normal(0, 5, (4, 3))
    moved, growth = unknowns.to_volume_frame(parameters, places)
    posed = unknowns.nominal.with_vectors(unknowns.posed(parameters))
    np.testing.assert_allclose(posed.locate(moved), unknowns.views(parameters).locate(places), atol=1e-9)
    assert np.linalg.norm(moved[0] - moved[1]) == pytest.approx(growth * np.linalg.norm(places[0] - places[1]))


def test_motion_is_in_pixels_and_leaves_out_a_move_of_the_whole_object():
    unknowns = unknowns_of(["detector_offset"])
    motion = Motion.at(unknowns, unknowns.zeros())
    sideways, along_the_axis = np.eye(unknowns.size)[:2]
    assert motion.rms(3 * sideways) == pytest.approx(3, rel=1e-3)
    assert motion.rms(3 * along_the_axis) == pytest.approx(0, abs=1e-3)


def test_least_motion_takes_out_a_move_of_the_whole_object_and_keeps_the_image(rng):
    unknowns = unknowns_of(["detector_shift"])
    parameters = unknowns.zeros()
    across, along = (block.span for block in unknowns.blocks)
    parameters[across] = 2 * np.cos(6 * np.pi * np.arange(41) / 41)
    wobble = parameters.copy()
    parameters[across] += 3 * np.cos(2 * np.pi * np.arange(41) / 41)
    parameters[along] += 4
    found = least_motion(unknowns, parameters, unknowns.prior_width())
    np.testing.assert_allclose(found[: along.stop], wobble[: along.stop], atol=0.01)
    np.testing.assert_allclose(Motion.at(unknowns, found).places, Motion.at(unknowns, parameters).places, atol=2e-3)


def test_wider_unknowns_express_the_same_geometry(rng):
    narrow = unknowns_of(["angle", "cor"], cone=True, angle=8)
    wide = unknowns_of(["detector_shift", "cor", "angle"], cone=True)
    parameters = rng.normal(0, 1, narrow.size)
    np.testing.assert_allclose(wide.posed(wide.embedding(narrow) @ parameters), narrow.posed(parameters), atol=1e-9)


def test_a_component_is_kept_if_its_own_errors_are_small_whatever_those_of_the_others(rng):
    """Along the beam each shift is vague, so its standard error is large. Across it, only the heights are vague."""
    unknowns = unknowns_of(["object_shift"])
    x, y, z = (block.span for block in unknowns.blocks)
    parameters, deviations = unknowns.zeros(), np.zeros((16, unknowns.size))
    parameters[y], parameters[z] = rng.normal(0, 0.5, 41), rng.normal(0, 2, 41)
    along_beam = rng.normal(0, 0.25, (16, 41, 1)) * unknowns.nominal.beam / np.linalg.norm(unknowns.nominal.beam[0])
    deviations[:, x], deviations[:, y], deviations[:, z] = (
        *along_beam[..., :2].transpose(2, 0, 1),
        rng.normal(0, 0.1, (16, 41)),
    )
    outcome = undo_unsupported(unknowns, parameters, np.linalg.norm(deviations, axis=0), deviations, ())
    assert outcome.unchanged == ("object_shift x",)


@pytest.mark.slow
def test_one_component_can_be_freed_alone():
    scan = small_scan((30, 16, 24), False, 0.5, detector_shift=jitter(0, 1))
    result = scan.calibrate(free="detector_shift.v", effort=0.05)
    assert scan.error(result.proj_geom) < 0.1
    assert not result.values["detector_shift"][:, 0].any()
    assert np.isinf(result.errors["detector_shift"][:, 0]).all()
    assert result.reliable
    assert "held at zero" in str(result)


@pytest.mark.slow
def test_a_fault_in_the_component_that_is_held_is_named():
    scan = small_scan((40, 16, 32), False, 0.5, detector_shift=jitter(1, 1))
    with pytest.warns(CalibrationWarning, match='Add "detector_shift"'):
        assert not scan.calibrate(free="detector_shift.v", effort=0.25).reliable


@pytest.mark.parametrize(
    ("free", "words"),
    [("detector_shift.x", "components are u, v"), ("cor.u", "no components"), ("detector_shift.v", "cannot show"),
     ({"cor": (-1, 1)}, "takes no bounds")],
)  # fmt: skip
def test_a_component_that_does_not_exist_or_a_bound_is_refused(free, words):
    with pytest.raises((ValueError, TypeError), match=words):
        small_scan().calibrate(free=free)


def test_a_dict_still_frees_its_names_but_says_that_its_values_are_ignored():
    with pytest.warns(UserWarning, match="only the names count") as caught:
        result = small_scan((40, 1, 32), cor=1.5).calibrate(free={"cor": 9.0}, effort=0.02)
    assert result.values["cor"] == pytest.approx(1.5, abs=0.05)
    assert caught[0].filename.endswith("small_scans.py")
