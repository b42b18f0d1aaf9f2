"""The plugin, the operator and our dicts, with the real astra-toolbox."""

import numpy as np
import pytest
from geometries import TYPES, example
from reference import inner, relative_error
from scipy.sparse.linalg import LinearOperator, lsqr
from small_scans import SLICE, STACK, small_scan

from geograd.adapters import astra as ours
from geograd.adapters.astra.conventions import Setup, write_grid, write_views


@pytest.fixture
def astra():
    module = pytest.importorskip("astra")
    yield module
    module.clear()


@pytest.mark.parametrize("kind", TYPES)
def test_dicts_pass_both_ways(astra, rng, kind):
    proj_geom, vol_geom, volume, _ = example(kind, rng)
    setup, data = Setup.read(proj_geom, vol_geom), astra.data2d if volume.ndim == 2 else astra.data3d
    expected = ours.project(volume, proj_geom, vol_geom, basis="linear")
    for given in ((proj_geom, vol_geom), (write_views(setup.views, volume.ndim), write_grid(setup.grid))):
        ids = data.create("-sino", given[0], expected), data.create("-vol", given[1], volume)
        assert relative_error(ours.project(volume, *map(data.get_geometry, ids), basis="linear"), expected) < 1e-4


def run_plugin(astra, scan, **options):
    data = astra.data2d if scan.grid.ndim == 2 else astra.data3d
    astra.plugin.register(ours.CalibrationPlugin)
    config = astra.astra_dict("GEOGRAD") | {"option": {"progress": False, "smooth": None} | options}
    config["ProjectionDataId"] = data.create("-sino", scan.geometry[0], np.ascontiguousarray(scan.projections))
    config["ReconstructionDataId"] = data.create("-vol", scan.geometry[1])
    algorithm = astra.algorithm.create(config)
    astra.algorithm.run(algorithm)
    return astra.algorithm.get_plugin_object(algorithm), data.get(config["ReconstructionDataId"])


@pytest.mark.parametrize(("shape", "truth"), [(SLICE, {"cor": 2}), (STACK, {"cor": 2, "detector_roll": 0.03})])
def test_the_plugin_calibrates_and_reconstructs(astra, shape, truth):
    scan = small_scan(shape, **truth)
    plugin, volume = run_plugin(astra, scan, free=" ".join(truth))
    assert scan.error(plugin.proj_geom) < 0.05
    assert np.corrcoef(volume.ravel(), scan.volume.ravel())[0, 1] > 0.97


def test_the_plugins_errors_reach_the_caller(astra):
    with pytest.raises(astra.log.AstraError) as caught:
        run_plugin(astra, small_scan((8, 1, 16)), free="centre")
    assert "unknown parameter 'centre'" in f"{caught.value} {caught.value.__cause__} {caught.value.__context__}"


def test_the_operator_behaves_as_astras(astra, rng):
    proj_geom, vol_geom, volume, shape = example("fanflat", rng)
    projector, values = astra.create_projector("line_fanflat", proj_geom, vol_geom), rng.random(shape)
    mine, theirs = ours.OpTomo(projector), astra.OpTomo(projector)
    for name in ("shape", "dtype", "vshape", "sshape", "vsize", "ssize", "proj_id"):
        assert getattr(mine, name) == getattr(theirs, name)
    for use in (
        lambda w: w * volume,
        lambda w: w @ volume.ravel(),
        lambda w: w.T * values,
        lambda w: w.T.T * volume,
        lambda w: w.rmatvec(values),
        lambda w: w.FP(volume.ravel()),
        lambda w: w.BP(values, out=np.zeros(w.vshape, "f4")),
        lambda w: w.reconstruct("SIRT", values, 2),
    ):
        assert use(mine).shape == use(theirs).shape
        assert relative_error(use(mine), use(theirs)) < 1e-4


def test_the_operator_takes_a_3d_projector_without_a_gpu(astra, rng):
    proj_geom, vol_geom, volume, _ = example("cone", rng)
    operator = ours.OpTomo(astra.create_projector("cuda3d", proj_geom, vol_geom), basis="linear")
    assert relative_error(operator.FP(volume), ours.project(volume, proj_geom, vol_geom, basis="linear")) < 1e-4
    if not astra.use_cuda():
        with pytest.raises(RuntimeError, match="needs a GPU"):
            operator.reconstruct("SIRT3D_CUDA", operator.FP(volume))


def test_the_operator_serves_scipy_and_has_the_gradient(rng):
    proj_geom, vol_geom, volume, shape = example("cone_vec", rng)
    operator, cotangent = ours.OpTomo(proj_geom, vol_geom), rng.random(shape)
    assert isinstance(operator, LinearOperator)
    measured = operator @ volume
    assert inner(operator.H @ cotangent.ravel(), volume.ravel()) == pytest.approx(
        inner(measured, cotangent.ravel()), rel=1e-5
    )
    assert relative_error(operator @ lsqr(operator, measured, iter_lim=60)[0], measured) < 0.01
    expected = ours.geometry_gradient(volume, cotangent, proj_geom, vol_geom)
    np.testing.assert_allclose(operator.geometry_gradient(volume.ravel(), cotangent), expected)
    with pytest.raises(ValueError, match="v has shape"):
        operator.FP(volume.T)
