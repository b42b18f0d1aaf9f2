"""FDK, which in a fan or parallel beam is filtered backprojection."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.fft import next_fast_len, rfft

from geograd.arrays import Array, like, to_host
from geograd.backends import Backend, arguments, choose_backend, require_memory
from geograd.geometry import Grid, Orbit, Views
from geograd.progress import Progress
from geograd.reconstruction.truncation import Extension
from geograd.reconstruction.upright import Upright
from geograd.reconstruction.weights import FdkWeights, warn_unless_circular

# Of the frequency in cycles per pixel.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
_MOST_VIEWS = 32  # per launch, so that the pixels under a line of voxels stay in the cache
_FILTER_REACH = 1.5  # detector widths past each edge that a filtered view is kept for; its tail is faint by then
_SAMPLED_VIEWS = 12  # that tell whether a scan is truncated
_LEAST_DEPTH = 1e-9  # keeps a corner level with the source from dividing by zero


def fdk_volume(stack: Array, views: Views, grid: Grid, window: str, extend: bool, progress: bool, device: str) -> Array:
    """The adapters' `fdk`. `stack` is read in batches, and the result is in its library."""
    window = str(window or "ram-lak").lower().replace("_", "-")
    if window not in WINDOWS:
        raise ValueError(f"filter must be one of {', '.join(WINDOWS)}, not {window!r}")
    if not isinstance(extend, bool | np.bool_):
        raise TypeError(f"extend must be True or False, not {extend!r}")
    backend = choose_backend(device, stack)
    warn_unless_circular(views, Orbit.of(views), stacklevel=4)
    with backend.activate(), Progress("Reconstructing", progress) as bar:
        return like(reconstruct(stack, views, grid, window, extend, backend, bar.part(0, 1)), stack)


def reconstruct(
    stack: Array,
    views: Views,
    grid: Grid,
    window: str,
    extend: bool,
    backend: Backend,
    report: Callable[[float], None] | None = None,
) -> Array:
    require_memory(backend, 4 * math.prod(grid.shape), f"a volume of {grid.shape}")
    near = grid.centre_in_space
    upright = Upright(views, Orbit.of(views, near))
    views = upright.views
    orbit = Orbit.of(views, near)
    weights = FdkWeights(views, orbit)
    extension = None
    if extend:
        sampled = np.unique(np.linspace(0, len(views) - 1, _SAMPLED_VIEWS).astype(int)).tolist()
        sample = np.concatenate([to_host(upright.take(stack, slice(view, view + 1), backend)) for view in sampled])
        extension = Extension.for_scan(sample, orbit.axis_pixel(views) + (views.cols - 1) / 2, 2 * upright.resamples)
    added = 0 if extension is None else extension.width
    first, last = _columns_under(grid, views)
    response = backend.asarray(_ramp(views.cols + 2 * added, first + added, last + added, window), "c8")
    matrices = backend.asarray(_voxel_to_pixel(views, grid, first))

    volume = backend.xp.zeros(grid.shape, np.float32)
    pixels = views.rows * len(response)
    step = backend.rays_per_launch(max(math.prod(grid.shape) // (4 * pixels), 1), bytes_per_ray=64) // pixels
    step = min(max(step, 1), _MOST_VIEWS)
    for start in range(0, len(views), step):
        batch = slice(start, start + step)
        images = upright.take(stack, batch, backend)
        factors = backend.asarray(weights.of(batch))
        images = images * factors if extension is None else extension.apply(images, factors)
        filtered = backend.asarray(backend.convolve_rows(images, response)[:, :, : last - first + 1])
        detector = arguments.detector(filtered.shape, views.cone)
        backend.launch("backproject_voxels", 2, 0, volume, arguments.lattice(grid), matrices[batch], detector, filtered)
        if report is not None:
            report(start / len(views))
    return volume


def _columns_under(grid: Grid, views: Views) -> tuple[int, int]:
    """The first and last column that voxels fall on. A filtered view does not end with the detector."""
    corners = grid.centre + np.array(list(itertools.product((-0.5, 0.5), repeat=grid.ndim))) * grid.extent
    points = np.column_stack([corners, np.zeros((len(corners), 3 - grid.ndim)), np.ones(len(corners))])
    mapped = points @ views.matrices().transpose(0, 2, 1)
    places = mapped[..., 0] / np.maximum(mapped[..., 2], _LEAST_DEPTH) + (views.cols - 1) / 2
    if (mapped[..., 2] <= 0).any():  # the grid reaches behind the source
        places = np.array([-np.inf, np.inf])
    limits = (-_FILTER_REACH * views.cols, (1 + _FILTER_REACH) * views.cols)
    first, last = np.clip([places.min() - 1, places.max() + 2], *limits).astype(int)
    return int(first), int(last)


def _ramp(cols: int, first: int, last: int, window: str) -> np.ndarray:
    """The spectrum of the band-limited ramp, shifted so that the output starts at column `first`.

    It is sampled in space: sampling the frequencies instead would lose the mean value.
    """
    length = 2 * next_fast_len((cols + last - first) // 2 + 8, real=True)
    lag = (np.arange(length) + cols + 3) % length - cols - 3 + first
    kernel = np.where(lag % 2, -1 / (np.pi * np.where(lag, lag, 1)) ** 2, 0.25 * (lag == 0))
    return rfft(kernel) * WINDOWS[window](np.arange(length // 2 + 1) / length)


def _voxel_to_pixel(views: Views, grid: Grid, first: int) -> np.ndarray:
    """The matrices of `kernels/fdk.h`."""
    to_world = np.diag([*grid.spacing, *[0.0] * (3 - grid.ndim), 1.0])
    to_world[: grid.ndim, 3] = grid.centre
    to_index = np.array([[1, 0, (views.cols - 1) / 2 - first], [0, 1, (views.rows - 1) / 2], [0, 0, 1]])
    return to_index @ views.matrices() @ to_world
