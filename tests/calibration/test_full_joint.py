"""method="joint": the volume and the geometry, fitted together at the resolution of the user's voxels."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from pace import slow_except
from small_scans import STACK, SmallScan, jitter, small_scan

from geograd import Grid, to_coefficients
from geograd.adapters import astra, tigre
from geograd.adapters.astra.conventions import vector_reader
from geograd.backends import CpuBackend
from geograd.calibration import Request
from geograd.calibration.joint.full import full_estimator, room
from geograd.geometry import Box
from geograd.simulation import circular_geometry, circular_scan, misaligned
from geograd.simulation.grains import Grains

NOISE = 0.01


def column_of_grains(shape=(96, 1, 80), density=1, **truth):
    """In view from side to side, and longer than the detector. These grains are exact only in a parallel beam."""
    rng = np.random.default_rng(0)
    views, grid = circular_scan(shape, cone=False)
    truth = {name: value(rng, len(views)) if callable(value) else value for name, value in truth.items()}
    actual = misaligned(views, **truth)
    half_sides = 0.3 * shape[2], 0.3 * shape[2], shape[1] * (shape[1] > 1)
    centres = np.concatenate([Grains.random(rng, half_sides).centres for _ in range(density)])
    centres = centres[np.hypot(*centres[:, :2].T) < 0.3 * shape[2]]
    stack = Grains(centres).scan(actual)
    stack = stack / stack.max() + rng.normal(0, NOISE, shape)
    seen = Grains(centres[np.abs(centres[:, 2]) < shape[1] / 2][:100])
    return SmallScan(stack.astype(np.float32), views, actual, grid, seen, truth)


def left_over(scan, result, basis="quadratic"):
    """In units of the noise."""
    views = astra.project(to_coefficients(result.volume, basis), result.proj_geom, result.vol_geom, basis=basis)
    return np.std(views - scan.projections) / NOISE


def stages_of(shape, grid, free="detector_shift"):
    views = circular_scan(shape)[0]
    stack = np.broadcast_to(np.float32(0), shape)
    request = Request.check(stack, views, grid, vector_reader(len(views), 3), free=free, effort=1, method="joint")
    return room.least_stages(request), request


@pytest.mark.parametrize("rows", slow_except([1, 8], 1))
def test_the_volume_explains_the_views_and_the_geometry_is_within_its_error(rows):
    scan = column_of_grains((64, rows, 48), density=2, detector_shift=jitter(1, rows > 1))
    scan.grid = scan.grid if rows == 1 else Grid((2 * rows, 48, 48))  # all that the shifted rows see
    result = scan.calibrate(method="joint", effort=0.05)
    assert left_over(scan, result) < 1.2
    assert result.reliable
    assert scan.error(result.proj_geom) < min(0.06, 2.5 * result.remaining_error)
    assert result.estimates["full joint fit"].assumption_holds
    assert result.loss_history[-1] == result.loss_history[-6:].min() < result.loss_history[-6]


@pytest.mark.slow
def test_it_gains_on_the_usual_answer_where_the_detail_is_finer_than_the_coarse_grid():
    scan = column_of_grains((256, 1, 192), density=8, detector_shift=jitter(1, 0))
    usual, joint = (scan.calibrate(method=method, effort=0.05) for method in ("auto", "joint"))
    assert joint.method == "joint fit"
    assert scan.error(joint.proj_geom) < min(0.85 * scan.error(usual.proj_geom), 2.5 * joint.remaining_error)
    assert left_over(scan, joint) < 1.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Views left out")
def test_weights_and_smooth_are_followed():
    scan = column_of_grains(cor=1.5, detector_shift=lambda _, count: np.outer(np.sin(np.arange(count) / 5), (1, 0)))
    clean = scan.stack.copy()
    weights = np.ones_like(clean)
    weights[:, :, 30:33], weights[17] = 0, 0
    scan.stack = np.where(weights > 0, clean, 50)
    result = scan.calibrate(method="joint", weights=weights[:, 0], smooth=4)
    assert scan.error(result.proj_geom) < 0.05
    assert np.abs(np.diff(result.values["detector_shift"], 4)).max() < 0.05
    assert left_over(replace(scan, stack=clean), result) < 1.5


PARTS = {
    "whole": Grid((20, 28, 28)),
    "a few slices off the middle": Grid((2, 28, 28), centre=(0, 0, 3)),
    "a region, off the detector's lattice": Grid((6, 10, 12), 1.1, (2.3, -1.2, 0.4)),
    "larger voxels": Grid((10, 14, 14), 2),
    "voxels finer than the pixels": Grid((8, 40, 40), 0.4),
}


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("lying", [False, True], ids=["upright", "on its side"])
def test_the_volume_is_the_objects_on_any_grid(part, lying):
    scan = small_scan(STACK, cor=1, inclusions=6, start=(lambda views: views.transposed()) if lying else None)
    scan.grid = PARTS[part]
    result = scan.calibrate(method="joint", effort=0.25)
    assert scan.error(result.proj_geom) < 0.03
    assert np.linalg.norm(result.volume - scan.volume) < 0.22 * np.linalg.norm(scan.volume)
    assert result.volume.mean() == pytest.approx(scan.volume.mean(), rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")
def test_a_basis_that_cannot_see_a_shift_leaves_the_geometry_as_good_as_it_was():
    """Voxels give level rays no vertical gradient."""
    scan = small_scan(STACK, cone=False, turns=0.5, detector_shift=jitter(0.7, 0.7))
    usual, joint = (scan.calibrate(basis="voxel", method=method, effort=0.25) for method in ("auto", "joint"))
    assert scan.error(joint.proj_geom) < 1.05 * scan.error(usual.proj_geom)
    assert [each.code for each in joint.warnings] == [each.code for each in usual.warnings]


@pytest.mark.slow
def test_a_fit_that_goes_astray_is_passed_over_and_its_volume_follows_the_answer(monkeypatch):
    scan = column_of_grains(detector_shift=jitter(1, 0))
    usual = scan.calibrate(effort=0.25)

    def astray(subset, stage, start, *rest, real=full_estimator.fit_stage):
        moved = start + np.random.default_rng(0).normal(0, 1, len(start)) * subset.unknowns.is_per_view
        return replace(real(subset, replace(stage, iterations=stage.iterations // 3), moved, *rest), stage=stage)

    monkeypatch.setattr(full_estimator, "fit_stage", astray)
    joint = scan.calibrate(method="joint", effort=0.25)
    assert joint.estimates["full joint fit"].distance > 0.1
    assert scan.error(joint.proj_geom) < 1.1 * scan.error(usual.proj_geom)
    assert left_over(scan, joint) < 1.3


@pytest.mark.slow
def test_a_high_effort_reaches_it_only_if_the_target_is_missed():
    assert "full joint fit" in column_of_grains(detector_shift=jitter(1, 0)).calibrate(effort=8).estimates
    assert "full joint fit" not in small_scan(cor=1).calibrate(effort=8).estimates


@pytest.mark.slow
def test_tigre_gives_astras_answer():
    scan = small_scan(STACK, cor=1)
    geo, angles = tigre.from_astra(*scan.geometry)
    options = {"method": "joint", "effort": 0.25, "progress": False}
    result = tigre.calibrate(tigre.from_astra_projections(scan.projections), geo, angles, **options)
    own = scan.calibrate(**options)
    assert result.values["cor"] == pytest.approx(own.values["cor"], abs=0.002)
    assert np.sort(result.volume, None) == pytest.approx(np.sort(own.volume, None), abs=0.02 * float(own.volume.max()))


@pytest.mark.parametrize("has_room", [True, False], ids=["views on the GPU", "views on the host"])
def test_a_gpu_gives_the_cpus_answer(cupy, monkeypatch, has_room):
    if not has_room:
        monkeypatch.setattr(full_estimator.Stage, "view_bytes", property(lambda _: 1e15))
        monkeypatch.setattr(CpuBackend, "free_memory", lambda _: 1e16)
    scan = small_scan((66, 8, 20), cor=1, detector_roll=0.02)
    on_cpu, on_gpu = (scan.calibrate(method="joint", effort=0.1, device=device) for device in ("cpu", "cuda"))
    assert on_gpu.device == "cuda"
    assert on_gpu.values["cor"] == pytest.approx(on_cpu.values["cor"], abs=0.002)
    assert np.linalg.norm(on_gpu.volume - on_cpu.volume) < 0.01 * np.linalg.norm(on_cpu.volume)


def test_fewer_slices_and_larger_voxels_are_proportionally_cheaper():
    grids = Grid((512, 512, 512)), Grid((32, 512, 512)), Grid((256, 256, 256), 2)
    whole, slab, binned = (sum(stage.work for stage in stages_of((400, 512, 512), grid)[0]) for grid in grids)
    assert slab < 1.5 * whole / 16
    assert binned < 1.1 * whole / 8


def test_the_solvers_voxels_lie_on_the_users():
    wanted = Grid((3, 40, 30), 1.2, (5.1, -2.3, 7))
    grid = stages_of((60, 64, 64), wanted)[0][-1].extent.grid
    steps = (wanted.origin - grid.origin) / grid.spacing
    assert grid.spacing == wanted.spacing
    assert steps == pytest.approx(np.round(steps))
    assert (Box.of(grid).low < Box.of(wanted).low).all()


def test_the_papers_size_fits_a_card_of_24_gb():
    """With a tenth more along each side, for an object that reaches beyond the user's grid."""
    stages, request = stages_of((1024, 768, 768), Grid((563, 563, 563)), ["angle", "detector_shift"])
    assert max(stage.working_bytes(request.most_tangents) for stage in stages) < 23e9


