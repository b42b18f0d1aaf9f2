"""When sharpness may overrule the joint fit."""

from types import SimpleNamespace

import numpy as np
import pytest

from geograd.calibration import selection
from geograd.calibration.parameters.proposal import FOCUS, GIVEN, JOINT, Proposal


def chosen(monkeypatch, lead, distance, is_whole):
    """The focus fit, on fine detail, is `distance` pixels from the joint fit and leads it by `lead`."""
    monkeypatch.setattr(selection, "vote", lambda first, second: first - second)
    unknowns = SimpleNamespace(orbit=None, zeros=lambda: np.zeros(1), per_view_sets=lambda: [np.arange(1)])
    radiographs = SimpleNamespace(is_whole_across=lambda _: is_whole)
    layout = SimpleNamespace(unknowns=unknowns, radiographs=radiographs, is_truncated=not is_whole)
    judge = SimpleNamespace(
        focus=SimpleNamespace(point=np.ones(1), contrast=30, is_confirmed=True),
        focus_scores=lead,
        scores=lambda point: 0.0 if point.any() else -30.0,
        distance=lambda _: distance,
    )
    return selection.select(
        Proposal(GIVEN, np.zeros(1)), SimpleNamespace(layout=layout, point=np.ones(1)), judge
    ).method


@pytest.mark.parametrize(
    ("lead", "distance", "is_whole", "method"),
    [
        (4.1, 1.6, True, JOINT),  # a measured walnut, whose shell the focus fit had bent
        (3.0, 0.6, True, JOINT),
        (10.6, 1.5, True, FOCUS),  # the least lead that a true error of this size was seen to give
        (3.0, 0.1, True, FOCUS),
        (4.1, 1.6, False, FOCUS),
        (2.0, 1.6, False, JOINT),
        (1.0, 0.2, False, FOCUS),
    ],
)
def test_a_distant_focus_fit_needs_the_lead_that_a_true_error_would_give(monkeypatch, lead, distance, is_whole, method):
    assert chosen(monkeypatch, lead, distance, is_whole) == method
