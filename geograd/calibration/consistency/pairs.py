"""The pixels of a circular scan in pairs, whose rays are mirror images in the plane through the source and the axis."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.subset import FEWEST_LINES, Subset
from geograd.geometry import Views
from geograd.geometry.orbit import dot, unit
from geograd.geometry.views import centred
from geograd.numerics.separable import along_axes, gaussian_resampler
from geograd.preprocessing.reading import Images

_LARGEST_GAP = np.radians(20)  # between views, that interpolation can bridge
_BLUR = 1.1  # of a grid's step, so that bilinear interpolation and central differences are near exact
_LEVEL = 0.02  # the sine of a parallel beam's tilt, above which it has no conjugate rays
_RIGID = 0.1  # pixels


class Opposites(Protocol):
    """Views from opposite sides of the object."""

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def images(self) -> Images: ...

    @property
    def opposites(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Images that in reverse order are their own mirror images, and the share of each pixel that is masked."""


class Turn:
    """The usable views of a full circular turn, in the order of their angles."""

    def __init__(self, subset: Subset) -> None:
        self.unknowns = subset.unknowns
        self.images = subset.radiographs.images
        azimuth = self.unknowns.orbit.azimuth % (2 * np.pi)
        usable = subset.usable
        self.order = usable[np.argsort(azimuth[usable])]
        self.azimuth = azimuth[self.order]
        self._gaps = np.diff(self.azimuth, append=self.azimuth[0] + 2 * np.pi)

    @classmethod
    def of(cls, subset: Subset, needs_level_rays: bool) -> Turn | None:
        """None unless a rigid instrument goes all the way round."""
        turn = cls(subset)
        applies = turn._gaps.max() < _LARGEST_GAP and is_rigid(subset.unknowns)
        return turn if applies and (has_level_rays(subset.unknowns) or not needs_level_rays) else None

    @cached_property
    def opposites(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The mean view, which is its own opposite. Each view stands for the angles nearest to it."""
        shares = np.zeros(len(self.images.values), np.float32)
        shares[self.order] = (self._gaps + np.roll(self._gaps, 1)) / (4 * np.pi)
        masked = None if self.images.weights is None else np.tensordot(shares, self.images.weights == 0, 1)[None]
        return np.tensordot(shares, self.images.values, 1)[None], masked

    def strip(self, rows: slice, cols: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """Those pixels of each view, and whether they are masked."""
        images = self.images
        masked = None if images.weights is None else (images.weights[self.order, rows, cols] == 0).astype(np.float32)
        return images.values[self.order, rows, cols], masked


def is_rigid(unknowns: Unknowns) -> bool:
    """Whether the views differ only by a turn about the axis."""
    orbit = unknowns.orbit
    turned_back = unknowns.nominal.rotated(np.outer(-orbit.azimuth, orbit.axis), orbit.point)
    places = turned_back.locate(unknowns.centre + unknowns.reach / 2 * np.eye(4, 3))
    return bool(np.ptp(places, axis=0).max() < _RIGID)


def has_level_rays(unknowns: Unknowns) -> bool:
    """Whether some rays are at right angles to the axis."""
    view = unknowns.nominal[:1]
    orbit = unknowns.orbit
    if not view.cone:
        return bool(abs(unit(view.beam[0]) @ orbit.axis) < _LEVEL)
    foot = orbit.point + dot(view.source - orbit.point, orbit.axis)[:, None] * orbit.axis
    return bool(abs(view.locate(foot)[0, 0, 1 - orbit.across_rows]) < unknowns.shape[1] / 2)


class Pairs:
    """Points `step` pixels apart, in the plane through the axis that faces the source, and their mirror images.

    With `lines`, it has that many about the plane of the source's orbit, and each view is paired with the one that
    has its conjugate rays. Otherwise it fills the detector, and the `opposites` are paired.
    """

    def __init__(self, turn: Opposites, step: float, view: Views, lines: int | None) -> None:
        unknowns = turn.unknowns
        self._orbit = orbit = unknowns.orbit
        self._pixel = unknowns.pixel
        self.is_level = lines is not None
        self._pivot = orbit.pivots(unknowns.nominal)[0]
        self._sides = np.array([view.cols, view.rows])
        width, height = unknowns.shape
        across = int(orbit.across_rows)
        rise = min(step, height / FEWEST_LINES)
        count = 1 if unknowns.planar else min(lines or height, int(height / rise))
        self._across = step * (np.arange(int(width / 2 / step)) + 0.5)
        self._along = rise * orbit.pixel_size(view)[1 - across] / self._pixel * centred(count)

        # The images are blurred onto nodes as far apart as the points are. Both lists are by row, then column.
        self._spacing = np.roll([step, rise], across)
        reached = self.places(view).reshape(-1, 2)
        self._nodes, blurs = [], []
        for axis, pixels in ((1, turn.images.rows), (0, turn.images.cols)):
            spacing = self._spacing[axis]
            is_one_line = unknowns.planar and axis != across
            nodes = np.linspace(pixels[0], pixels[-1], 1 if is_one_line else int(np.ceil(np.ptp(pixels) / spacing)) + 1)
            if axis != across and not is_one_line:  # with room for the lines to move
                low, high = np.clip([reached[:, axis].min(), reached[:, axis].max()], pixels[0], pixels[-1])
                nodes = nodes[(nodes > low - 4 * spacing) & (nodes < high + 4 * spacing)]
            self._nodes.append(nodes)
            blurs.append(gaussian_resampler(pixels, nodes, np.inf if is_one_line else _BLUR * spacing, not is_one_line))
        rows, cols = (slice(*np.flatnonzero(blur.any(axis=0))[[0, -1]] + (0, 1)) for blur in blurs)
        if lines is not None and isinstance(turn, Turn):
            self._azimuth = turn.azimuth
            blurs = [blurs[0][:, rows], blurs[1][:, cols]]
            values, masked = turn.strip(rows, cols)
        else:
            values, masked = turn.opposites
        self._values = along_axes(blurs, values)
        self._masked = None if masked is None else np.abs(along_axes(blurs, masked))

    def places(self, view: Views) -> np.ndarray:
        """(2, along, across, 2) columns and rows of the points and their mirror images, for the first `view`."""
        origin, sideways, up, _ = self._frame(view)
        sides = np.array([1, -1])[:, None, None, None] * self._across[:, None] * sideways
        points = origin + self._pixel * (sides + self._along[:, None, None] * up)
        return view.locate(points.reshape(-1, 3)).reshape(*points.shape[:-1], 2)

    def values(self, view: Views) -> tuple[np.ndarray, np.ndarray]:
        """(2, views, along, across) values that should be equal, and (views, along, across) weights of their pairs."""
        places = self.places(view)
        # The blur is lopsided near the detector's edges.
        room = (self._sides / 2 - np.abs(places)) / (_BLUR * self._spacing) - 1
        has_nodes = np.array([len(nodes) > 1 for nodes in self._nodes[::-1]])
        weights = np.clip(room[..., has_nodes].min(axis=(0, 3)), 0, 1).astype(np.float32)
        samplers = [self._bilinear(side.reshape(-1, 2)) for side in places]

        def paired(stack: np.ndarray) -> np.ndarray:
            flat = stack.reshape(len(stack), -1).T
            here, there = ((sampler @ flat).T.reshape(len(stack), *weights.shape) for sampler in samplers)
            return np.stack([here, self._opposite(there, view) if self.is_level else there[::-1]])

        values = paired(self._values)
        cover = 1 if self._masked is None else np.clip(1 - 20 * paired(self._masked).sum(axis=0), 0, 1)
        return values, np.broadcast_to(weights * cover, values.shape[1:])

    def _frame(self, view: Views) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The grid's origin, its directions across and along the axis, and the source's distance in pixels."""
        axis = self._orbit.axis
        origin = self._pivot
        if view.cone and self.is_level:
            origin = origin + (view.source[0] - origin) @ axis * axis
        beam = origin - view.source[0] if view.cone else view.beam[0]
        sideways = unit(np.cross(axis, beam))
        distance = float(np.linalg.norm(beam)) / self._pixel if view.cone else np.inf
        return origin, sideways, unit(np.cross(beam, sideways)), distance

    def _opposite(self, values: np.ndarray, view: Views) -> np.ndarray:
        """A ray at the fan angle γ is seen again, at -γ, after a turn by π + 2γ."""
        azimuth = self._azimuth
        fan = np.arctan(self._across / self._frame(view)[3])
        wanted = (azimuth[:, None] + np.pi + 2 * fan - azimuth[0]) % (2 * np.pi) + azimuth[0]
        number = np.interp(wanted, np.append(azimuth, azimuth[0] + 2 * np.pi), np.arange(len(azimuth) + 1))[:, None]
        before, after = (np.take_along_axis(values, (number.astype(int) + k) % len(azimuth), 0) for k in (0, 1))
        return before + (number % 1).astype(np.float32) * (after - before)

    def _bilinear(self, places: np.ndarray) -> sparse.csr_array:
        """From a flattened image on the nodes to its values at (n, 2) places."""
        indices, weights = np.zeros((len(places), 1), int), np.ones((len(places), 1), np.float32)
        for nodes, at in zip(self._nodes, places.T[::-1], strict=True):
            number = np.interp(at, nodes, np.arange(len(nodes)))
            ends = np.minimum(number.astype(int)[:, None] + (0, 1), len(nodes) - 1)
            shares = np.abs((number % 1)[:, None] - (1, 0)).astype(np.float32)
            indices = (indices[:, :, None] * len(nodes) + ends[:, None]).reshape(len(places), -1)
            weights = (weights[:, :, None] * shares[:, None]).reshape(len(places), -1)
        shape = len(places), len(self._nodes[0]) * len(self._nodes[1])
        return sparse.csr_array((weights.ravel(), indices.ravel(), 4 * np.arange(len(places) + 1)), shape)