@pytest.mark.slow
def test_the_memory_that_is_counted_covers_what_is_used(monkeypatch):
    shares = []

    def measured(subset, stage, *rest, real=full_estimator.fit_stage):
        tracemalloc.start()
        fit = real(subset, stage, *rest)
        shares.append(tracemalloc.get_traced_memory()[1] / (stage.working_bytes(10) + stage.view_bytes))
        tracemalloc.stop()
        return fit

    monkeypatch.setattr(full_estimator, "fit_stage", measured)
    scan = small_scan((32, 24, 96), body=(0.45, 0.45, 0.3), cor=1)
    scan.calibrate(method="joint", effort=0.1)
    assert all(0.5 < share < 1 for share in shares), shares


def test_what_cannot_fit_is_refused_before_any_view_is_read():
    size = math.ceil((CpuBackend().free_memory() / 4) ** (1 / 3))
    unreadable = np.broadcast_to(np.float32(np.nan), (size, 8, size))
    with pytest.raises(MemoryError, match=r"the joint fit of .* voxels needs .* fewer slices or larger voxels"):
        astra.calibrate(unreadable, *circular_geometry(8, size, size), method="joint", device="cpu", progress=False)


def test_long_work_is_announced(monkeypatch, capsys):
    scan = small_scan((20, 1, 16), cor=1)
    monkeypatch.setattr(room, "_BRIEF", 0)
    monkeypatch.setattr(room, "expected_seconds", lambda *_: 3 * 3600)
    scan.calibrate(method="joint", effort=0.1, progress=True)
    assert "to 20 views should take about 3 hours on the CPU. It takes less with fewer" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "adam"}, "method must be 'auto' or 'joint', not 'adam'"),
        ({"method": None}, "method must be"),
        ({"method": "joint", "volume": np.ones((48, 48))}, "cannot go with a known `volume`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        small_scan(cor=1).calibrate(**options)
