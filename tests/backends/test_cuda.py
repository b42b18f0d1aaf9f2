"""The GPU path, on the stand-in of `fake_gpu` and on real hardware."""

import ctypes
import re
import sys
import time
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from geometries import example
from reference import relative_error
from small_scans import jitter, small_scan

import geograd
from geograd.adapters import astra, tigre
from geograd.adapters.astra.conventions import Setup, write_grid, write_views
from geograd.arrays import to_host
from geograd.backends import arguments, choose_backend, cuda
from geograd.calibration.joint.problem import JointProblem
from geograd.cli import check, main
from geograd.distributed import Ranks
from geograd.projector import whole_views
from geograd.simulation import Phantom, circular_scan, geometry_error, misaligned

OPERATIONS = dict(check.operations(size=14))


@pytest.mark.usefixtures("cupy")
@pytest.mark.parametrize("name", OPERATIONS)
def test_every_kernel_gives_the_cpus_result(name):
    assert check.difference(OPERATIONS[name]("cuda"), OPERATIONS[name]("cpu")) < 1e-4


@pytest.mark.parametrize("kind", ["fanflat_vec", "parallel3d_vec", "cyl_cone_vec"])
@pytest.mark.filterwarnings("ignore:FDK's values")
def test_device_arrays_stay_on_their_own_device(rng, cupy, kind):
    *geometry, volume, shape = example(kind, rng)
    values, rays, last = rng.random(shape), astra.to_rays(geometry[0]), cupy.cuda.runtime.getDeviceCount() - 1
    grid = geograd.Grid(volume.shape)
    calls = [
        (lambda v: astra.project(v, *geometry), [volume]),
        (lambda p: astra.backproject(p, *geometry), [values]),
        (lambda v, p: astra.geometry_gradient(v, p, *geometry, basis="quadratic"), [volume, values]),
        (lambda p: astra.fdk(p, *geometry), [values]),
        (lambda v: astra.OpTomo(*geometry) @ v, [volume]),
        (geograd.project, [volume, *rays]),
        (lambda v: geograd.project(v, *rays, device="cpu"), [volume]),
        (lambda *given: geograd.backproject(*given, grid=grid), [values, *rays]),
        (lambda *given: geograd.ray_gradients(*given, basis="quadratic")[2], [volume, *rays]),
        (lambda v: geograd.to_coefficients(v, "quadratic"), [volume]),
        (tigre.from_astra_projections, [values]),
    ]
    for call, arrays in calls:
        with cupy.cuda.Device(last):
            moved = [cupy.asarray(array) for array in arrays]
        found, expected = call(*moved), call(*arrays)
        assert isinstance(found, cupy.ndarray)
        assert isinstance(expected, np.ndarray)
        assert found.device.id == last
        assert relative_error(found.get(), expected) < 1e-4


def test_a_calibration_and_its_fdk_run_on_device_arrays(cupy):
    views, grid = circular_scan((20, 10, 16))
    actual, phantom = (
        misaligned(views, cor=1.3, detector_roll=0.02),
        Phantom.random(np.random.default_rng(0), (5.5, 4.5, 3.5)),
    )
    projections, vol_geom = phantom.scan(actual).swapaxes(0, 1), write_grid(grid)
    options = {"free": ["cor", "detector_roll"], "progress": False}
    result = astra.calibrate(cupy.asarray(projections), write_views(views, 3), vol_geom, **options)
    on_cpu = astra.calibrate(projections, write_views(views, 3), vol_geom, device="cpu", **options)
    assert geometry_error(result._record.views, actual, phantom) < 0.05
    assert geometry_error(result._record.views, on_cpu._record.views, phantom) < 0.01
    volume = astra.fdk(cupy.asarray(projections), result.proj_geom, vol_geom)
    assert relative_error(volume.get(), astra.fdk(projections, result.proj_geom, vol_geom, device="cpu")) < 1e-4
    assert relative_error(result.volume.get(), on_cpu.volume) < 0.05


@pytest.mark.usefixtures("cupy")
def test_the_check_command_compares_with_the_cpu(capsys, monkeypatch):
    monkeypatch.setattr(check, "operations", lambda: list(OPERATIONS.items())[::9])
    monkeypatch.setattr(check, "calibration_error", {"cpu": 0.01, "cuda": 0.2}.get)
    assert main(["check"]) == 1
    printed = capsys.readouterr().out
    assert "Back end in use: cuda" in printed
    assert [line.split(":")[0] for line in printed.splitlines() if "FAILED" in line] == [
        "calibration on cuda",
        "1 checks FAILED",
    ]


