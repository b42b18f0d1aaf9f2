"""The built-in parameters, and how each moves the views. docs/conventions.md draws them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from geograd.geometry.orbit import Orbit, unit
from geograd.geometry.views import CENTRE, SOURCE, U, V, Views, rotate


@dataclass(frozen=True)
class Kind:
    per_view: bool
    is_angle: bool
    components: tuple[str, ...]  # one empty label for a scalar
    in_plane: tuple[int, ...]  # the components that a 2D scan has
    needs_source: bool = False

    def components_in(self, ndim: int) -> list[int]:
        return list(self.in_plane if ndim == 2 else range(len(self.components)))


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


def misalign(views: Views, orbit: Orbit, values: Mapping[str, np.ndarray]) -> Views:
    """`views` under `values`, each (views, components) in lengths or radians.

    Every direction and pivot is that of the starting geometry, so parameters combine in any way.
    """
    vectors = views.vectors.copy()
    u = unit(views.u)
    v = unit(views.v)
    frame = np.stack([u, v, views.normal], axis=1)

    for name, pivot in (("detector_roll", np.cross(u, v)), ("detector_pitch", u), ("detector_yaw", v)):
        if name in values:
            vectors[:, [U, V]] = rotate(vectors[:, [U, V]], values[name] * unit(pivot))
    for name, part, axes in (
        ("detector_offset", CENTRE, frame[:, :2]),
        ("detector_shift", CENTRE, frame[:, :2]),
        ("source_detector_distance", CENTRE, frame[:, 2:]),
        ("source_shift", SOURCE, frame),
    ):
        if name in values:
            vectors[:, part] += np.einsum("vk,vki->vi", values[name], axes)

    # The rest move the axis or the object. Seen from the object, the instrument moves the other way.
    moved = views.with_vectors(vectors)
    if "cor" in values:
        moved = moved.translated(-values["cor"] * orbit.sideways)
    if "axis_tilt" in values:
        moved = moved.rotated(-values["axis_tilt"] * orbit.sideways, orbit.pivots(views))
    if "angle" in values:
        moved = moved.rotated(values["angle"] * orbit.axis, orbit.point)
    if "object_shift" in values:
        moved = moved.translated(-values["object_shift"])
    if "object_rotation" in values:
        moved = moved.rotated(-values["object_rotation"], orbit.point)
    return moved
