import numpy as np
import pytest
from reference import inner, relative_error

from geograd.calibration.joint.weighting import Weighting

SHAPE = (30, 12, 16)


@pytest.fixture
def data(rng):
    return rng.uniform(0, 2, SHAPE).astype(np.float32)


@pytest.fixture
def noise(rng):
    return rng.normal(0, 0.05, SHAPE).astype(np.float32)


def weighting_of(data, weights=None, adapted_to=None, across_rows=False):
    weighting = Weighting(data, data**2, weights, across_rows)
    if adapted_to is not None:
        weighting.adapt(adapted_to)
    return weighting


def cost(weighting, residual):
    return inner(residual, weighting(residual))


def kept(data, adapted_to, residual):
    """The share of a residual's cost that is left once the weighting has adapted."""
    return cost(weighting_of(data, adapted_to=adapted_to), residual) / cost(weighting_of(data), residual)


def rings(rng):
    return np.broadcast_to(rng.normal(0, 0.05, SHAPE[1:]).astype(np.float32), SHAPE)


@pytest.mark.parametrize(("strength", "share"), [(0, 1), (1, 0.1), (10, 0.02)])
def test_rings_count_for_less_the_more_they_stand_out(rng, data, noise, strength, share):
    """As strong as the noise, they are left three of the thirty views' worth. They never count for nothing."""
    pattern = rings(rng)
    assert kept(data, noise + strength * pattern, pattern) == pytest.approx(share, rel=0.25)


def test_rings_leave_the_rest_of_the_residual_its_weight(rng, data, noise):
    assert kept(data, noise + rings(rng), noise - noise.mean(axis=0)) == pytest.approx(1, abs=0.1)


def test_the_mean_of_a_few_views_is_not_taken_for_rings(rng, data, noise):
    pattern = rings(rng)[:6]
    assert kept(data[:6], noise[:6] + 10 * pattern, pattern) == pytest.approx(1, abs=0.15)


def test_an_offset_per_view_costs_nothing(rng, data, noise):
    weighting = weighting_of(data, rng.random(SHAPE, np.float32))
    drifting = noise + rng.normal(0, 1, (30, 1, 1)).astype(np.float32)
    assert relative_error(weighting(drifting), weighting(noise)) < 1e-3
    assert relative_error(weighting.unexplained(drifting), weighting.unexplained(noise)) < 1e-3


def test_beam_hardening_costs_no_more_than_the_change_of_scale_in_it(data):
    weighting = weighting_of(data)
    scale = inner(data**2, weighting(data)) / cost(weighting, data)
    bend = data**2 - np.float32(scale) * data
    assert abs(cost(weighting, bend)) < 1e-4 * inner(bend, weighting.within_views(bend))
    assert np.abs(weighting.unexplained(bend)).max() < 1e-4
    assert cost(weighting, data) == pytest.approx(weighting.signal, rel=1e-4)


def test_a_view_that_fits_far_worse_than_the_rest_is_distrusted(data, noise):
    noise[7] *= 10
    weighting = weighting_of(data, adapted_to=noise)
    assert weighting.trust.views[7] == pytest.approx(0.1, rel=0.3)
    assert (np.delete(weighting.trust.views, 7) == 1).all()
    assert kept(data, noise, noise * (np.arange(30) == 7)[:, None, None]) == pytest.approx(0.01, rel=0.6)


def test_a_view_that_fits_well_is_trusted_however_well_the_rest_fit(data, noise):
    noise[7] *= 100
    assert (weighting_of(data, adapted_to=1e-3 * noise).trust.views == 1).all()


def test_a_pixel_at_ten_times_its_views_rms_counts_for_a_fifth(data, noise):
    spike = np.zeros(SHAPE, np.float32)
    spike[7, 5, 8] = 1
    assert kept(data, noise + spike, spike) == pytest.approx(0.2, rel=0.25)


def test_masked_pixels_stay_out_after_adapting(data, noise):
    weights = np.ones(SHAPE, np.float32)
    weights[:, 3:6, 4:9] = 0
    spoiled = noise + 5 * (1 - weights)
    found = weighting_of(data, weights, adapted_to=spoiled)(spoiled)
    assert relative_error(found, weighting_of(data, weights, adapted_to=noise)(noise)) < 1e-4


def test_the_weighting_is_symmetric(rng, data, noise):
    weighting = weighting_of(data, rng.random(SHAPE, np.float32), adapted_to=noise + rings(rng))
    matrix = np.array([weighting(unit.reshape(SHAPE)).ravel()[:40] for unit in np.eye(40, data.size, dtype="f4")])
    assert relative_error(matrix, matrix.T) < 1e-5


@pytest.mark.parametrize("across_rows", [False, True])
def test_slow_backgrounds_across_the_axis_count_for_less_than_detail(across_rows):
    weighting = weighting_of(np.ones((1, 64, 64), np.float32), across_rows=across_rows)

    def ratio(axis):
        waves = (np.cos(np.pi * k * (np.indices((1, 64, 64), np.float32)[axis] + 0.5) / 64) for k in (4, 8))
        return np.divide(*[cost(weighting, wave) for wave in waves])

    across, along = (1, 2) if across_rows else (2, 1)
    assert ratio(across) == pytest.approx(0.55, abs=0.05)
    assert ratio(along) == pytest.approx(1.08, abs=0.02)
