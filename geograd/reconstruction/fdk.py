"""FDK, which in a fan or parallel beam is filtered backprojection."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.fft import next_fast_len

from geograd.arrays import Array, like
from geograd.backends import Backend, arguments, on_device, require_memory
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.circles import circles_in
from geograd.numerics.fourier import irfft, rfft
from geograd.progress import Progress, within
from geograd.reconstruction.blending import Blend
from geograd.reconstruction.circle import Circle
from geograd.reconstruction.layers import Shares, layers_of
from geograd.reconstruction.orbit_parts import part_of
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
_MOST_VIEWS = 64  # per launch, so that the pixels under a line of voxels stay in the cache
_FILTER_REACH = 1.5  # detector widths past each edge that a filtered view is kept for; its tail is faint by then
_ROUNDING = 0.01  # pixels by which float32 may misplace a voxel


def fdk_volume(stack: Array, views: Views, grid: Grid, window: str, extend: bool, progress: bool, device: str) -> Array:
    """The adapters' `fdk`. `stack` is read in batches, and the result is in its library."""

    def work(backend: Backend) -> Array:
        with Progress("Reconstructing", progress) as bar:
            fdk = Fdk(stack, views, grid.centre_in_space, window, extend, backend)
            return like(fdk.volume(grid, bar.part(0, 1)), stack)

    volume = on_device(work, device, stack)
    warn_unless_circular(views, Orbit.of(views), stacklevel=4)
    return volume


class Fdk:
    """A scan, ready to give any part of its volume. `near` is a point of that, to find the axis by."""

    def __init__(
        self, stack: Array, views: Views, near: np.ndarray, window: str, extend: bool, backend: Backend
    ) -> None:
        self._window = str(window or "ram-lak").lower().replace("_", "-")
        if self._window not in WINDOWS:
            raise ValueError(f"filter must be one of {', '.join(WINDOWS)}, not {self._window!r}")
        if not isinstance(extend, bool | np.bool_):
            raise TypeError(f"extend must be True or False, not {extend!r}")
        self._backend = backend
        orbit = Orbit.of(views, near)
        numbers = circles_in(views, orbit)

        def backprojection(upright: Upright, near: np.ndarray, shares: Shares | None = None) -> _Backprojection:
            extension = Extension.for_stack(stack, upright, near, backend) if extend else None
            return _Backprojection(stack, upright, near, shares, extension, self._window, backend)

        if not numbers.any():
            self._blend = None
            self._layers = [[backprojection(Upright(views, orbit), near)]]
            return
        layers = layers_of(Circle.all_in(views, orbit, numbers))
        self._blend = Blend(layers, orbit)
        self._layers = [
            [
                backprojection(
                    Upright(views[circle.numbers], circle.orbit, circle.numbers, layer.rows_to_add(circle)),
                    circle.orbit.point,
                    Shares(circle, layer),
                )
                for circle in layer.circles
            ]
            for layer in layers
        ]

    def volume(self, grid: Grid, report: Callable[[float], None] | None = None) -> Array:
        """Only the rows that the grid falls on are read. `report` gets the share done."""
        return self.axis_series(grid, [0], report)[0]

    def axis_series(
        self, grid: Grid, steps: Sequence[float], report: Callable[[float], None] | None = None
    ) -> list[Array]:
        """A volume for each of these moves of the axis, in pixels. They share one reading and filtering."""
        backend = self._backend
        require_memory(backend, 4 * len(steps) * math.prod(grid.shape), f"a volume of {grid.shape}")
        volumes = [backend.xp.zeros(grid.shape, np.float32) for _ in steps]
        pixel = self._layers[0][0].pixel
        moves = [step * pixel for step in steps]
        report = report or (lambda _: None)
        if self._blend is None:
            self._layers[0][0].add_to(volumes, grid, moves, report)
            return volumes
        parts = self._blend.parts_of(grid)
        done, count = 0, sum(len(self._layers[layer]) for layer in parts)
        for layer, box in parts.items():
            part = part_of(grid, box)
            require_memory(backend, 4 * len(steps) * math.prod(part.shape), f"one orbit's volume of {part.shape}")
            own = [backend.xp.zeros(part.shape, np.float32) for _ in steps]
            for orbit in self._layers[layer]:
                orbit.add_to(own, part, moves, within(report, done / count, (done + 1) / count))
                done += 1
            self._blend.add(layer, own, volumes, grid, box, backend)
            del own  # before the next is made
        return volumes


