"""Air and polarity, where the brightest or the darkest pixels mislead."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from geograd.geometry.views import centred
from geograd.preprocessing.normalization import normalize
from geograd.preprocessing.reading import Images


def long_body(rng, first, radii):
    """An elliptic cylinder on 96 columns, the first of which lies this far from the axis."""
    angles = np.linspace(0, 2 * np.pi, 60)[:, None]
    half = np.hypot(radii[0] * np.cos(angles), radii[1] * np.sin(angles))
    chords = 2 * np.prod(radii) / half * np.sqrt(np.maximum(1 - ((first + np.arange(96)) / half) ** 2, 0))
    return chords[:, None] / 100 + rng.normal(0, 0.003, (60, 24, 96))


def normalized(values):
    return normalize(Images(values.astype("f4"), None, centred(24), centred(96), 0))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_level_top_of_a_body_on_an_offset_detector_is_not_air(rng, sign):
    found = normalized(0.7 + sign * long_body(rng, -12, (72, 60)))
    assert found.has_air
    assert np.sign(found.gain) == sign
    np.testing.assert_allclose(found.air, 0.7, atol=0.01)


def test_views_that_show_no_air_take_its_level_from_those_that_do(rng):
    values = long_body(rng, -12, (120, 60))
    assert (values.min(axis=(1, 2)) > 0.3).mean() > 0.3
    np.testing.assert_allclose(normalized(values).air, 0, atol=0.01)


def test_the_grainy_top_of_an_interior_scan_is_not_the_air_of_raw_counts(rng):
    grains = gaussian_filter(rng.normal(size=(60, 24, 96)), (2, 2, 2))
    found = normalized(long_body(rng, -80, (150, 100)) + 0.15 * grains)
    assert not found.has_air
    assert not found.looks_raw


def test_air_is_found_under_noise_of_a_quarter_of_the_objects_height(rng):
    values = long_body(rng, -48, (30, 24))
    found = normalized(values + rng.normal(0, 0.15, values.shape))
    assert found.has_air
    assert found.gain > 0


def test_specks_of_noise_in_wide_air_are_not_its_edge(rng):
    y, x = np.ogrid[-26:26, -6:58]
    ball = np.sqrt(np.maximum(1 - (x**2 + y**2) / 17**2, 0)) * np.ones((60, 1, 1))
    values = (ball + rng.normal(0, 0.12, ball.shape) * (1 + 1.5 * ball)).astype("f4")
    assert normalize(Images(values, None, centred(52), centred(64), 0)).has_air


def test_a_view_that_lost_the_beam_is_bad_but_one_of_lower_flux_is_not(rng):
    values = long_body(rng, -48, (30, 24))
    values[11] = 6 + 3 * gaussian_filter(rng.normal(size=(24, 96)), 3)
    values[40] += 6
    assert np.flatnonzero(normalized(values).bad_views).tolist() == [11]


def test_the_ends_of_a_slabs_tilt_series_have_not_lost_the_beam(rng):
    thickness = 1 / np.cos(np.radians(np.linspace(-60, 60, 61)))
    values = thickness[:, None, None] + 0.3 * gaussian_filter(rng.normal(size=(61, 24, 96)), (0, 2, 2))
    assert not normalized(values).bad_views.any()
    values[30] += 3
    assert np.flatnonzero(normalized(values).bad_views).tolist() == [30]


def test_a_body_that_fills_every_view_has_no_air(rng):
    found = normalized(long_body(rng, -12, (150, 130)))
    assert not found.has_air
    assert found.gain > 0
