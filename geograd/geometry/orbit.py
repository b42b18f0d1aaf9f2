"""The rotation that a scan's views make round the object."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geograd.geometry.views import Views

_SNAP = np.cos(np.radians(2))  # an axis this close to z is z, blurred by per-view errors


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=-1)


@dataclass(frozen=True, eq=False)
class Orbit:
    """The axis that best explains the views, and how each view stands to it."""

    axis: np.ndarray  # a unit vector
    point: np.ndarray  # on the axis
    azimuth: np.ndarray  # of each view about the axis, unwrapped
    sideways: np.ndarray  # (views, 3) unit vectors across both axis and beam, towards higher pixel numbers
    across_rows: bool  # whether the axis lies along the detector's rows, so that the object turns across them

    @classmethod
    def of(cls, views: Views, near: np.ndarray | None = None) -> Orbit:
        """`near` stands in for the axis's position where the views leave it open."""
        u = unit(views.u)
        v = unit(views.v)
        forward = views.normal if views.cone else unit(views.beam)
        axis = _steadiest_direction([u, v, forward], fallback=v[0])
        sideways = np.cross(axis, forward)
        along_axis = np.linalg.norm(sideways, axis=1, keepdims=True) < 1e-6
        sideways = unit(np.where(along_axis, u - dot(u, axis)[:, None] * axis, sideways))
        across_rows = bool(np.abs(dot(sideways, v)).mean() > np.abs(dot(sideways, u)).mean())
        sideways *= np.where(dot(sideways, v if across_rows else u) < 0, -1, 1)[:, None]
        azimuth = np.unwrap(np.arctan2(dot(sideways, np.cross(axis, sideways[0])), dot(sideways, sideways[0])))
        near = np.zeros(3) if near is None else near
        return cls(axis, _axis_point(views, axis, sideways, near), azimuth, sideways, across_rows)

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


def _steadiest_direction(frame: list[np.ndarray], fallback: np.ndarray) -> np.ndarray:
    """The direction along which the detector's axes vary least."""
    spread = np.concatenate([vectors - vectors.mean(axis=0) for vectors in frame])
    variances, directions = np.linalg.eigh(spread.T @ spread / len(spread))
    axis = directions[:, 0] if variances[1] > 1e-12 else fallback
    if abs(axis[2]) > _SNAP:
        return np.array([0.0, 0.0, 1.0])
    return axis * np.sign(axis[np.argmax(np.abs(axis))])


def _axis_point(views: Views, axis: np.ndarray, sideways: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The point from which the source, or a parallel beam's detector, keeps its place in the turning frame."""
    frames = [sideways, np.cross(axis, sideways)] if views.cone else [sideways]
    offsets = views.anchor - near
    matrix = np.concatenate([frame - frame.mean(axis=0) for frame in frames])
    target = np.concatenate([dot(offsets, frame) - dot(offsets, frame).mean() for frame in frames])
    ridge = 1e-9 * len(views) * np.eye(3)
    return near + np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ target)
