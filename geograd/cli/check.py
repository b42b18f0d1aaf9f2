"""Check this machine: run every kernel and a small calibration on the GPU against the CPU."""

from __future__ import annotations

import argparse
import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import numpy as np

import geograd
from geograd.adapters import astra
from geograd.adapters.astra.conventions import from_stack, write_grid, write_views
from geograd.arrays import to_host
from geograd.backends import CpuBackend, choose_backend, cuda
from geograd.cli import flags
from geograd.projector.splines import BASES
from geograd.projector.whole_views import view_projector
from geograd.simulation import circular_geometry, random_ellipsoids, simulate_scan
from geograd.simulation.acquisition import circular_scan, misaligned

Operation = Callable[[str], Any]  # of the device
_AGREEMENT = 1e-4  # relative RMS between devices, whose float32 sums run in different orders
_PIXELS = 0.05  # by which the small calibration may miss the truth


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_device(parser)


def run(options: argparse.Namespace) -> int:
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
        results, times = zip(*(_timed(operation, device) for device in devices), strict=True)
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
    yield f"{ndim}D FDK", lambda device: astra.fdk(values, *geometry, device=device)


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


def _timed(operation: Operation, device: str) -> tuple[Any, float]:
    """The second run, after any compiling. Results come back to the host, so the GPU has finished."""
    operation(device)
    start = time.perf_counter()
    return operation(device), time.perf_counter() - start


def _versions() -> Iterator[str]:
    for name in ("numpy", "scipy", "cupy", "cupy-cuda12x", "cupy-cuda13x", "astra-toolbox", "torch", "mpi4py"):
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            continue
