"""The sets of orbits that give a range of heights together, and each ray's share in its line among those."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geograd.geometry import Views
from geograd.geometry.circles import least_step
from geograd.reconstruction.circle import Circle

_ONE_SIDED = 0.5  # of the far edge's offset: a near edge within this is meant to widen the view, and is no misalignment
_RIM = 0.95  # of the field's radius, out to which every line is needed
_MISSING = 0.02  # of the directions at any one offset, which may go unmeasured
_DIRECTIONS = 180
_OFFSETS = 48  # to each side
BRIDGED = 1.0  # rows past an orbit's edge that its last row may stand for
_OVERHANG = 2.0  # rows, by which a layer fades out beyond that
_CLEAR_OF_SOURCE = 0.9  # of its distance
_TINY = 1e-300  # keeps a divisor from zero


@dataclass(frozen=True, eq=False)
class Layer:
    """Orbits whose weighted views add up to one volume, at the heights that all of them see."""

    circles: tuple[Circle, ...]

    @cached_property
    def span(self) -> np.ndarray:
        """The lowest and the highest point of the axis that it sees."""
        return self.span_at(0)

    def span_at(self, radius: float) -> np.ndarray:
        """Likewise at this distance from the axis, for what all its views see."""
        lows, highs = np.array([circle.span + radius * circle.slopes * (1, -1) for circle in self.circles]).T
        return np.array([lows.max(), highs.min()])

    @property
    def row(self) -> float:
        return max(circle.row for circle in self.circles)

    @property
    def bridged(self) -> float:
        """How far past its span it gives values."""
        return BRIDGED * self.row

    @property
    def overhang(self) -> float:
        """How far past its span it may be blended with the next layer, where the cones leave a wedge between them."""
        slope = max(circle.slopes.max() for circle in self.circles)
        return self.bridged + _OVERHANG * self.row + min(slope, 1) * self.radius

    @property
    def is_one_sided(self) -> bool:
        near, far = self._edges
        return near < _ONE_SIDED * far

    @property
    def radius(self) -> float:
        """Of its field of view."""
        return self._edges[self.is_one_sided]

    @cached_property
    def is_complete(self) -> bool:
        return bool(self.missing(self.radius).max() <= _MISSING)

    def missing(self, radius: float) -> np.ndarray:
        """At each offset within a field of that radius, the share of the directions that no orbit measures."""
        # A narrow gap between two detectors would slip between even steps, so lines just past each edge are tried too.
        edges = np.abs([(each.left - each.pixel, each.right + each.pixel) for each in self.circles]).ravel()
        outward = np.append(np.linspace(0, _RIM * radius, _OFFSETS), edges[edges < _RIM * radius])
        offset = np.concatenate([-outward[::-1], outward])
        direction = (np.arange(_DIRECTIONS)[:, None] + 0.5) * np.pi / _DIRECTIONS
        measured = np.zeros((_DIRECTIONS, len(offset)), bool)
        for circle in self.circles:
            measured |= circle.measures(direction, offset) | circle.measures(direction + np.pi, -offset)
        missing = 1 - measured.mean(axis=0)
        return (missing + missing[::-1]) / 2

    def rows_to_add(self, circle: Circle) -> int:
        """To each side of that orbit's detector, for all its views to reach every voxel that the layer has a say in."""
        nearness = 1 / (1 - min(self.radius / circle.distance, _CLEAR_OF_SOURCE))
        shaking = np.abs(circle.tips - circle.span).max()
        return math.ceil(2 * nearness * (self.overhang + shaking) / circle.row)

    @property
    def _edges(self) -> tuple[float, float]:
        """How far the detectors together reach from the axis, to the nearer side and to the farther."""
        sides = -min(circle.left for circle in self.circles), max(circle.right for circle in self.circles)
        return min(sides), max(sides)


def layers_of(circles: list[Circle]) -> list[Layer]:
    """Each orbit with those that see all of its heights, and then with the nearest that have lines which it lacks."""
    layers: dict[frozenset[Circle], Layer] = {}
    for circle in circles:
        low, high = circle.span
        slack = circle.row * least_step((high - low) / max(circle.row, _TINY))
        lost = {other: max(other.span[0] - low, high - other.span[1]) for other in circles}
        layer = Layer(tuple(other for other in circles if other is circle or lost[other] < slack))
        # Partners at other heights each share only a part, so they are sought both below and above.
        for sign in (1, -1):
            ranked = sorted(circles, key=lambda other: (sign * (other.span.sum() - low - high) > 0, lost[other]))
            completed = _completed(layer, ranked)
            layers.setdefault(frozenset(completed.circles), completed)
    return list(layers.values())


def _completed(layer: Layer, others: list[Circle]) -> Layer:
    """With the first of these orbits that share some of its heights and have lines that it lacks."""
    for other in others:
        wider = Layer((*layer.circles, other))
        if other in layer.circles or wider.span[0] >= wider.span[1] or layer.is_complete:
            continue
        if wider.missing(layer.radius).mean() < (1 - _MISSING) * layer.missing(layer.radius).mean():
            layer = wider
    return layer


def widest_gap(layers: list[Layer], outward: float) -> float:
    """The most rows between two layers that neither sees from all its views, at this share of their radius."""
    radius = outward * min(layer.radius for layer in layers)
    lows, highs = np.array(sorted(layer.span_at(radius).tolist() for layer in layers)).T
    gaps = lows[1:] - np.maximum.accumulate(highs)[:-1]
    return float(gaps.max(initial=0) / max(layer.row for layer in layers))


@dataclass(frozen=True, eq=False)
class Shares:
    """Each view's arc, times each ray's confidence over the sum of all that the layer has in its line."""

    circle: Circle
    layer: Layer

    @property
    def widening(self) -> float:
        """How many of this orbit's detectors the layer's field is wide."""
        return max(2 * self.layer.radius / (self.circle.right - self.circle.left), 1)

    def of(self, views: Views, batch: slice) -> np.ndarray:
        """(views, columns) for `views`, which are that batch of the orbit's, on an upright detector."""
        return self._in_lines(*self.circle.lines(views), batch)

    def past_ends(self, views: Views, batch: slice) -> np.ndarray:
        """(views, 2) for the lines just before and after the rows. They are zero where another orbit measures those."""
        return self._in_lines(*self.circle.past_edges(views), batch)

    def _in_lines(self, direction: np.ndarray, offset: np.ndarray, batch: slice) -> np.ndarray:
        own = self.circle.confidence(direction, offset) + _TINY
        total = own + sum(each.confidence(direction + np.pi, -offset) for each in self.layer.circles)
        total += sum(each.confidence(direction, offset) for each in self.layer.circles if each is not self.circle)
        return self.circle.arcs[batch, None] * own / total
