"""Joining the volumes of stacked layers, voxel by voxel.

A voxel's weights depend only on its place, so a slab has the values of the whole volume.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from geograd.arrays import Array, namespace
from geograd.backends import Backend
from geograd.geometry import Grid, Orbit
from geograd.reconstruction.layers import Layer

_TAPER = 0.25  # of a layer's height or radius, over which its weight rises from its edge
_SMALL_CONE = 0.035  # radians, below which the cone's error matters less than the noise that a second orbit averages
_WEDGE = 4.0  # where no layer sees a voxel wholly, those count that miss it by up to this many times the least
_SOFT = 0.1  # rows, so that a voxel on the very edge of two layers has a weight in both
_OUTSIDE = 1e-6  # the weight beyond a layer's radius, where it counts only for want of a wider one
_TINY = 1e-35  # keeps a divisor from zero
_VOXELS_AT_ONCE = 2**18


class Blend:
    """A layer counts where all its views see the voxel: the more, the deeper within that and the smaller its cone."""

    def __init__(self, layers: list[Layer], orbit: Orbit) -> None:
        self._layers = layers
        self._orbit = orbit
        self._unit = min(layer.row for layer in layers)  # of length, so that no unit leaves float32's range
        self._most_views = max(map(_view_count, layers))

    def parts_of(self, grid: Grid) -> dict[int, list[range]]:
        """For each layer that has a say in this grid, the box of those voxels, in array order."""
        shape, parts = grid.shape, {}
        terms = self._terms(grid, [range(count) for count in shape], self._orbit.axis)
        for index, layer in enumerate(self._layers):
            low, high = layer.span + np.array([-1, 1]) * layer.overhang
            box = []
            for term, count in zip(terms, shape, strict=True):
                others = [other for other in terms if other is not term]
                least, most = (term.ravel() + sum(end(other) for other in others) for end in (np.min, np.max))
                inside = np.flatnonzero(np.broadcast_to((most > low) & (least < high), count))
                box.append(range(inside[0], inside[-1] + 1) if inside.size else range(0))
            if all(box):
                parts[index] = box
        return parts

    def add(
        self, layer: int, own: list[Array], volumes: list[Array], grid: Grid, box: list[range], backend: Backend
    ) -> None:
        """Add that layer's `own` volumes, which fill `box`, to the grid's."""
        step = max(_VOXELS_AT_ONCE // math.prod(map(len, box[1:])), 1)
        for first in range(0, len(box[0]), step):
            piece = [box[0][first : first + step], *box[1:]]
            share = self._share(layer, grid, piece, backend)
            for part, volume in zip(own, volumes, strict=True):
                volume[tuple(slice(side.start, side.stop) for side in piece)] += share * part[first : first + step]

    def _share(self, index: int, grid: Grid, box: list[range], backend: Backend) -> Array:
        xp, orbit = backend.xp, self._orbit
        height, x, y = (
            sum(backend.asarray(term / self._unit) for term in self._terms(grid, box, direction))
            for direction in (orbit.axis, orbit.sideways[0], np.cross(orbit.axis, orbit.sideways[0]))
        )
        radius = xp.sqrt(x * x + y * y)
        terms = self._terms(grid, box, orbit.axis)
        low, high = (sum(end(term) for term in terms) for end in (np.min, np.max))
        own = self._layers[index]
        near = [
            layer
            for layer in self._layers
            if layer is own or (layer.span[0] - layer.overhang < high and layer.span[1] + layer.overhang > low)
        ]
        inside = [self._depth(layer.span, np.zeros(2), height, 0) for layer in near]
        depths = [self._wholly_seen(layer, height, radius) for layer in near]
        # A layer that has no say here must not set the others' slack, or the slabs' ends would show.
        presences = [
            _smooth(1 + depth / float(layer.overhang / self._unit)) for layer, depth in zip(near, inside, strict=True)
        ]
        best = reduce(
            xp.maximum,
            (xp.where(each > 0, depth, np.float32(-1e9)) for each, depth in zip(presences, depths, strict=True)),
        )
        slack = _SOFT + _WEDGE * xp.maximum(-best, 0)
        weights = [
            presence * self._weight(layer, depth + slack, height, radius)
            for layer, presence, depth in zip(near, presences, depths, strict=True)
        ]
        # Beyond the stack's ends and in its gaps there is nothing to give.
        seen = reduce(
            xp.maximum, (depth + float(layer.bridged / self._unit) for layer, depth in zip(near, inside, strict=True))
        )
        return _smooth(1 + seen) * weights[near.index(own)] / (sum(weights) + _TINY)

    def _wholly_seen(self, layer: Layer, height: Array, radius: Array) -> Array:
        """How far voxels are within what every view of the layer sees."""
        depths = (self._depth(circle.tips, circle.slopes, height, radius) for circle in layer.circles)
        return reduce(namespace(height).minimum, depths)

    def _depth(self, tips: np.ndarray, slopes: np.ndarray, height: Array, radius: Array) -> Array:
        """How far voxels are above the lower of two cones and below the upper."""
        (bottom, top), (rise, fall) = (tips / self._unit).tolist(), slopes.tolist()
        return namespace(height).minimum(height - bottom - rise * radius, top - height - fall * radius)

    def _weight(self, layer: Layer, depth: Array, height: Array, radius: Array) -> Array:
        tall, wide = (float(max(length / self._unit, 1)) for length in (np.ptp(layer.span), layer.radius))
        weight = _smooth(depth / (_TAPER * tall)) * (_smooth((wide - radius) / (_TAPER * wide)) + _OUTSIDE)
        cones = (
            ((height - each.level / self._unit) * (self._unit / each.distance / _SMALL_CONE)) ** 2
            for each in layer.circles
        )
        # FDK's error grows with the square of the cone angle, and the weight falls with the square of the error.
        return weight * (_view_count(layer) / self._most_views) / (1 + (sum(cones) / len(layer.circles)) ** 2)

    def _terms(self, grid: Grid, box: list[range], direction: np.ndarray) -> list[np.ndarray]:
        """An array for each of the volume's axes; their sum is each voxel's distance from the axis's point that way.

        Along an axis that makes no difference, it has one element.
        """
        axes = range(grid.ndim)[::-1]
        terms = [
            grid.coordinates(axis)[side.start : side.stop] * direction[axis]
            for axis, side in zip(axes, box, strict=True)
        ]
        firsts = [term[0] for term in terms]
        # The large parts cancel here, before the terms are rounded to float32.
        terms = [term - first for term, first in zip(terms, firsts, strict=True)]
        terms[0] += sum(firsts) - self._orbit.point @ direction
        return list(np.ix_(*(term if direction[axis] else term[:1] for axis, term in zip(axes, terms, strict=True))))


def _view_count(layer: Layer) -> int:
    return sum(len(circle.numbers) for circle in layer.circles)


def _smooth(x: Array) -> Array:
    """Zero up to 0, and one from 1 on."""
    x = namespace(x).clip(x, 0, 1)
    return x * x * (3 - 2 * x)
