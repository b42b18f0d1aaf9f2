"""The built-in parameters, and how each moves the views. docs/conventions.md draws them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import unit


@dataclass(frozen=True)
class Kind:
    per_view: bool
    is_angle: bool
    components: tuple[str, ...]  # one empty label for a scalar
    in_plane: tuple[int, ...]  # the components that a 2D scan has
    needs_source: bool = False


KINDS = {
    "cor": Kind(False, False, ("",), (0,)),
    "detector_offset": Kind(False, False, ("u", "v"), (0,)),
    "detector_roll": Kind(False, True, ("",), ()),
    "detector_pitch": Kind(False, True, ("",), ()),
    "detector_yaw": Kind(False, True, ("",), (0,)),
    "axis_tilt": Kind(False, True, ("",), ()),
    "source_detector_distance": Kind(False, False, ("",), (0,), needs_source=True),
    "angle": Kind(True, True, ("",), (0,)),
    "detector_shift": Kind(True, False, ("u", "v"), (0,)),
    "source_shift": Kind(True, False, ("u", "v", "n"), (0, 2), needs_source=True),
    "object_shift": Kind(True, False, ("x", "y", "z"), (0, 1)),
    "object_rotation": Kind(True, True, ("x", "y", "z"), (2,)),
}


def misalign(views: Views, orbit: Orbit, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """The vectors of `views` under `values`, each (views, components) in lengths or radians.

    Every direction and pivot is that of the starting geometry, so parameters combine in any way.
    """
    vectors = views.vectors.copy()
    u, v, normal = unit(vectors[:, 2]), unit(vectors[:, 3]), views.normal
    frame = np.stack([u, v, normal], axis=1)
    points = slice(0 if views.cone else 1, 2)

    for name, pivot in (("detector_roll", np.cross(u, v)), ("detector_pitch", u), ("detector_yaw", v)):
        if name in values:
            vectors[:, 2:] = _rotate(vectors[:, 2:], values[name] * unit(pivot))
    for name, moved, axes in (
        ("detector_offset", 1, frame[:, :2]),
        ("detector_shift", 1, frame[:, :2]),
        ("source_detector_distance", 1, frame[:, 2:]),
        ("source_shift", 0, frame),
    ):
        if name in values:
            vectors[:, moved] += np.einsum("vk,vki->vi", values[name], axes)

    # The rest move the axis or the object. Seen from the object, the instrument moves the other way.
    if "cor" in values:
        vectors[:, points] -= (values["cor"] * orbit.sideways)[:, None]
    if "axis_tilt" in values:
        vectors = _turn(vectors, views.cone, -values["axis_tilt"] * orbit.sideways, orbit.pivots(views))
    if "angle" in values:
        vectors = _turn(vectors, views.cone, values["angle"] * orbit.axis, orbit.point)
    if "object_shift" in values:
        vectors[:, points] -= values["object_shift"][:, None]
    if "object_rotation" in values:
        vectors = _turn(vectors, views.cone, -values["object_rotation"], orbit.point)
    return vectors


def _turn(vectors: np.ndarray, cone: bool, rotations: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """Whole views, each turned by its rotation vector about its pivot."""
    anchors = np.array([cone, 1, 0, 0])[:, None] * pivots.reshape(-1, 1, 3)
    return _rotate(vectors - anchors, rotations) + anchors


def _rotate(vectors: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    return vectors @ Rotation.from_rotvec(rotations.reshape(-1, 3)).as_matrix().transpose(0, 2, 1)
