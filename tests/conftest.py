import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from geograd.backends.cpu import _cpu

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=_cpu.instruction_sets())
def every_build(request, monkeypatch):
    """Runs a test once for each CPU build that this processor supports."""
    monkeypatch.setenv("GEOGRAD_INSTRUCTIONS", request.param)
