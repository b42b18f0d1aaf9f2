"""Arrays of other libraries, and ASTRA's data ids."""

import numpy as np
import pytest
from small_scans import small_scan

from geograd.adapters import astra


class OnlyDlpack:
    def __init__(self, array):
        self._array = array

    def __dlpack__(self, **options):
        return self._array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()


@pytest.fixture(scope="module")
def scan():
    return small_scan((30, 8, 24), cor=1)


def test_an_array_needs_only_dlpacks_two_methods(scan):
    array = np.ascontiguousarray(scan.projections)
    foreign = OnlyDlpack(array)
    np.testing.assert_array_equal(astra.fdk(foreign, *scan.geometry), astra.fdk(array, *scan.geometry))
    result = astra.calibrate(foreign, *scan.geometry, effort=0.1, progress=False)
    assert result.values["cor"] == pytest.approx(1, abs=0.1)


def test_a_data_id_gets_the_way_to_its_array(scan):
    for function in (astra.fdk, astra.calibrate, astra.project):
        with pytest.raises(TypeError, match=r"astra\.data3d\.get_shared\(7\)"):
            function(7, *scan.geometry)


def test_the_plugin_refuses_an_id_that_is_linked_to_a_gpu(scan, monkeypatch):
    toolbox = pytest.importorskip("astra")
    ids = [toolbox.data3d.create(*pair) for pair in zip(("-sino", "-vol"), scan.geometry, strict=True)]

    def get_shared(number, real=toolbox.data3d.get_shared):
        if number == ids[1]:
            raise ValueError("Data object is not float32/memory")  # as ASTRA does
        return real(number)

    monkeypatch.setattr(toolbox.data3d, "get_shared", get_shared)
    plugin = astra.CalibrationPlugin()
    plugin.initialize(plugin.config(*ids))
    with pytest.raises(ValueError, match="linked to a GPU's memory; pass the array"):
        plugin.run(1)


def test_pytorch_gives_up_its_cache_before_memory_runs_out(scan, monkeypatch):
    torch = pytest.importorskip("torch")
    from geograd.adapters.torch import project_views

    emptied = []

    def project(*arguments, real=astra.project, **options):
        if not emptied:
            raise MemoryError
        return real(*arguments, **options)

    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: emptied.append(True))
    monkeypatch.setattr(astra, "project", project)
    volume, vectors = torch.tensor(scan.volume), torch.tensor(scan.geometry[0]["Vectors"])
    np.testing.assert_array_equal(project_views(volume, vectors, *scan.geometry), project(scan.volume, *scan.geometry))
