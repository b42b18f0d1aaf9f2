from dataclasses import replace

import numpy as np

from geograd.backends import CpuBackend
from geograd.calibration.joint.sampling import Sampling
from geograd.calibration.joint.support import extend
from geograd.geometry.views import centred
from geograd.preprocessing.reading import Images

SAMPLING = Sampling(8, 12, np.array([3.0, 2.0]), np.arange(1))


def resampled(values, weights=None):
    return SAMPLING.resample(Images(values.astype(np.float32), weights, centred(16), centred(36), 0), CpuBackend())


def test_a_slope_is_sampled_in_place_up_to_the_detectors_edges():
    data = resampled((centred(16)[:, None] + 0.5 * centred(36))[None])[0]
    np.testing.assert_allclose(data[0], 2 * centred(8)[:, None] + 1.5 * centred(12), atol=1e-3)


def test_squares_are_taken_before_the_blur_as_beam_hardening_acts():
    data, squares, _ = resampled(np.indices((1, 16, 36))[2] % 2 * 2)
    np.testing.assert_allclose(data[..., 2:-2], 1, atol=0.01)
    np.testing.assert_allclose(squares[..., 2:-2], 2, atol=0.01)


def test_a_gap_leaves_no_mark_in_the_data_and_no_weight_beside_it():
    weights = np.full((1, 16, 36), 0.25, np.float32)
    weights[..., 15:21] = 0
    data, _, roots = resampled(np.where(weights > 0, 3, 0), weights)
    np.testing.assert_allclose(data, 3, rtol=1e-3)
    np.testing.assert_array_equal(roots[..., 4:8], 0)
    np.testing.assert_allclose(roots[..., [0, 1, 2, 9, 10, 11]], 0.5, rtol=1e-3)


def test_a_long_object_is_continued_into_the_slices_that_few_rays_reach():
    volume, seen = np.arange(6.0).reshape(6, 1, 1), np.array([0, 1, 8, 10, 9, 2]).reshape(6, 1, 1)
    assert extend(volume, seen, 0).ravel().tolist() == [2, 2, 2, 3, 4, 4]


def test_the_parts_of_a_noisy_residual_add_up_and_share_no_noise(rng):
    images = Images(rng.standard_normal((4000, 16, 36), "f4"), None, centred(16), centred(36), 0)
    sampling = replace(SAMPLING, chosen=np.arange(4000))
    residual = sampling.resample(images, CpuBackend())[0]
    tiles = np.indices((8, 12))[1] % 2

    def correlation(noise):
        parts = list(sampling.split(residual, images, tiles, noise))
        np.testing.assert_allclose(sum(parts), residual, atol=1e-4)
        return np.corrcoef([part.sum(axis=(1, 2)) for part in parts])[0, 1]

    assert correlation(noise=0) > 0.5
    assert abs(correlation(noise=1)) < 0.06
