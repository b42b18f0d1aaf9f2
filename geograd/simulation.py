"""Scans with a known answer, for the demo, `geograd check`, the tests and the benchmarks.

The data are closed-form integrals through ellipsoids, so no voxel or spline model is behind them.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from geograd.arrays import Array, like, namespace, to_host
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.misalignments import KINDS, misalign
from geograd.geometry.views import centred


@dataclass(frozen=True, eq=False)
class Phantom:
    centres: np.ndarray  # (n, 3)
    to_ball: np.ndarray  # (n, 3, 3), taking each ellipsoid, once centred, to the unit ball
    densities: np.ndarray

    @classmethod
    def random(cls, rng: np.random.Generator, radii: ArrayLike, inclusions: int = 40, planar: bool = False) -> Phantom:
        """A body with these radii, holding grains and voids, whose line integrals reach about two.

        With `planar`, all of them are centred on z = 0.
        """
        body = np.asarray(radii, float)
        places = rng.normal(size=(inclusions, 3)) * (1, 1, not planar)
        places *= 0.8 * rng.random((inclusions, 1)) ** 0.4 / np.linalg.norm(places, axis=1, keepdims=True)
        sizes = rng.uniform(0.05, 0.17, (inclusions, 3, 1)) * np.prod(body) ** (1 / 3)
        turns = Rotation.from_rotvec(rng.normal(0, 2, (inclusions, 3))).as_matrix()
        densities = np.append(1, rng.choice([-0.5, 0.7, 1.4], inclusions)) * 0.8 / body[:2].max()
        return cls(
            np.vstack([np.zeros(3), places * body]), np.vstack([np.diag(1 / body)[None], turns / sizes]), densities
        )

    def integrals(self, intercepts: Array, directions: Array) -> Array:
        """Along (..., 3) rays."""
        total = namespace(directions).zeros(directions.shape[:-1])
        for index in range(len(self.centres)):
            total += self._chords(index, intercepts, directions)
        return total

    def scan(self, views: Views, template: Array = None, rays_across: int = 2) -> np.ndarray:
        """Projections [view, row, column], of a few rays per pixel, computed where `template` lives."""
        counts = (views.cols, views.rows)
        steps = [rays_across if count > 1 else 1 for count in counts]
        places = [centred(count * step) / step for count, step in zip(counts, steps, strict=True)]
        signs = np.array(list(itertools.product((-1, 1), repeat=3)))
        corners = self.centres[:, None] + signs @ np.linalg.inv(self.to_ball).transpose(0, 2, 1)
        stack = np.empty(views.shape, np.float32)
        for number in range(len(views)):
            view = views[number : number + 1]
            rays = [like(part[0], template) for part in view.rays(*places[::-1])]
            fine = namespace(template).zeros(rays[0].shape[:2])
            # An ellipsoid's shadow lies within that of its box, unless the box reaches behind the source.
            shadows = view.locate(corners.reshape(-1, 3)).reshape(-1, 8, 2)
            behind = ((corners @ view.matrices()[0, 2, :3] + view.matrices()[0, 2, 3]) <= 0).any(axis=1)
            shadows[behind, :2] = [[-np.inf], [np.inf]]
            low, high = shadows.min(axis=1) - 1, shadows.max(axis=1) + 1
            bounds = np.array([np.searchsorted(places[a], [low[:, a], high[:, a]]) for a in (1, 0)])
            for index, ends in enumerate(bounds.transpose(2, 0, 1).tolist()):
                window = slice(*ends[0]), slice(*ends[1])
                fine[window] += self._chords(index, rays[0][window], rays[1][window])
            stack[number] = to_host(fine.reshape(views.rows, steps[1], views.cols, steps[0]).mean(axis=(1, 3)))
        return stack

    def _chords(self, index: int, intercepts: Array, directions: Array) -> Array:
        """The density times the length within one ellipsoid."""
        xp, to_ball = namespace(directions), like(self.to_ball[index].T, directions)
        start, slope = (intercepts - like(self.centres[index], directions)) @ to_ball, directions @ to_ball
        pairs = ((slope, slope), (start, slope), (start, start), (directions, directions))
        rate, lead, offset, length = (xp.einsum("...i,...i", *pair) for pair in pairs)
        return 2 * float(self.densities[index]) * xp.sqrt(xp.maximum(lead**2 - rate * (offset - 1), 0) * length) / rate

    def values(self, grid: Grid) -> np.ndarray:
        """Voxel values, each the mean of two points along every axis."""
        axes = [(grid.coordinates(a)[:, None] + np.multiply((-0.25, 0.25), grid.spacing[a])) for a in range(grid.ndim)]
        axes += [np.zeros((1, 2))] * (3 - grid.ndim)
        volume = np.zeros([len(axis) for axis in axes[::-1]], np.float32)
        for centre, to_ball, density in zip(self.centres, self.to_ball, self.densities, strict=True):
            reach = np.linalg.norm(np.linalg.inv(to_ball), axis=1)
            near = [
                np.flatnonzero((np.abs(axis - c) < r).any(axis=1))
                for axis, c, r in zip(axes, centre, reach, strict=True)
            ]
            x, y = (axes[a][near[a]].ravel() - centre[a] for a in (0, 1))
            for k in near[2]:
                z = axes[2][k][:, None, None] - centre[2]
                inside = sum((row[0] * x + row[1] * y[:, None] + row[2] * z) ** 2 for row in to_ball) < 1
                share = np.reshape(inside, (2, len(near[1]), 2, len(near[0]), 2)).mean(axis=(0, 2, 4))
                volume[k][np.ix_(near[1], near[0])] += density * share
        return volume.reshape(grid.shape)


def circular_scan(shape: tuple[int, int, int], cone: bool = True, arc: float = 2 * np.pi) -> tuple[Views, Grid]:
    """(views, rows, columns) about z, with pixels of length one at the axis, and the grid that they see."""
    count, rows, cols = shape
    first = (0, -3 * cols, 0) if cone else (0, -1, 0)
    frame = np.array([first, (0, 3 * cols * cone, 0), (1 + cone, 0, 0), (0, 0, 1 + cone)], float)
    turns = Rotation.from_euler("z", arc * np.arange(count)[:, None] / count).as_matrix()
    return Views(frame @ turns.transpose(0, 2, 1), rows, cols, cone), Grid(
        (rows, cols, cols) if rows > 1 else (cols, cols)
    )


def misaligned(views: Views, **values: ArrayLike) -> Views:
    """`views` under built-in parameters, each shared or per view."""
    spread: Mapping[str, np.ndarray] = {
        name: np.broadcast_to(
            np.reshape(value, (-1, len(KINDS[name].components))), (len(views), len(KINDS[name].components))
        )
        for name, value in values.items()
    }
    return misalign(views, Orbit.of(views), spread)


def with_noise(projections: np.ndarray, rng: np.random.Generator, photons: float = 1e5) -> np.ndarray:
    noisy = np.empty_like(projections)
    for image, clean in zip(noisy, projections, strict=True):
        image[...] = np.log(photons / np.maximum(rng.poisson(photons * np.exp(-clean)), 1))
    return noisy


def in_true_frame(found: Views, true: Views, phantom: Phantom) -> Views:
    """`found` under the pose, and in a cone beam the scale, that best matches `true`. No data can tell those."""
    expected, anchors = true.locate(phantom.centres), np.array([found.cone, 1, 0, 0])[:, None]

    def posed(pose: np.ndarray) -> Views:
        turned = found.vectors @ Rotation.from_rotvec(pose[:3]).as_matrix() * (1 + pose[6] * found.cone)
        return found.with_vectors(turned + anchors * pose[3:6])

    return posed(least_squares(lambda pose: (posed(pose).locate(phantom.centres) - expected).ravel(), np.zeros(7)).x)


def geometry_error(found: Views, true: Views, phantom: Phantom) -> float:
    """RMS pixels between where the two put the phantom's features, in the true frame."""
    gaps = in_true_frame(found, true, phantom).locate(phantom.centres) - true.locate(phantom.centres)
    return float(np.sqrt(2 * np.mean(gaps**2)))


