"""What the report shows."""

import numpy as np
import pytest
from small_scans import small_scan

from geograd.geometry import Grid
from geograd.results.slices import AXIS_STEPS, Comparison, Slices, _close_up_grid


def test_the_close_ups_step_the_axis_through_the_result():
    record = small_scan((60, 1, 64), cor=2.0).calibrate(effort=0.3)._record
    slices = Slices.of(record, record.imaging)
    assert AXIS_STEPS[np.argmax([np.sum(np.diff(image) ** 2) for image in slices.stepped])] == 0
    # Two pixels back is the starting geometry.
    assert slices.stepped[0] == pytest.approx(slices.close_up.before, abs=0.03 * float(slices.close_up.after.max()))


def test_the_close_up_takes_faint_grains_over_strong_rings_and_walls():
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:256, :256] - 127.5
    radius = np.hypot(x, y)
    image = np.sin(radius / 1.5) * (radius > 20) + 5 * (np.abs(radius - 110) < 3)
    is_sample = np.hypot(x - 50, y + 30) < 25
    image = np.where(is_sample, 0.7 * np.kron(rng.integers(0, 2, (64, 64)), np.ones((4, 4))), image)
    grid = _close_up_grid(Comparison(Grid((256, 256)), (0, 1), image, image), pixel=1)
    assert grid.centre == pytest.approx((50, -30), abs=12)


@pytest.mark.slow
def test_a_notebook_shows_the_summary_and_slices_that_lie_as_in_the_file():
    result = small_scan((40, 12, 28), cor=1.0).calibrate(effort=0.05)
    level = next(axes for axes in result.figure().axes if axes.get_title().startswith("After, slice"))
    assert level.yaxis_inverted()  # the first row, which has the least y, is at the top
    page = result._repr_html_()
    assert page.startswith("<pre>Reliable.")
    assert "data:image/png;base64,iVBOR" in page
