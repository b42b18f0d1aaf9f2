"""What users of ASTRA and TIGRE write, as their own toolboxes take it."""

import copy

import numpy as np
import pytest
from reference import relative_error
from small_scans import jitter, small_scan

from geograd import Parameterization
from geograd.adapters import astra, tigre
from geograd.adapters.astra.conventions import read_views, write_views
from geograd.simulation import circular_geometry, misaligned

QUICK = {"effort": 0.2, "progress": False}


def test_cils_third_offset_is_taken_if_it_is_zero():
    geo, angles = tigre.from_astra(*circular_geometry(5, 4, 8))
    geo.offDetector = np.array([0.1, 0.2])
    plain = tigre.to_rays(geo, angles)
    geo.offDetector = np.tile([0.1, 0.2, 0], (5, 1))
    np.testing.assert_array_equal(tigre.to_rays(geo, angles), plain)
    geo.offDetector = np.array([0, 0.1, 0.2])
    with pytest.raises(ValueError, match="reads only the first 2"):
        tigre.to_rays(geo, angles)


@pytest.mark.parametrize("cone", [True, False])
def test_vectors_with_six_decimals_convert(cone):
    scan = small_scan((20, 20, 28), cone, detector_roll=0.02, cor=1)
    proj_geom = write_views(scan.actual, 3)
    proj_geom["Vectors"] = (proj_geom["Vectors"] * 0.05).round(6) / 0.05
    assert scan.error(tigre.to_astra(*tigre.from_astra(proj_geom, scan.geometry[1]))[0]) < 0.01


@pytest.mark.filterwarnings("error")
def test_a_measured_parallel_scans_offset_is_a_plain_shift():
    scan = small_scan((40, 20, 32), False, 0.5, start=lambda views: misaligned(views, detector_offset=(3, 1)), cor=0)
    geo, angles = tigre.from_astra(*scan.geometry)
    expected = tigre.fdk(scan.stack, geo, angles)
    geo.COR, geo.offOrigin, geo.offDetector = 0.0, np.zeros(3), np.array([1.0, 3.0])
    assert relative_error(tigre.fdk(scan.stack, geo, angles), expected) < 1e-5
    result = tigre.calibrate(scan.stack, geo, angles, **QUICK)
    assert result.values["cor"] == pytest.approx(0, abs=0.05)
    np.testing.assert_array_equal(result.geo.angles[:, 0], result.angles)


def skewing(scan):
    def vectors(amount):
        return scan.nominal.with_detector(u=scan.nominal.u + amount * scan.nominal.v).vectors.reshape(-1, 12)

    return Parameterization("skew", vectors, initial=[0])


def test_a_parameterization_that_tigre_cannot_express_is_refused_before_the_work():
    scan = small_scan((12, 8, 12))
    with pytest.raises(ValueError, match=r"free=\['skew'\].*skewed"):
        tigre.calibrate(scan.stack, *tigre.from_astra(*scan.geometry), free=[skewing(scan)])


@pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")
def test_a_result_that_tigre_cannot_express_can_still_be_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(tigre.geo_calibration, "_refuse_the_inexpressible", lambda *_: None)
    scan = small_scan((30, 20, 24), start=lambda views: views.with_detector(u=views.u + 0.05 * views.v))
    scan.nominal = scan.nominal.with_detector(u=scan.nominal.u - 0.05 * scan.nominal.v)
    with pytest.warns(UserWarning, match="load that with the ASTRA adapter"):
        result = tigre.calibrate(scan.stack, *tigre.from_astra(*scan.geometry), free=[skewing(scan)], **QUICK)
    with pytest.raises(ValueError, match="skewed"):
        _ = result.geo
    result.save(tmp_path / "result.json")
    assert astra.load(tmp_path / "result.json").values["skew"] == pytest.approx([0.05], abs=0.01)


