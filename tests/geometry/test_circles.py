"""Several orbits are told apart by their geometry, and one orbit with faults stays one."""

import numpy as np
import pytest
from several_orbits import calibrated, joined, orbit

from geograd.geometry import Orbit
from geograd.geometry.circles import circles_in
from geograd.simulation import misaligned

SEVERAL = {
    "stack": [{"height": height} for height in (0, 12, -12)],
    "tall stack": [{"height": 22 * level} for level in range(9)],
    "opposite offsets": [{"offset": offset, "arc": 220} for offset in (17, -17)],
    "other arcs": [{"offset": 17, "arc": 200}, {"offset": -17, "arc": 200, "start": 150}],
    "half turns that go on": [{"height": 18 * level, "arc": 180, "start": 180 * level} for level in range(3)],
    "mosaic": [{"offset": offset, "lift": lift} for offset in (-18, 18) for lift in (-9, 9)],
    "unequal": [{"shape": (200, 24, 48)}, {"shape": (30, 24, 48), "height": 15}],
    "fan": [{"shape": (48, 1, 48), "offset": offset, "arc": 220} for offset in (-40, 0, 40)],
}
TURN, AWAY = np.array([0.3, -0.5, 0.2]), np.array([70.0, -40, 25])


def found(views):
    return circles_in(views, Orbit.of(views))


def by_first_appearance(numbers):
    return np.argsort(np.argsort(np.unique(numbers, return_index=True)[1]))[numbers]


@pytest.mark.parametrize("cone", [True, False])
@pytest.mark.parametrize("case", SEVERAL)
def test_orbits_are_told_apart_in_any_order_and_pose(case, cone, rng):
    views, numbers = joined([calibrated(orbit(cone=cone, **each), rng) for each in SEVERAL[case]])
    for posed in (views, views.transposed(), views.rotated(TURN, AWAY)):
        for chosen in (slice(None), slice(None, None, 5), rng.permutation(len(views))):
            np.testing.assert_array_equal(found(posed[chosen]), by_first_appearance(numbers[chosen]))


def test_a_source_that_rises_over_a_detector_that_sinks_makes_another_orbit():
    views, numbers = joined([orbit(height=height, lift=-height) for height in (0, 10, -10)])
    np.testing.assert_array_equal(found(views), numbers)


def test_another_distance_is_another_orbit():
    views, numbers = joined([orbit(), orbit(zoom=1.6)])
    np.testing.assert_array_equal(found(views), numbers)


@pytest.mark.parametrize("cone", [True, False])
@pytest.mark.parametrize(("count", "arc"), [(3, 360), (12, 360), (41, 120), (90, 200), (90, 360), (240, 1080)])
def test_one_orbit_stays_one(count, arc, cone, rng):
    views = orbit((count, 24, 48), cone, arc=arc)
    time = np.linspace(0, 1, count)[:, None]
    shifts = [
        0 * time,
        rng.normal(0, 8, (count, 2)),
        3 * rng.standard_t(2, (count, 2)),
        30 * time,
        15 * np.sin(7 * time),
        20 * np.exp(-5 * time),
        5.0 * (time > 0.45),
        40.0 * (np.arange(count)[:, None] % 50 == 2),
    ]
    faulty = [misaligned(views, detector_shift=shift * np.ones(2)) for shift in shifts]
    for each in (*faulty, views.translated(time * (0, 0, 100)), misaligned(views, axis_tilt=0.6)):
        assert not found(each).any()


@pytest.mark.parametrize("cone", [True, False])
@pytest.mark.parametrize("case", SEVERAL)
def test_several_orbits_have_their_common_axis(case, cone):
    views = joined([orbit(cone=cone, **each) for each in SEVERAL[case]])[0].translated(AWAY)
    common = Orbit.of(views)
    np.testing.assert_allclose([*common.axis, *common.point[:2]], [0, 0, 1, *AWAY[:2]], atol=1e-4)