def pet_ring(radius: float, side: int, blocks: int = 8, planar: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Square blocks of `side` x `side` elements that close a ring about z: the elements, and each one's block."""
    steps = centred(side) * 2 * radius * np.tan(np.pi / blocks) / side
    block = np.stack(np.meshgrid([radius], steps, [0.0] if planar else steps, indexing="ij"), axis=-1).reshape(-1, 3)
    turns = Rotation.from_euler("z", 2 * np.pi * np.arange(blocks)[:, None] / blocks).as_matrix()
    return (block @ turns.transpose(0, 2, 1)).reshape(-1, 3), np.repeat(np.arange(blocks), len(block))


def lines_of_response(modules: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` random pairs of elements whose blocks are not neighbours in the ring, in order."""
    pairs, blocks = np.unique(np.sort(rng.integers(len(modules), size=(2 * count, 2))), axis=0), modules.max() + 1
    apart = np.diff(modules[pairs])[:, 0]
    pairs = pairs[np.minimum(apart, blocks - apart) > 1]
    return pairs[np.sort(rng.permutation(len(pairs))[:count])]


def position_error(found: np.ndarray, true: np.ndarray) -> float:
    """The RMS distance between (n, 3) points, after the best rigid motion."""
    found, true = found - found.mean(axis=0), true - true.mean(axis=0)
    return float(np.sqrt(np.mean(np.sum((Rotation.align_vectors(true, found)[0].apply(found) - true) ** 2, axis=1))))
