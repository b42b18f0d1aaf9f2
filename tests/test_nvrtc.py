import pytest

from geograd.backends import cuda

nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")
pytestmark = pytest.mark.cuda


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_launchers_compile(dim, degree):
    program = nvrtc.createProgram(cuda.source(), "geograd.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*cuda.options(dim, degree), "-arch=sm_70"])
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    assert nvrtc.getCUBIN(program)
