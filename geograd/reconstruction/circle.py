"""The lines and the heights that one circular orbit measures, in terms that all of a scan's orbits share.

Seen along the axis, a line has a direction, and an offset from the scan's common axis. Heights run along that axis.
"""

from __future__ import annotations

import numpy as np

from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.reconstruction.arcs import coverage, fade, faded_at_holes

_EDGE_TAPER = 0.25  # of the detector's width, over which confidence falls to its edges
_PAST_EDGE = 1e-9  # the confidence at an edge; it goes on falling, so that lines beyond go to the nearest detector
_PAST_EDGE_DECAY = 0.5  # pixels
_JUST_BEYOND = 2.0  # pixels
_STRAY = 5  # percent of the views, which may see less than the orbit is said to
_LEAST_RISE = 1e-3  # keeps the height of an edge that runs along the axis finite


class Circle:
    """`numbers` are its views' places in the scan, and `orbit` is fitted to those alone."""

    def __init__(self, views: Views, numbers: np.ndarray, orbit: Orbit, common: Orbit) -> None:
        self.numbers, self.orbit = numbers, orbit
        self._origin = common.point
        self._plane = np.stack([common.sideways[0], np.cross(common.axis, common.sideways[0])])
        self._centre = self._plane @ (orbit.point - common.point)
        self.pixel, self.row = orbit.pixel_size(views)[:: -1 if orbit.across_rows else 1].tolist()
        views = views.transposed() if orbit.across_rows else views
        direction, offset = self.lines(views, np.array([-0.5, 0.5]) * views.cols)
        offset = offset - self._centre_offset(direction)
        # The typical edges, as offsets from its own axis.
        self.left, self.right = np.median(np.sort(offset, axis=1), axis=0).tolist()
        self.distance, self.level, azimuth = np.inf, 0.0, direction[:, 0]
        if views.cone:
            inward = (orbit.point - views.source) @ self._plane.T
            self.distance = float(np.median(np.hypot(*inward.T)))
            self.level = float(np.median((views.source - common.point) @ common.axis))
            azimuth = np.arctan2(inward[:, 1], inward[:, 0])
        self.arcs, self._holes = coverage(azimuth % (2 * np.pi))
        self._density = len(views) / max(self.arcs.sum(), 1e-300)

        # What every view sees lies between two cones, whose tips are on the axis.
        edges = views.centre[:, None] + np.array([-0.5, 0.5])[:, None] * views.rows * views.v[:, None]
        rays = edges - views.source[:, None] if views.cone else views.beam[:, None]
        normals = unit(np.cross(views.u[:, None], rays))
        rise = normals @ common.axis
        rise = np.copysign(np.maximum(np.abs(rise), _LEAST_RISE), rise)
        heights = dot(normals, edges - common.point) / rise
        slopes = np.broadcast_to(np.sqrt(np.maximum(1 / rise**2 - 1, 0)), heights.shape)
        order = np.argsort(heights, axis=1)
        heights, slopes = (np.take_along_axis(part, order, axis=1) for part in (heights, slopes))
        self.span = np.median(heights, axis=0)  # the lowest and the highest point of the axis that it typically sees
        self.tips = np.array([np.percentile(heights[:, 0], 100 - _STRAY), np.percentile(heights[:, 1], _STRAY)])
        self.slopes = np.percentile(slopes, 100 - _STRAY, axis=0)

    @classmethod
    def all_in(cls, views: Views, orbit: Orbit, numbers: np.ndarray) -> list[Circle]:
        """`numbers` are as `circles_in` gives them."""
        if not numbers.any():
            return [cls(views, np.arange(len(views)), orbit, orbit)]
        groups = (np.flatnonzero(numbers == number) for number in range(numbers.max() + 1))
        return [cls(views[group], group, Orbit.of(views[group], orbit.point), orbit) for group in groups]

    def lines(self, views: Views, cols: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The (views, columns) directions and offsets of the rays of the middle row."""
        starts, rays = (part[:, 0] for part in views.rays(np.zeros(1), cols))
        (x, y), (dx, dy) = (np.moveaxis(part @ self._plane.T, -1, 0) for part in (starts - self._origin, rays))
        direction = np.arctan2(dy, dx)
        return direction, y * np.cos(direction) - x * np.sin(direction)

    def past_edges(self, views: Views) -> tuple[np.ndarray, np.ndarray]:
        """Likewise (views, 2), for lines just beyond the typical edges: before each row, and after it."""
        direction, offset = self.lines(views, np.array([-0.5, 0.5]) * views.cols)
        step = _JUST_BEYOND * self.pixel
        beyond = np.where(offset < offset[:, ::-1], self.left - step, self.right + step)
        return direction, beyond + self._centre_offset(direction)

    def confidence(self, direction: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """How densely it measures these lines that way round, fading at the ends of its arc and of its detector."""
        inside, azimuth = self._place(direction, offset)
        past_edge = _PAST_EDGE * np.exp(np.minimum(inside, 0) / (_PAST_EDGE_DECAY * self.pixel))
        value = fade(inside / (_EDGE_TAPER * (self.right - self.left))) + past_edge
        return self._density * faded_at_holes(value, azimuth, self._holes)

    def measures(self, direction: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Whether it has these lines that way round, to within half a pixel."""
        inside, azimuth = self._place(direction, offset)
        return faded_at_holes(inside + self.pixel / 2, azimuth, self._holes) > 0

    def _place(self, direction: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far these lines are within the detector's edges, and the azimuth of the view that has them."""
        offset = offset - self._centre_offset(direction)
        fan = np.arcsin(np.clip(offset / max(self.distance, 1e-300), -1, 1))
        return np.minimum(offset - self.left, self.right - offset), direction - fan

    def _centre_offset(self, direction: np.ndarray) -> np.ndarray:
        return self._centre[1] * np.cos(direction) - self._centre[0] * np.sin(direction)
