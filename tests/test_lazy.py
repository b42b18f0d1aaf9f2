import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import basic_indices
from small_scans import SLICE, STACK, small_scan

from geograd.adapters import astra, tigre
from geograd.lazy import LazyArray

VALUES = np.arange(3 * 4 * 5).reshape(3, 4, 5)


@given(basic_indices((5, 1, 3)))
def test_slices_are_numpys(index):
    np.testing.assert_array_equal(LazyArray(VALUES, (2, None, 0))[index], VALUES[:, :1].T[index], strict=True)


@pytest.mark.parametrize("shape", [SLICE, STACK])
def test_an_hdf5_dataset_is_never_loaded_whole(tmp_path, monkeypatch, shape):
    scan = small_scan(shape, cor=1)
    monkeypatch.setattr(h5py.Dataset, "__array__", lambda *_, **__: pytest.fail("it was loaded"))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update(astra=scan.projections, tigre=scan.stack)
        volume = astra.fdk(file["astra"], *scan.geometry)
        np.testing.assert_array_equal(volume, astra.fdk(scan.projections, *scan.geometry))
        if shape == STACK:
            np.testing.assert_allclose(tigre.fdk(file["tigre"], *tigre.from_astra(*scan.geometry)), volume, atol=1e-5)
        else:
            result = astra.calibrate(file["astra"], *scan.geometry, effort=0.05, progress=False)
            assert result.values["cor"] == pytest.approx(1, abs=0.02)
