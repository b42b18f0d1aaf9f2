import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from geograd.backends import cuda
from geograd.backends.cpu import _cpu

# The tests' scans are too small for threads to pay, so the cores go to pytest-xdist instead.
os.environ.setdefault("GEOGRAD_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command that a test starts would compile the package
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs start with Ctrl-C ignored

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes all that runs on the stand-in, so that its kernels are built once."""
    for item in items:
        if item.get_closest_marker("cuda") and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("stand-in"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=_cpu.instruction_sets())
def every_build(request, monkeypatch):
    """Runs a test once for each CPU build that this processor supports."""
    monkeypatch.setenv("GEOGRAD_INSTRUCTIONS", request.param)


@pytest.fixture
def fake_cupy(monkeypatch):
    """Puts the stand-in of `fake_gpu` in CuPy's place."""
    pytest.importorskip("cupy", reason="the stand-in is checked against the real CuPy, which is not installed")
    if sys.platform != "linux" or not shutil.which("c++"):
        pytest.skip("the stand-in for a GPU needs Linux and a C++ compiler")
    import fake_gpu

    for name, module in fake_gpu.fake_modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    for cached in (cuda.problem, cuda._kernel):
        cached.cache_clear()
    yield sys.modules["cupy"]
    for cached in (cuda.problem, cuda._kernel):
        cached.cache_clear()


STAND_IN, REAL_GPU = pytest.param("stand-in", marks=pytest.mark.cuda), pytest.param("gpu", marks=pytest.mark.gpu)


def _cupy_for(request):
    if request.param == "stand-in":
        return request.getfixturevalue("fake_cupy")
    if cuda.problem():
        pytest.skip(f"no GPU: {cuda.problem()[:60]}")
    return sys.modules["cupy"]


@pytest.fixture(params=[STAND_IN, REAL_GPU])
def cupy(request):
    """Runs a test on the stand-in, and on a real GPU if there is one."""
    return _cupy_for(request)


@pytest.fixture(params=["cpu", STAND_IN, REAL_GPU])
def device(request):
    """Runs a test on the CPU too."""
    return "cpu" if request.param == "cpu" or _cupy_for(request) is None else "cuda"


@pytest.fixture
def shared():
    """The reference material that the maintainers keep beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the measured scans in ../shared are not here")
    return folder
