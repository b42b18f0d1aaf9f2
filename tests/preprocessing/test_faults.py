import numpy as np
import pytest

from geograd.preprocessing.faults import PixelFaults, fill_gaps


def slope(rows):
    """Views that span about one. They are linear along every axis, so a pixel's neighbours give its exact value."""
    view, row, col = np.ogrid[:11, :rows, :41]
    return (0.002 * view + 0.003 * row + 0.025 * col).astype(np.float32)


def mended(stack):
    block = stack.copy()
    assert PixelFaults.find(stack).mend(block) is None
    return block


@pytest.mark.parametrize("rows", [1, 9])
@pytest.mark.parametrize("height", [0.8, -0.8])
def test_a_zinger_takes_its_neighbours_value(rows, height):
    stack = slope(rows)
    stack[4, rows // 2, 17] += height
    np.testing.assert_allclose(mended(stack), slope(rows), atol=1e-6)


def test_a_wire_one_pixel_wide_is_no_zinger():
    stack = slope(9)
    stack[4, :, 17] += 0.8
    stack[6, 3, :] += 0.8
    np.testing.assert_array_equal(mended(stack), stack)


def test_a_spike_that_is_a_zinger_in_an_image_may_be_a_grain_in_a_single_row():
    image, row = slope(9), slope(1)
    image[4, 4, 17] += 0.45
    row[4, 0, 17] += 0.45
    np.testing.assert_allclose(mended(image), slope(9), atol=1e-6)
    np.testing.assert_array_equal(mended(row), row)


@pytest.mark.parametrize("rows", [1, 9])
def test_a_pixel_that_never_changes_is_dead_at_an_offset_that_a_live_one_may_have(rows):
    expected = slope(rows)
    expected[:, rows // 2, 10] += 0.19
    stack = expected.copy()
    stack[:, rows // 2, 25] = stack[5, rows // 2, 25] + 0.19
    assert np.argwhere(PixelFaults.find(stack).dead).tolist() == [[rows // 2, 25]]
    np.testing.assert_allclose(mended(stack), expected, atol=1e-6)


def test_a_dead_column_is_filled_from_both_sides():
    stack = slope(9)
    stack[:, :, 30] = 0
    np.testing.assert_allclose(mended(stack), slope(9), atol=1e-6)


def test_noise_is_no_fault(rng):
    stack = slope(9) + rng.normal(0, 0.5, (11, 9, 41)).astype(np.float32)
    np.testing.assert_array_equal(mended(stack), stack)


def test_gaps_two_pixels_wide_are_interpolated_and_wider_ones_are_left_out():
    block, expected = slope(3), slope(3)
    block[:, :, 5:7] = block[:, :, 20:23] = np.nan
    usable = fill_gaps(block)
    expected[:, :, 20:23] = 0
    np.testing.assert_allclose(block, expected, atol=1e-6)
    assert (usable == ~np.isin(np.arange(41), [20, 21, 22])).all()


def test_a_gap_at_the_detectors_edge_takes_its_one_neighbour():
    block = slope(1)
    block[:, :, [0, -1]] = np.nan
    assert fill_gaps(block) is None
    np.testing.assert_allclose(block[:, :, [0, -1]], slope(1)[:, :, [1, -2]])
