import io
import sys
from dataclasses import replace

import numpy as np
import pytest

from geograd.lazy import Deferred
from geograd.results.findings import Residuals
from geograd.results.notices import Notice
from geograd.results.record import ScanRecord
from geograd.results.verdict import Verdict
from geograd.simulation import circular_scan, misaligned

# Pixels are two long on the detector and one at the axis.
VIEWS, GRID = circular_scan((4, 10, 16))


def record(name, value, error, unit="length", views=VIEWS, nominal=VIEWS, warnings=()):
    found = {name: value}, {name: error}, {name: unit}
    return ScanRecord(*found, Deferred.of(Residuals(0.25, 0.0123, np.ones(1))), warnings, views, nominal, GRID, None)


def test_the_summary_says_what_was_found_and_how_far_to_trust_it():
    moved = misaligned(VIEWS, detector_offset=(3, 0))
    warnings = Notice("poor-fit", "Look twice."), Notice("dead-lines", "Masked.")
    found = replace(
        record("detector_offset", np.array([3, 0]), np.full(2, 0.0234), views=moved, warnings=warnings),
        remaining_error=0.0234,
        _verdict=Deferred.of(Verdict(0.8, 9, 0.4, 9)),
        method="joint fit",
        confirmed_by=("autofocus",),
        device="cpu",
    )
    assert str(found).splitlines() == [
        "NOT RELIABLE. The image moved by 1.5 pixels, and the error that remains is about 0.02 pixel.",
        "  detector_offset u  3.000 ± 0.023  (1.500 ± 0.012 pixels)",
        "  detector_offset v  0.000 ± 0.023  (0.000 ± 0.012 pixels)",
        "  axis at column     6.00  (from 0)",
        "The slices are 25% sharper than with the starting geometry.",
        "Found on the CPU by the joint fit, and confirmed by autofocus.",
        "Warning: Look twice.",
        "Note: Masked.",
    ]


def test_a_summary_does_not_wait_for_the_residuals():
    assert str(replace(record("cor", 0, 0.1), _residuals=Deferred(lambda: 1 / 0))).startswith("Reliable.")


@pytest.mark.parametrize(
    ("share", "lead", "words"),
    [(0.25, 9, "4.0 times as sharp"), (0, 9, "over ten times"), (0.8, 1, "too uncertain"), (1.25, -9, "20% less")],
)
def test_the_gain_in_sharpness_is_told_only_where_it_is_beyond_chance(share, lead, words):
    assert words in str(Verdict(share, lead, 0.5, 9))


def test_angles_are_in_degrees():
    assert record("detector_roll", np.radians(-2), np.radians(0.15), "rad").rows() == [
        ("detector_roll", "-2.00 ± 0.15°")
    ]


def test_per_view_values_give_their_rms_and_typical_error_in_the_detectors_pixels():
    values, errors = np.array([[1, 2], [-1, 2], [7, 2], [-7, 2]]), np.array([[0.4, 0.6]] * 3 + [[90, 0.6]])
    assert record("detector_shift", values, errors).rows() == [
        ("detector_shift u", "RMS of 4: 5.00 ± 0.40  (2.50 ± 0.20 pixels)"),
        ("detector_shift v", "RMS of 4: 2.00 ± 0.60  (1.00 ± 0.30 pixels)"),
    ]


def test_pixels_that_are_not_square_are_no_unit():
    oblong = VIEWS.with_detector(v=2 * VIEWS.v)
    rows = record("detector_offset", np.array([1, 2]), np.array([0.5, 0.5]), views=oblong, nominal=oblong).rows()
    assert rows[:2] == [("detector_offset u", "1.00 ± 0.50"), ("detector_offset v", "2.00 ± 0.50")]


def test_the_axis_of_a_detector_on_its_side_is_at_a_row():
    views = misaligned(VIEWS, cor=2).transposed()
    assert record("cor", 2, 0.1, views=views, nominal=VIEWS.transposed()).rows()[-1] == (
        "axis at row",
        "9.50  (from 0)",
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1234.567, 25, "1235 ± 25"), (1.23456, np.inf, "1.235 ± inf"), (3.21e-9, 4.5e-11, "3.21e-09 ± 4.5e-11")],
)
def test_values_are_rounded_to_suit_their_errors(value, error, text):
    assert record("own", value, error, "mm").rows() == [("own", f"{text} mm")]


def test_a_few_of_a_users_values_are_numbered_and_many_are_pooled():
    assert record("own", np.array([1, 2]), np.full(2, 0.5), "").rows() == [
        ("own [0]", "1.00 ± 0.50"),
        ("own [1]", "2.00 ± 0.50"),
    ]
    assert record("own", np.full(13, 2), np.full(13, 0.5), "").rows() == [("own", "RMS of 13: 2.00 ± 0.50")]


@pytest.mark.parametrize(("encoding", "sign"), [("cp1252", "±"), ("cp932", "±"), ("ascii", "+/-")])
def test_the_summary_can_be_printed_in_a_narrow_code_page(monkeypatch, encoding, sign):
    output = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    print(replace(record("detector_roll", 0.01, 0.001), _verdict=Deferred.of(Verdict(0.5, 9, 0.4, 9))))
    assert f"0.0100 {sign} 0.0010" in output.buffer.getvalue().decode(encoding)