def test_the_check_command_times_a_scan_as_a_table(capsys, monkeypatch):
    monkeypatch.setattr(check, "operations", list)
    monkeypatch.setattr(check, "calibration_error", lambda _: 0)
    assert main(["check", "--device", "cpu", "--time", "16"]) == 0
    assert len(re.findall(r"^\| [\w ,]+ \| \d+\.\d{3} \| [\d.]* \|$", capsys.readouterr().out, re.M)) == 8


@pytest.mark.usefixtures("cupy")
@pytest.mark.parametrize("kind", ["fanflat_vec", "parallel3d_vec", "cyl_cone_vec"])
def test_exchanging_the_volumes_axes_changes_no_result(rng, monkeypatch, kind):
    monkeypatch.setattr(whole_views, "FEWEST_TO_EXCHANGE", 0)
    *geometry, volume, shape = example(kind, rng)
    setup, values = Setup.read(*geometry), rng.random(shape)
    tangents = rng.normal(size=(len(setup.views), 2, 12))

    def results(device):
        how = {"basis": "quadratic", "device": device}
        projector = whole_views.view_projector(setup.views, setup.grid, 2, choose_backend(device))
        return (
            astra.project(volume, *geometry, **how),
            astra.backproject(values, *geometry, **how),
            astra.geometry_gradient(volume, values, *geometry, **how),
            to_host(projector.jacobian(volume, tangents)[1]),
        )

    assert check.difference(results("cuda"), results("cpu")) < 1e-4


@pytest.mark.usefixtures("cupy")
@pytest.mark.slow
def test_a_faulty_scan_of_shaken_views_gives_the_cpus_geometry(rng):
    scan = small_scan((30, 26, 32), False, 0.5, (0.6, 0.5, 0.6), 80, detector_shift=jitter(1, 1))
    scan.stack[:, 5, 7], scan.stack[3, 9, 9], scan.stack[:, :, :3] = 9, 20, 0
    weights = np.ones((26, 1, 32))
    weights[12:16, :, 20:24] = 0
    with warnings.catch_warnings(action="ignore"):
        found = [scan.calibrate(device=device, weights=weights, effort=0.02)._record for device in ("cuda", "cpu")]
    assert found[0].warnings == found[1].warnings
    assert geometry_error(found[0].views, found[1].views, scan.phantom) < 0.05


def test_without_a_gpu_auto_is_the_cpu_and_cuda_says_why(capsys):
    if cuda.problem() is None:
        pytest.skip("there is a GPU")
    assert choose_backend("auto").name == "cpu"
    with pytest.raises(RuntimeError, match=r"device='cuda' cannot be used: CuPy (is not installed|finds no GPU)"):
        geograd.project(np.ones((2, 2)), [0, 0], [1, 0], device="cuda")
    assert main(["check"]) == 0
    assert "only the CPU is checked" in capsys.readouterr().out


