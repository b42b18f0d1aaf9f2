"""Check this machine: run every kernel and a small calibration on the GPU against the CPU."""

from __future__ import annotations

import argparse
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

import geograd
from geograd.adapters import astra
from geograd.adapters.astra.conventions import from_stack, write_grid, write_views
from geograd.arrays import to_host
from geograd.backends import CpuBackend, arguments, choose_backend, cuda
from geograd.cli import flags, timings
from geograd.geometry import Grid, Views
from geograd.projector.splines import BASES
from geograd.projector.whole_views import FEWEST_TO_EXCHANGE, view_projector
from geograd.simulation import circular_geometry, random_ellipsoids, simulate_scan
from geograd.simulation.acquisition import circular_scan, misaligned

Operation = Callable[[str], Any]  # of the device
_AGREEMENT = 1e-4  # relative RMS between devices, whose float32 sums run in different orders
_PIXELS = 0.05  # by which the small calibration may miss the truth


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_device(parser)
    parser.add_argument(
        "--time",
        type=int,
        nargs="?",
        const=256,
        metavar="SIZE",
        help="also time a scan this many pixels wide, beside ASTRA's GPU projectors if they work; default: 256",
    )


def run(options: argparse.Namespace) -> int:
    if options.time is not None and options.time < timings.SMALLEST:
        raise ValueError(f"--time must be at least {timings.SMALLEST} pixels, not {options.time}")
    cpu = CpuBackend()
    backend = choose_backend(options.device)
    print(
        f"geograd {geograd.__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    )
    print(", ".join(_versions()))
    print(f"CPU: {cpu.threads} threads, {cpu.instructions} kernels")
    if backend.name == "cuda":
        print(f"GPU: {cuda.description()}")
    else:
        print(f"GPU: not used, so only the CPU is checked: {cuda.problem() or '--device cpu'}")
    print(f"Back end in use: {backend.name}\n")

    devices = list(dict.fromkeys(["cpu", backend.name]))
    failures = 0
    print(f"{'':34}" + "".join(f"{device + ' ms':>10}" for device in devices) + "  difference" * (len(devices) - 1))
    for name, operation in operations():
        results, times = zip(*(timings.timed(partial(operation, device)) for device in devices), strict=True)
        gap = difference(results[-1], results[0])
        failures += not gap < _AGREEMENT
        verdict = f"{gap:12.1e}" * (len(devices) - 1) + "  FAILED" * (not gap < _AGREEMENT)
        print(f"{name:34}" + "".join(f"{1e3 * seconds:10.1f}" for seconds in times) + verdict)
    for device in devices:
        start = time.perf_counter()
        error = calibration_error(device)
        failures += not error < _PIXELS
        verdict = "  FAILED" * (not error < _PIXELS)
        seconds = time.perf_counter() - start
        print(f"calibration on {device}: {error:.3f} pixels from the truth, in {seconds:.1f} s{verdict}")
    print(f"\n{failures} checks FAILED" if failures else "\nAll checks passed")
    if options.time is not None:
        timings.print_table(options.time, backend.name)
    return int(failures > 0)


def operations(size: int = 40) -> Iterator[tuple[str, Operation]]:
    """Every kernel in every variant, on an uneven geometry."""
    for rows in (size - 7, 1):
        yield from _operations_with(rows, size)


def _operations_with(rows: int, size: int) -> Iterator[tuple[str, Operation]]:
    rng = np.random.default_rng(0)
    views, grid = circular_scan((12, rows, size + 3))
    views = misaligned(views, cor=0.37, angle=rng.normal(0, 0.05, 12), detector_roll=0.05 * (rows > 1))
    geometry = (write_views(views, grid.ndim), write_grid(grid))
    ndim = grid.ndim
    # A smooth volume, since a voxel gradient jumps where rounding moves a crossing to the next voxel.
    volume = np.prod(np.meshgrid(*(np.sin(np.linspace(0.2, 3, n)) for n in grid.shape), indexing="ij"), axis=0)
    values = from_stack(rng.random(views.shape), ndim)
    rays = astra.to_rays(geometry[0])
    tangents = rng.normal(size=(len(views), 2, 12))

    def jacobian(basis: str, device: str) -> Any:
        backend = choose_backend(device)
        with backend.activate():
            return tuple(
                map(to_host, view_projector(views, grid, BASES.index(basis), backend).jacobian(volume, tangents))
            )

    kernels: dict[str, Callable[..., Any]] = {
        "project rays": lambda **how: geograd.project(volume, *rays, **how),
        "backproject rays": lambda **how: geograd.backproject(values, *rays, grid=grid, **how),
        "ray gradients": lambda **how: geograd.ray_gradients(volume, *rays, **how),
        "project views": lambda **how: astra.project(volume, *geometry, **how),
        "backproject views": lambda **how: astra.backproject(values, *geometry, **how),
        "view gradient": lambda **how: astra.geometry_gradient(volume, values, *geometry, **how),
        "view jacobian": jacobian,
    }
    for basis in BASES:
        for name, kernel in kernels.items():
            yield f"{ndim}D {basis} {name}", _with_basis(kernel, basis)
    # A volume this large is copied with its axes exchanged, for the views that look along x.
    large = np.pad(volume, [(0, 0)] * (ndim - 2) + [(0, 0), (0, FEWEST_TO_EXCHANGE // volume[..., 0].size)])
    wide = geometry[0], write_grid(Grid(large.shape, 1, ((large.shape[-1] - volume.shape[-1]) / 2, 0, 0)[:ndim]))
    yield f"{ndim}D project a large volume", lambda device: astra.project(large, *wide, device=device)
    yield f"{ndim}D FDK", lambda device: astra.fdk(values, *geometry, device=device)
    yield from _autofocus_operations(views, rng)


def _autofocus_operations(views: Views, rng: np.random.Generator) -> Iterator[tuple[str, Operation]]:
    """On smooth images, since a bilinear slope jumps where rounding moves a point to the next pixel."""
    count, rows, cols = views.shape
    ramps = np.outer(np.linspace(1, 2, rows), np.linspace(-1, 2, cols)) * rng.uniform(0.5, 1, (count, 1, 1))
    images = np.pad(ramps, [(0, 0), (1, 2), (1, 4)])
    matrices = np.array([[1, 0, (cols + 1) / 2], [0, 1, (rows + 1) / 2], [0, 0, 1]]) @ views.matrices()
    points = rng.uniform(-1, 1, (3, 2048)) * np.array([[cols], [cols], [rows - 1]]) / 4
    cotangent = rng.random((4, points.shape[1]))

    def launch(kernel: str, given: list[np.ndarray], result: np.ndarray, device: str) -> np.ndarray:
        backend = choose_backend(device)
        with backend.activate():
            found = backend.asarray(result.copy(), result.dtype)
            places = backend.asarray(points), np.int64(points.shape[1]), backend.asarray(matrices)
            detector = arguments.detector(images.shape, cone=False)
            backend.launch(kernel, 2, 0, *places, detector, *map(backend.asarray, given), found)
            return to_host(found)

    if rows > 1:
        yield "autofocus sums", partial(launch, "power_sums", [images], np.zeros(cotangent.shape, "f4"))
        yield "autofocus gradient", partial(launch, "power_sums_gradient", [images, cotangent], np.zeros((count, 12)))


def difference(found: Any, expected: Any) -> float:
    """The largest relative RMS difference among the outputs; NaN if any is not finite."""
    pairs = zip(found, expected, strict=True) if isinstance(expected, tuple) else [(found, expected)]
    return float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]))


def calibration_error(device: str) -> float:
    truth = {"cor": 1.3, "detector_roll": 0.02}
    scan = simulate_scan(*circular_geometry(40, 20, 32), truth, phantom=random_ellipsoids((11, 9, 7)), device="cpu")
    result = astra.calibrate(
        scan.projections, scan.proj_geom, scan.vol_geom, free=list(truth), progress=False, device=device
    )
    return scan.geometry_error(result.proj_geom)


def _with_basis(kernel: Callable[..., Any], basis: str) -> Operation:
    return lambda device: kernel(basis=basis, device=device)


def _versions() -> Iterator[str]:
    for name in ("numpy", "scipy", "cupy", "cupy-cuda12x", "cupy-cuda13x", "astra-toolbox", "torch", "mpi4py"):
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            continue
