"""The built-in parameters, and how each moves the views. docs/conventions.md draws them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from geograd.geometry.orbit import Orbit, unit
from geograd.geometry.views import CENTRE, SOURCE, U, V, Views, rotate

# Takes the views so far, the starting views, their orbit and the (views, components) values.
Move = Callable[[Views, Views, Orbit, np.ndarray], Views]


class Quantity(Enum):
    """What a parameter's values are, which tells how much of one moves the image by a pixel."""

    ANGLE = auto()
    LENGTH_AT_AXIS = auto()
    LENGTH_AT_DETECTOR = auto()
    DISTANCE = auto()  # along the beam, which changes only the magnification


class Pattern(Enum):
    """How a parameter is off, in a scan that did not free it. The simplest is first."""

    SHARED = auto()  # one value for all views
    BENDING = auto()  # likewise, but it does little more than bend the object
    PER_SCAN = auto()  # one value for each of several scans
    DRIFT = auto()  # a smooth curve over the views
    ANY = auto()  # any value for each view
    JITTER = auto()  # a value for each view that is independent of its neighbours'


@dataclass(frozen=True)
class Kind:
    move: Move
    quantity: Quantity
    components: tuple[str, ...] = ("",)  # one empty label for a scalar
    in_plane: tuple[int, ...] = (0,)  # the components that a 2D scan has
    per_view: bool = False
    needs_source: bool = False
    moves_instrument: bool = False  # and not the axis or the object
    places_axis: bool = False  # whether it moves the axis's image alike in all views
    about_axis: int | None = None  # the component that changes a view's angle
    covers: tuple[str, ...] = ()  # the other parameters whose every effect it can have too
    faults: tuple[Pattern, ...] = ()  # those that are tested for; none if a similar parameter's tests would show them

    @property
    def is_angle(self) -> bool:
        return self.quantity is Quantity.ANGLE

    @property
    def moves_object(self) -> bool:
        """Whether one value for all views would only give the object another pose."""
        return self.per_view and not self.moves_instrument

    def components_in(self, ndim: int) -> list[int]:
        return list(self.in_plane if ndim == 2 else range(len(self.components)))


def _turning_detector(pivot: Callable[[Views], np.ndarray]) -> Move:
    def move(views: Views, start: Views, _: Orbit, values: np.ndarray) -> Views:
        vectors = views.vectors.copy()
        vectors[:, [U, V]] = rotate(vectors[:, [U, V]], values * unit(pivot(start)))
        return views.with_vectors(vectors)

    return move


def _shifting(part: int, directions: str) -> Move:
    """Along some of the detector's u, v and normal n."""

    def move(views: Views, start: Views, _: Orbit, values: np.ndarray) -> Views:
        frame = np.stack([start.normal if name == "n" else unit(getattr(start, name)) for name in directions], axis=1)
        vectors = views.vectors.copy()
        vectors[:, part] += np.einsum("vk,vki->vi", values, frame)
        return views.with_vectors(vectors)

    return move


# Where the axis or the object moves, the views move the other way, since they are given in the object's frame.
KINDS = {
    "cor": Kind(
        lambda views, _, orbit, values: views.translated(-values * orbit.sideways),
        Quantity.LENGTH_AT_AXIS,
        places_axis=True,
        faults=(Pattern.SHARED, Pattern.PER_SCAN),
    ),
    "detector_offset": Kind(
        _shifting(CENTRE, "uv"), Quantity.LENGTH_AT_DETECTOR, ("u", "v"), moves_instrument=True, places_axis=True
    ),
    "detector_roll": Kind(
        _turning_detector(lambda start: np.cross(unit(start.u), unit(start.v))),
        Quantity.ANGLE,
        in_plane=(),
        moves_instrument=True,
        faults=(Pattern.SHARED,),
    ),
    "detector_pitch": Kind(
        _turning_detector(lambda start: start.u), Quantity.ANGLE, in_plane=(), moves_instrument=True
    ),
    "detector_yaw": Kind(
        _turning_detector(lambda start: start.v), Quantity.ANGLE, moves_instrument=True, faults=(Pattern.BENDING,)
    ),
    "axis_tilt": Kind(
        lambda views, start, orbit, values: views.rotated(-values * orbit.sideways, orbit.pivots(start)),
        Quantity.ANGLE,
        in_plane=(),
        faults=(Pattern.SHARED,),
    ),
    "source_detector_distance": Kind(
        _shifting(CENTRE, "n"), Quantity.DISTANCE, needs_source=True, moves_instrument=True, faults=(Pattern.BENDING,)
    ),
    "angle": Kind(
        lambda views, _, orbit, values: views.rotated(values * orbit.axis, orbit.point),
        Quantity.ANGLE,
        per_view=True,
        about_axis=0,
        faults=(Pattern.PER_SCAN, Pattern.DRIFT, Pattern.ANY, Pattern.JITTER),
    ),
    "detector_shift": Kind(
        _shifting(CENTRE, "uv"),
        Quantity.LENGTH_AT_DETECTOR,
        ("u", "v"),
        per_view=True,
        moves_instrument=True,
        covers=("cor",),
        faults=(Pattern.PER_SCAN, Pattern.DRIFT, Pattern.ANY, Pattern.JITTER),
    ),
    "source_shift": Kind(
        _shifting(SOURCE, "uvn"),
        Quantity.LENGTH_AT_DETECTOR,
        ("u", "v", "n"),
        in_plane=(0, 2),
        per_view=True,
        needs_source=True,
        moves_instrument=True,
    ),
    "object_shift": Kind(
        lambda views, _, __, values: views.translated(-values),
        Quantity.LENGTH_AT_AXIS,
        ("x", "y", "z"),
        in_plane=(0, 1),
        per_view=True,
        covers=("cor", "detector_shift"),
        faults=(Pattern.PER_SCAN,),
    ),
    "object_rotation": Kind(
        lambda views, _, orbit, values: views.rotated(-values, orbit.point),
        Quantity.ANGLE,
        ("x", "y", "z"),
        in_plane=(2,),
        per_view=True,
        about_axis=2,
        covers=("angle",),
        faults=(Pattern.PER_SCAN, Pattern.DRIFT, Pattern.JITTER),
    ),
}
_IN_ORDER = sorted(KINDS, key=lambda name: not KINDS[name].moves_instrument)


def misalign(views: Views, orbit: Orbit, values: Mapping[str, np.ndarray]) -> Views:
    """`views` under `values`, each (views, components) in lengths or radians.

    Every direction and pivot is that of the starting geometry, so parameters combine in any way.
    """
    moved = views
    for name in _IN_ORDER:
        if name in values:
            moved = KINDS[name].move(moved, views, orbit, values[name])
    return moved
