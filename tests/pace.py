"""The default run tries each mechanism once. Further whole calibrations of the same kind are marked slow."""

import pytest


def slow_except(cases, *quick):
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]