@pytest.mark.parametrize(("cone", "magnification"), [(True, 2), (False, 1)])
def test_the_table_of_signs(cone, magnification):
    """As docs/toolboxes.md gives it."""
    proj_geom, vol_geom = circular_geometry(12, 4, 40, cone=cone)
    views = read_views(proj_geom)[0]
    cor = 0.75

    def axis(geometry):
        return read_views(geometry)[0].locate(np.zeros((1, 3)))[:, 0, 0]

    ours = axis(write_views(misaligned(views, cor=cor), 3))
    pixels = cor * magnification / views.pitch[0, 0]
    np.testing.assert_allclose(ours, pixels, atol=1e-6)
    geo, angles = tigre.from_astra(proj_geom, vol_geom)
    geo.COR = -cor
    np.testing.assert_allclose(axis(tigre.to_astra(geo, angles)[0]), ours, atol=1e-6)
    postalignment = pytest.importorskip("astra").geom_postalignment
    np.testing.assert_allclose(axis(postalignment(copy.deepcopy(proj_geom), -pixels)), ours, atol=1e-6)
    center = 40 / 2 + pixels  # which TomoPy's wrapper of ASTRA passes on like this
    np.testing.assert_allclose(axis(postalignment(copy.deepcopy(proj_geom), -(center - 40 / 2))), ours, atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cone", [True, False])
@pytest.mark.parametrize("rows", [1, 24])
def test_shifted_projections_fit_the_plain_geometry(cone, rows):
    truth = {"cor": 2.4} | ({"detector_roll": 0.03} if rows > 1 else {})
    scan = small_scan((40, rows, 40), cone, photons=1e9, **truth)
    shifted = astra.shift_projections(scan.projections, write_views(scan.actual, scan.grid.ndim), scan.geometry[0])
    found = astra.calibrate(shifted, *scan.geometry, free=list(truth), **QUICK).values
    assert found == pytest.approx(dict.fromkeys(truth, 0), abs=0.03)
    assert abs(found.get("detector_roll", 0)) < 0.003


def test_what_no_shift_can_undo_draws_a_warning():
    scan = small_scan(angle=jitter(0.05))
    with pytest.warns(UserWarning, match="pixels remain"):
        astra.shift_projections(scan.projections, write_views(scan.actual, 2), scan.geometry[0])
    with pytest.raises(ValueError, match="calibrated has"):
        astra.shift_projections(scan.projections, scan.geometry[0], circular_geometry(60, 1, 40)[0])


@pytest.mark.parametrize("kind", ["line", "strip_fanflat"])
def test_astras_own_plain_algorithms_take_shifted_projections(kind):
    toolbox = pytest.importorskip("astra")
    scan = small_scan((90, 1, 48), kind != "line", photons=1e9, cor=2.4)
    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    pitch, sod = scan.nominal.pitch[0, 0], np.linalg.norm(scan.nominal.anchor[0])
    beam = ("parallel", pitch, 48, angles) if kind == "line" else ("fanflat", pitch, 48, angles, sod, sod)
    plain = toolbox.create_proj_geom(*beam)
    operator = astra.OpTomo(proj_id=toolbox.create_projector(kind, plain, scan.geometry[1]))
    shifted = astra.shift_projections(scan.projections, write_views(scan.actual, 2), plain)
    before, after = (
        relative_error(operator.reconstruct("FBP" if kind == "line" else "SIRT", each, 30), scan.volume)
        for each in (scan.projections, shifted)
    )
    assert after < 0.6 * before


def test_a_cuda_projector_is_refused_without_a_gpu_and_for_the_cpus_algorithms(monkeypatch):
    toolbox = pytest.importorskip("astra")
    geometries = toolbox.create_proj_geom("parallel", 1, 8, np.arange(4.0)), toolbox.create_vol_geom(8, 8)
    operator = astra.OpTomo(toolbox.create_projector("cuda", *geometries))
    for has_gpu, error in ((False, RuntimeError), (True, ValueError)):
        monkeypatch.setattr(toolbox, "use_cuda", lambda answer=has_gpu: answer)
        with pytest.raises(error, match="CUDA projector"):
            operator.reconstruct("FBP", np.ones(operator.sshape))


def test_the_plugins_config_holds_nothing_that_aborts_astra():
    pytest.importorskip("astra")
    config = astra.CalibrationPlugin.config
    assert config(1, 2, free="cor,angle")["option"]["free"] == config(1, 2, free=["cor", "angle"])["option"]["free"]
    assert config(1, 2, free="cor, angle")["option"]["free"] == "cor angle"
    for option in ({"free": "cor;angle"}, {"free": ["cor,angle"]}, {"device": "cpu,cuda"}):
        with pytest.raises(ValueError, match="only names"):
            config(1, 2, **option)
