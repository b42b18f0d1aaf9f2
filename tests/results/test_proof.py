"""What shows, with no ground truth, that a calibration has worked."""

from dataclasses import replace

import numpy as np
import pytest
from small_scans import jitter, small_scan

from geograd.results.half_turns import HalfTurns
from geograd.results.slice_sharpness import sharpness_gain
from geograd.results.view_misfits import ViewMisfits
from geograd.simulation import misaligned


@pytest.fixture(scope="module")
def record():
    return small_scan((160, 1, 96), inclusions=60, cor=2.0).calibrate(effort=0.1)._record


def resolutions(record, **faults):
    """With these faults, and without."""
    halves = HalfTurns.of(replace(record, nominal=misaligned(record.views, **faults)), record.imaging, np.zeros(3))
    return halves.resolution(halves.before), halves.resolution(halves.after)


def test_the_half_turns_rank_wrong_axes_and_jitters(record, rng):
    far, near = (resolutions(record, cor=cor)[0] for cor in (3, 1))
    shaken, right = resolutions(record, detector_shift=jitter(2, 0)(rng, 160))
    assert far > 2 * near > 3 * right
    assert shaken > 1.5 * right


def test_a_half_turn_has_no_opposite_but_its_wrong_axis_is_less_sharp():
    result = small_scan((90, 1, 96), False, 0.5, inclusions=5, cor=8.0).calibrate(effort=0.1)
    assert HalfTurns.of(result._record, result._record.imaging, np.zeros(3)) is None
    assert result.verdict.start_share < 0.8
    assert "sharp" in str(result.verdict)
    assert "too small" not in str(result.verdict)


def test_sharpness_falls_with_the_axiss_error(record):
    starts = (replace(record, nominal=misaligned(record.views, cor=cor)) for cor in (0, 1, 3))
    none, small, large = (sharpness_gain(start, record.imaging).size for start in starts)
    assert none == pytest.approx(0, abs=1e-4)
    assert 0.02 < small < large


def test_a_misplaced_view_is_the_one_outlier(record):
    assert not ViewMisfits.of(record, record.imaging).is_outlier.any()
    moved = replace(record, views=record.views.with_images_shifted(np.outer(np.arange(160) == 57, (2, 0))))
    found = ViewMisfits.of(moved, record.imaging)
    assert found.numbers[found.is_outlier].tolist() == [57]