class _Backprojection:
    """Weights, filters and backprojects the views of one orbit."""

    def __init__(
        self,
        stack: Array,
        upright: Upright,
        near: np.ndarray,
        shares: Shares | None,
        extension: Extension | None,
        window: str,
        backend: Backend,
    ) -> None:
        self._stack = stack
        self._upright = upright
        self._orbit = Orbit.of(upright.views, near)
        self._weights = FdkWeights(upright.views, self._orbit, shares)
        self._extension = extension
        self._window = window
        self._backend = backend
        self._reach = _FILTER_REACH * (1 if shares is None else shares.widening)
        self.pixel = self._orbit.pixel_size(upright.views)[0]

    def add_to(self, volumes: list[Array], grid: Grid, moves: Sequence[float], report: Callable[[float], None]) -> None:
        """Each volume has the axis moved sideways by one of these lengths."""
        backend, views = self._backend, self._upright.views
        series = [views.translated(-move * self._orbit.sideways) for move in moves]
        extension = self._extension
        added, margin = (0, 0) if extension is None else (extension.width, extension.margin)
        corners = np.concatenate([_pixels_under(grid, each) for each in series])
        (left, top), (right, bottom) = corners.min(axis=0), corners.max(axis=0)
        # A filtered view does not end with the detector.
        first, last = np.clip([left, right], -self._reach * views.cols, (1 + self._reach) * views.cols).astype(int)
        rows = slice(*np.clip([top - margin, bottom + margin + 1], 0, views.rows).astype(int).tolist())
        if rows.start == rows.stop:
            return
        response = backend.asarray(_ramp(views.cols + 2 * added, first + added, last + added, self._window), "c8")
        padded = (2 * (len(response) - 1),)
        matrices = [backend.asarray(_voxel_to_pixel(each, grid, first - 1, rows.start - 1)) for each in series]
        framed = rows.stop - rows.start + 3, int(last - first) + 6  # as `kernels/sampling.h` asks
        pixels = (rows.stop - rows.start) * len(response)
        step = backend.rays_per_launch(max(math.prod(grid.shape) // (16 * pixels), 1), bytes_per_ray=16) // pixels
        step = min(max(step, 1), _MOST_VIEWS)

        def filter_views(start: int, out: Array, piece: slice) -> None:
            batch = slice(start + piece.start, start + piece.stop)
            images = self._upright.take(self._stack, batch, backend, rows)
            factors = self._weights.of(batch, rows, backend)
            if extension is None:
                images = images * factors
            else:
                images = extension.apply(images, factors, self._weights.past_ends(batch, rows, backend))
            spectrum = rfft(images, padded)
            spectrum *= response
            out[piece, 1:-2, 1:-4] = irfft(spectrum, padded)[:, :, : last - first + 1]

        for start in range(0, len(views), step):
            count = min(step, len(views) - start)
            filtered = backend.xp.zeros((count, *framed), np.float32)
            backend.in_pieces(partial(filter_views, start, filtered), count, pixels)
            for volume, own in zip(volumes, matrices, strict=True):
                geometry = own[start : start + count], arguments.detector(filtered.shape, views.cone)
                backend.launch("backproject_voxels", 2, 0, volume, arguments.lattice(grid), *geometry, filtered)
            report(start / len(views))


def _pixels_under(grid: Grid, views: Views) -> tuple[np.ndarray, np.ndarray]:
    """The first column and row that voxels read, and the last. They may lie off the detector."""
    reach = (np.array(grid.extent) - grid.spacing) / 2
    corners = grid.centre + np.array(list(itertools.product((-1, 1), repeat=grid.ndim))) * reach
    points = np.column_stack([corners, np.zeros((len(corners), 3 - grid.ndim)), np.ones(len(corners))])
    mapped = points @ views.matrices().transpose(0, 2, 1)
    if (mapped[..., 2] <= 0).any():  # the grid reaches behind the source
        return np.full(2, -np.inf), np.full(2, np.inf)
    places = mapped[..., :2] / mapped[..., 2:] + (np.array([views.cols, views.rows]) - 1) / 2
    return np.floor(places.min(axis=(0, 1)) - _ROUNDING), np.ceil(places.max(axis=(0, 1)) + _ROUNDING)


def _ramp(cols: int, first: int, last: int, window: str) -> np.ndarray:
    """The spectrum of the band-limited ramp, shifted so that the output starts at column `first`.

    It is sampled in space: sampling the frequencies instead would lose the mean value.
    """
    length = 2 * next_fast_len((cols + last - first) // 2 + 8, real=True)
    lag = (np.arange(length) + cols + 3) % length - cols - 3 + first
    kernel = np.where(lag % 2, -1 / (np.pi * np.where(lag, lag, 1)) ** 2, 0.25 * (lag == 0))
    return rfft(kernel, (length,)) * WINDOWS[window](np.arange(length // 2 + 1) / length)


def _voxel_to_pixel(views: Views, grid: Grid, first_col: int, first_row: int) -> np.ndarray:
    """The matrices of `kernels/fdk.h`."""
    to_world = np.diag([*grid.spacing, *[0.0] * (3 - grid.ndim), 1.0])
    to_world[: grid.ndim, 3] = grid.centre
    to_index = np.array([[1, 0, (views.cols - 1) / 2 - first_col], [0, 1, (views.rows - 1) / 2 - first_row], [0, 0, 1]])
    return to_index @ views.matrices() @ to_world
