"""The rotation that a scan's views make round the object."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from geograd.geometry.circles import circles_in
from geograd.geometry.views import Views

T = TypeVar("T")

LEAPING = np.radians(30)  # a typical step between views, above which they do not sweep round the object
_SNAP = np.cos(np.radians(2))  # an axis this close to z is z, blurred by per-view errors
_ALIGNED = 0.5  # a mean cosine that two directions reach only if they turn together
_OFF_PATH = 0.2  # of the rays' spread, along the detector's axis of rotation: more than shifts of the detector explain
_SWING = 1e-3  # of the beam's length: a source that strays less is steady
_STEADY = 1.0  # pixels: views that stray less keep to one place in the turning frame
_STEADIER = 5  # a ratio that jitter does not reach


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


@dataclass(frozen=True, eq=False)
class Orbit:
    """The axis that best explains the views, and how each view stands to it."""

    axis: np.ndarray  # a unit vector
    point: np.ndarray  # on the axis
    azimuth: np.ndarray  # of each view about the axis, unwrapped
    sideways: np.ndarray  # (views, 3) unit vectors across both axis and beam, towards higher pixel numbers
    across_rows: bool  # whether the axis lies along the detector's rows, so that the object turns across them
    circles: np.ndarray | None = None  # the number of each view's circle, if there are several

    @classmethod
    def of(cls, views: Views, near: np.ndarray | None = None) -> Orbit:
        """`near` stands in for the axis's position where the views leave it open."""
        u = unit(views.u)
        v = unit(views.v)
        near = np.zeros(3) if near is None else near
        axis, forward = _axis_and_forward(views, near)
        sideways = np.cross(axis, forward)
        along_axis = np.linalg.norm(sideways, axis=1, keepdims=True) < 1e-6
        sideways = unit(np.where(along_axis, u - dot(u, axis)[:, None] * axis, sideways))
        across_rows = bool(abs(dot(sideways, v).mean()) > max(abs(dot(sideways, u).mean()), _ALIGNED))
        # A detector that does not turn with the beam has no side of its own, so the first view's decides.
        towards = dot(sideways, v if across_rows else u)
        sideways *= -1 if (towards.mean() if abs(towards.mean()) > _ALIGNED else towards[0]) < 0 else 1
        azimuth = _unwrapped(np.arctan2(dot(sideways, np.cross(axis, sideways[0])), dot(sideways, sideways[0])))
        point, strays = _axis_point(views, axis, sideways, near)
        orbit = cls(axis, point, azimuth, sideways, across_rows)
        # Steps between several orbits pull the point aside, unless all have the same arc.
        if strays > _STEADY * orbit.pixel_size(views).min() and (circles := circles_in(views, orbit)).any():
            return replace(orbit, point=_axis_point(views, axis, sideways, near, circles)[0])
        return orbit

    def __getitem__(self, chosen: np.ndarray) -> Orbit:
        """The same axis, with some of the views."""
        circles = None if self.circles is None else self.circles[chosen]
        return replace(self, azimuth=self.azimuth[chosen], sideways=self.sideways[chosen], circles=circles)

    def with_circles(self, circles: np.ndarray) -> Orbit:
        """Each circle's angles gain whole turns, so that views in the order of their angles go circle by circle."""
        if not circles.any():
            return self
        azimuth, end = self.azimuth.copy(), -1e-6
        for number in range(circles.max() + 1):
            own = azimuth[circles == number]
            own = own[0] + _unwrapped((own - own[0] + np.pi) % (2 * np.pi) - np.pi)
            azimuth[circles == number] = own = own + 2 * np.pi * np.ceil((end - own.min()) / (2 * np.pi))
            end = own.max() + 1e-6
        return replace(self, azimuth=azimuth, circles=circles)

    @property
    def arcs(self) -> list[float]:
        """From the first angle of each circle to its last."""
        return [float(np.ptp(self.azimuth[own])) for own in self._members()]

    @property
    def course(self) -> np.ndarray:
        """How far each view is along the arc of its circle, from -1 to 1."""
        course = np.zeros(len(self.azimuth))
        for own in self._members():
            azimuth = self.azimuth[own]
            course[own] = np.interp(azimuth, [azimuth.min(), azimuth.max() + 1e-9], [-1, 1])
        return course

    def _members(self) -> list[np.ndarray]:
        circles = np.zeros(len(self.azimuth)) if self.circles is None else self.circles
        return [circles == number for number in np.unique(circles)]

    @property
    def turns(self) -> int:
        """Rounded, and at least one for each circle."""
        return sum(max(round(arc / (2 * np.pi)), 1) for arc in self.arcs)

    @property
    def array_axis(self) -> int:
        """The axis of a volume's array, [z, y, x], that lies nearest to this one."""
        return 2 - int(np.argmax(np.abs(self.axis)))

    @property
    def is_limited(self) -> bool:
        """Whether the views turn, but by clearly less than the half turn that a slice needs."""
        return 0 < max(self.arcs) < 0.9 * np.pi

    def in_turn(self, numbers: np.ndarray) -> np.ndarray:
        """These views in the order of their angles."""
        return numbers[np.argsort(self.azimuth[numbers], kind="stable")]

    def as_rows_and_columns(self, along: T, across: T) -> tuple[T, T]:
        """From what holds along the axis and across it, to the order of an image's sides."""
        return (across, along) if self.across_rows else (along, across)

    def distances(self, views: Views) -> np.ndarray:
        """The typical ones from a cone beam's source to the axis, and to the detector."""
        return np.median([dot(end - views.source, views.normal) for end in (self.pivots(views), views.centre)], axis=1)

    def pivots(self, views: Views) -> np.ndarray:
        """(views, 3) points of the axis nearest to each view's central ray."""
        beam = unit(views.beam)
        offset = views.centre - self.point
        cosine = dot(beam, self.axis)
        height = (dot(offset, self.axis) - cosine * dot(offset, beam)) / np.maximum(1 - cosine**2, 1e-6)
        return self.point + height[:, None] * self.axis

    def axis_pixel(self, views: Views) -> float:
        """Where the axis typically appears, across the detector from its centre."""
        return float(np.median(views.locate(self.pivots(views)[:, None])[:, 0, int(self.across_rows)]))

    def sideways_on_detector(self, views: Views) -> np.ndarray:
        """(views, 2) unit steps in column and row, along which the object's image moves as it turns."""
        pivots = self.pivots(views)
        ends = np.stack([pivots, pivots + self.pixel_size(views).min() * self.sideways], axis=1)
        return unit(np.diff(views.locate(ends), axis=1)[:, 0])

    def pixel_size(self, views: Views) -> np.ndarray:
        """The typical width of a column and of a row, scaled back to the axis."""
        pitch = views.pitch
        if views.cone:
            depth = dot(self.pivots(views) - views.source, views.normal)
            pitch = pitch * np.abs(depth / dot(views.beam, views.normal))[:, None]
        return np.median(pitch, axis=0)

    def ray_coordinates(self, intercepts: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (views, n, 3) rays seen along the axis: their angle to the view's beam, and their offset from the axis.

        The angle turns with the azimuth, so the opposite ray has azimuth + angle + pi and minus the offset.
        """
        sideways = self.sideways[:, None]
        forward = np.cross(self.axis, sideways)
        ahead = dot(directions, forward)
        angle = np.arctan2(-dot(directions, sideways) * np.sign(ahead), np.abs(ahead))
        start = intercepts - self.point
        return angle, dot(start, sideways) * np.cos(angle) + dot(start, forward) * np.sin(angle)


def _unwrapped(angles: np.ndarray) -> np.ndarray:
    """From the first. Views that leap about, as by the golden angle, are laid on one turn, up to its widest gap."""
    swept = np.unwrap(angles)
    if len(angles) < 3 or np.median(np.abs(np.diff(swept))) <= LEAPING or np.ptp(swept) < 2 * np.pi - 1e-6:
        return swept
    ranked = np.sort(angles % (2 * np.pi))
    gaps = np.diff(ranked, prepend=ranked[-1] - 2 * np.pi)
    folded = (angles - ranked[np.argmax(gaps.round(9))] + 1e-9) % (2 * np.pi)
    return folded - folded[0]


def _axis_and_forward(views: Views, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axis, to which the rays keep their angle, and (views, 3) directions that turn about it with them."""
    rays = unit(views.beam)
    facing = views.normal if views.cone else rays
    axis = _steadiest_direction([unit(views.u), unit(views.v), facing])
    length = float(np.median(np.linalg.norm(views.beam, axis=1)))
    of_rays = _steadiest_direction([rays])
    # A detector that turns with the rays shows the axis better than they do: over a short arc, and despite shifts.
    if axis is not None and of_rays is not None:
        heights = (views.source / length if views.cone else rays) @ np.column_stack([axis, of_rays])
        axis = of_rays if _swings(*heights.std(axis=0)) else axis
    path = rays - rays.mean(axis=0)
    if axis is None or np.sum(dot(path, axis) ** 2) > _OFF_PATH**2 * np.sum(path**2) + 1e-12:
        axis = of_rays
        if axis is None:  # the rays keep to a line at most, as in linear tomosynthesis
            axis = np.cross(rays[0], rays[np.argmin(dot(rays, rays[0]))])
            axis = unit(axis if np.linalg.norm(axis) > 1e-6 else views.v[0])
    if abs(axis[2]) > _SNAP:
        axis = np.array([0.0, 0.0, 1.0])
    axis = axis * np.sign(axis[np.argmax(np.abs(axis))])
    faces_axis = dot(unit(np.cross(axis, facing)), unit(np.cross(axis, rays))).mean() > _ALIGNED
    lies_flat = np.abs(dot(facing, axis)).mean() > _SNAP
    if not faces_axis or lies_flat:
        return axis, rays
    strays = (_axis_point(views, axis, unit(np.cross(axis, each)), near)[1] / length for each in (facing, rays))
    return axis, rays if views.cone and _swings(*strays) else facing


def _swings(by_detector: float, by_rays: float) -> bool:
    """Whether the detector turns on its own, from how far the source strays in its frame and in that of the rays."""
    return by_detector > max(_STEADIER * by_rays, _SWING)


def _steadiest_direction(frame: list[np.ndarray]) -> np.ndarray | None:
    """The direction along which these unit vectors vary least, if there is just one."""
    spread = np.concatenate([vectors - vectors.mean(axis=0) for vectors in frame])
    variances, directions = np.linalg.eigh(spread.T @ spread / len(spread))
    return directions[:, 0] if variances[1] > 1e-12 else None


def _axis_point(
    views: Views, axis: np.ndarray, sideways: np.ndarray, near: np.ndarray, circles: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """The point from which the `anchor` keeps its place in the turning frame, and by how much it still strays.

    Each of the `circles` has a place of its own.
    """
    frames = [sideways, np.cross(axis, sideways)] if views.cone else [sideways]
    offsets = views.anchor - near
    parts = [np.arange(len(views))] if circles is None else [circles == each for each in range(circles.max() + 1)]
    pairs = [(frame[part], dot(offsets, frame)[part]) for frame in frames for part in parts]
    matrix = np.concatenate([frame - frame.mean(axis=0) for frame, _ in pairs])
    target = np.concatenate([places - places.mean() for _, places in pairs])
    ridge = 1e-9 * len(views) * np.eye(3)
    shift = np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ target)
    return near + shift, float(np.linalg.norm(matrix @ shift - target) / np.sqrt(len(views)))