@pytest.mark.cuda
class TestOnTheStandIn:
    @pytest.fixture(autouse=True)
    def gpu(self, fake_cupy):
        import fake_gpu

        self.cupy, self.state, self.error = fake_cupy, fake_gpu.state, fake_gpu.LaunchError

    def test_a_scan_larger_than_the_gpus_memory_goes_in_batches(self, rng):
        views, grid = circular_scan((40, 6, 9))
        geometry, volume, values = (
            (write_views(views, 3), write_grid(grid)),
            rng.random(grid.shape),
            rng.random((6, 40, 9), "f4"),
        )
        self.state.free_bytes = values.nbytes // 2
        for operation, given in ((astra.project, volume), (astra.backproject, values), (astra.fdk, values)):
            self.state.launches.clear()
            assert relative_error(operation(given, *geometry), operation(given, *geometry, device="cpu")) < 1e-4
            assert len(self.state.launches) > 4

    def test_the_iterations_keep_images_on_the_device(self):
        views, grid = circular_scan((40, 1, 32))
        stack = Phantom.random(np.random.default_rng(0), (11, 9, 7), planar=True).scan(misaligned(views, cor=1))
        result = astra.calibrate(stack[:, 0], write_views(views, 2), write_grid(grid), effort=0.25, progress=False)
        large = sum(size > 500 for size in self.state.downloads)
        assert large < 12 < len(result.loss_history)

    def test_an_iteration_launches_and_waits_little(self, monkeypatch):
        """The first release took 82 launches and copies here, and waited 14 times."""
        counts = []

        def counting(*arguments, fit_both=JointProblem.fit_both):
            for iterate in fit_both(*arguments):
                counts.append((len(self.state.queued), self.state.waits))
                yield iterate
                self.state.queued, self.state.waits = [], 0

        monkeypatch.setattr(JointProblem, "fit_both", counting)
        scan = small_scan((16, 10, 12), cor=1)
        scan.stack += np.random.default_rng(0).normal(0, 0.02, scan.stack.shape[1:])  # rings, which cost the most
        scan.calibrate(device="cuda", effort=0.02)
        launches, waits = np.percentile(counts, 70, axis=0)  # the rest start a round, or backtrack
        assert 20 < launches <= 41
        assert 0 < waits <= 4

    @pytest.mark.parametrize("kernel", re.findall(r"^GG_KERNEL (\w+)", cuda.source(), re.M))
    def test_the_check_command_notices_any_broken_kernel(self, kernel, monkeypatch, capsys):
        def launch(backend, name, *rest, real=cuda.CudaBackend.launch):
            real(backend, name, *rest)
            if name == kernel:
                rest[2 if name.startswith("backproject") else -1][...] = 0

        quick = [(name, each) for name, each in OPERATIONS.items() if name.startswith(("2D voxel", "2D FDK", "auto"))]
        monkeypatch.setattr(check, "operations", lambda: quick)
        monkeypatch.setattr(check, "calibration_error", lambda _: 0)
        monkeypatch.setattr(cuda.CudaBackend, "launch", launch)
        assert main(["check"]) == 1
        assert "1 checks FAILED" in capsys.readouterr().out

    def sectors_per_step(self, work):
        library = cuda._kernel("project_views", 3, 0).compile()
        is_on, sectors, steps = (
            ctypes.c_longlong.in_dll(library, name) for name in ("sectors_counted", "sectors", "steps")
        )
        is_on.value, sectors.value, steps.value = 1, 0, 0
        try:
            work()
        finally:
            is_on.value = 0
        return sectors.value / steps.value

    @pytest.mark.parametrize("detector", ["flat", "on its side", "curved"])
    @pytest.mark.parametrize("operation", ["project", "backproject"])
    def test_a_warp_touches_few_sectors_in_a_step_over_a_full_turn(self, detector, operation, monkeypatch):
        views, grid = circular_scan((24, 32, 96))
        views = misaligned(views, angle=0.07)
        views = {"flat": views, "on its side": views.transposed(), "curved": replace(views, radius=np.full(24, 576.0))}
        given = np.ones(grid.shape if operation == "project" else views[detector].shape, "f4")

        def work():
            getattr(whole_views.view_projector(views[detector], grid, 0, cuda.CudaBackend()), operation)(given)

        coalesced = self.sectors_per_step(work)
        monkeypatch.setattr(whole_views, "FEWEST_TO_EXCHANGE", np.inf)
        assert coalesced <= 12 < self.sectors_per_step(work)

    def test_views_of_few_pixels_fill_their_blocks(self):
        assert cuda._block_count("project_views", (None, None, None, arguments.detector((640, 1, 8), True))) == 40

    def test_a_rank_probes_and_uses_its_own_gpu_alone(self, monkeypatch):
        ranks = Ranks()
        vars(ranks).update(rank=1, size=2, comm=SimpleNamespace(allgather=lambda value: [value, value]))
        pytest.importorskip("mpi4py")
        monkeypatch.setitem(sys.modules, "mpi4py.MPI", SimpleNamespace(Get_processor_name=lambda: "node"))
        probed = []
        monkeypatch.setattr(self.cupy.RawKernel, "compile", lambda _: probed.append(self.state.device))
        assert (ranks.backend("auto").device, probed, self.state.device) == (1, [1], 1)

    def test_another_librarys_array_stays_on_its_gpu(self):
        scan = small_scan((20, 1, 24), cor=0)
        with self.cupy.cuda.Device(1):
            array = self.cupy.asarray(scan.projections)
        foreign = SimpleNamespace(array=array, __dlpack_device__=lambda: (2, 1))
        volume = astra.fdk(foreign, *scan.geometry)
        assert volume.device.id == 1
        assert relative_error(volume.get(), astra.fdk(scan.projections, *scan.geometry, device="cpu")) < 1e-4

    @pytest.mark.parametrize(("roll", "radius"), [(0, None), (0.1, None), (1.2, None), (0, np.full(8, 150.0))])
    def test_fdk_sends_no_weights_or_indices_of_whole_images(self, rng, monkeypatch, roll, radius):
        views, grid = circular_scan((8, 20, 24))
        views = replace(misaligned(views, detector_roll=roll), radius=radius)
        projections = self.cupy.asarray(rng.random((20, 8, 24), "f4"))
        sent = []

        def sending(backend, array, *dtype, asarray=cuda.CudaBackend.asarray):
            sent.append(array.size * isinstance(array, np.ndarray))
            return asarray(backend, array, *dtype)

        monkeypatch.setattr(cuda.CudaBackend, "asarray", sending)
        astra.fdk(projections, write_views(views, 3), write_grid(grid), extend=False)
        assert 0 < max(sent) < views.rows * views.cols

    def test_a_gpu_whose_libraries_fail_is_passed_over_aloud(self, monkeypatch):
        def broken(_):
            raise OSError("libnvrtc.so is missing")

        monkeypatch.setattr(self.cupy.RawKernel, "compile", broken)
        with pytest.warns(UserWarning, match="libnvrtc.so is missing"):
            assert choose_backend("auto").name == "cpu"

    def test_slow_compiling_is_announced(self, monkeypatch, capsys):
        monkeypatch.setattr(cuda, "_PATIENCE", 0.01)
        monkeypatch.setattr(self.cupy.RawKernel, "compile", lambda _: time.sleep(0.3))
        assert choose_backend("auto").name == "cuda"
        assert "compiles its kernels" in capsys.readouterr().err

    def test_a_gpu_that_is_short_of_memory_leaves_auto_to_the_cpu(self, monkeypatch):
        def full(*_):
            raise MemoryError("out of memory")

        scan = small_scan((40, 1, 32), cor=1)
        assert "on the GPU" in str(scan.calibrate(device="auto", effort=0.1))
        monkeypatch.setattr(cuda.CudaBackend, "launch", full)
        calls = [
            lambda **device: scan.calibrate(**device).values["cor"],
            partial(astra.fdk, scan.projections, *scan.geometry),
            partial(astra.project, scan.volume, *scan.geometry),
            partial(geograd.project, scan.volume, [0, 0], [1, 1]),
        ]
        for call in calls:
            with pytest.warns(UserWarning, match="short of memory"):
                np.testing.assert_array_equal(call(device="auto"), call(device="cpu"))
            with pytest.raises(MemoryError):
                call(device="cuda")

    def test_arrays_on_two_gpus_are_refused(self):
        with self.cupy.cuda.Device(1):
            direction = self.cupy.ones(2)
        with pytest.raises(ValueError, match="different GPUs"):
            geograd.project(self.cupy.ones((2, 2)), [0, 0], direction)

    def launch(self, **changes):
        good = {
            "volume": self.cupy.ones((4, 4), "f4"),
            "lattice": arguments.lattice(geograd.Grid((4, 4))),
            "intercepts": self.cupy.zeros((5, 2)),
            "directions": self.cupy.ones((5, 2)),
            "count": np.int64(5),
            "values": self.cupy.empty(5, "f4"),
        }
        cuda.CudaBackend().launch("project_rays", 2, 0, *(good | changes).values())
        return good["values"].get()

    def test_a_wrong_scalar_type_is_caught(self):
        np.testing.assert_allclose(self.launch(), 32**0.5, rtol=1e-6)
        with pytest.raises(self.error, match="takes"):
            self.launch(count=np.int32(5))

    def test_a_strided_array_is_caught(self):
        with pytest.raises(self.error, match="strided"):
            self.launch(volume=self.cupy.ones((4, 8), "f4")[:, ::2])

    @pytest.mark.slow
    def test_a_missing_bounds_check_is_caught(self, monkeypatch):
        source = cuda.source().replace("if (thread_number() >= count) return;", "")
        monkeypatch.setattr(cuda, "source", lambda: source)
        with pytest.raises(self.error, match="out of bounds"):
            self.launch()

    def test_a_grid_past_cudas_limit_is_caught(self):
        with pytest.raises(self.error, match="limits"):
            self.launch(count=np.int64(2**40))

    def test_mixing_with_numpy_and_unknown_keywords_are_caught(self):
        on_device, on_host = self.cupy.ones(3), np.ones(3)
        for mixed in (
            lambda: on_device + on_host,
            lambda: on_host * on_device,
            lambda: np.sum(on_device),
            lambda: np.asarray(on_device),
        ):
            with pytest.raises(TypeError):
                mixed()
        with pytest.raises((TypeError, AssertionError)):
            on_device.sum(initial=1)
