"""Lines between the elements of rigid modules, as a `Measurement`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from geograd.arrays import Array, like, namespace, to_host
from geograd.backends import Backend
from geograd.calibration.joint import inner
from geograd.geometry import Grid
from geograd.projector.rays import backproject, project, ray_gradients

_STEP = 1e-2
_OUTLYING = 1.5  # times the RMS residual


class Poses:
    """The unknowns: each module's shift and turn, in about a voxel each, then the pose of the solver's volume."""

    def __init__(self, elements: np.ndarray, modules: np.ndarray, voxel: float, rotate: bool) -> None:
        self.modules, self.ndim, self.count = modules, elements.shape[1], int(modules.max()) + 1
        self._nominal = np.pad(elements, ((0, 0), (0, 3 - self.ndim)))
        self._centres = np.array([self._nominal[modules == module].mean(axis=0) for module in range(self.count)])
        self._middle, self._voxel = self._nominal.mean(axis=0), voxel
        self._arm, self._radius = (
            max(float(np.sqrt(np.mean(np.sum((self._nominal - centre) ** 2, axis=1)))), voxel)
            for centre in (self._centres[modules], self._middle)
        )
        rigid = [0, 1, 5] if self.ndim == 2 else list(range(6))
        self._axes, self._whole_axes = rigid if rotate else rigid[: self.ndim], [*rigid, 6]
        self._own = self.count * len(self._axes)
        self.size = self._own + len(self._whole_axes)
        self.is_whole = np.arange(self.size) >= self._own

    def sets(self) -> list[np.ndarray]:
        """The unknowns of each component, over the modules."""
        return list(np.arange(self._own).reshape(-1, self.count))

    def named(self, point: np.ndarray) -> dict[str, np.ndarray]:
        shifts, turns = self._motions(point)
        rotations = {"module_rotation": turns if self.ndim == 3 else turns[:, 2]} if 5 in self._axes else {}
        return {"module_shift": shifts[:, : self.ndim], **rotations}

    def elements(self, point: np.ndarray) -> np.ndarray:
        return self._moved(point)[:, : self.ndim]

    def to_volume_frame(self, point: np.ndarray, places: np.ndarray) -> np.ndarray:
        pose = np.zeros(7)
        pose[self._whole_axes] = point[self._own :] * self._voxel
        turned = Rotation.from_rotvec(pose[3:6] / self._radius).apply(places - self._middle)
        return turned * np.exp(pose[6] / self._radius) + self._middle + pose[:3]

    def tangents(self, point: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The elements in the volume's frame, and the derivatives of their flattened coordinates."""

        def posed(at: np.ndarray) -> np.ndarray:
            return self.to_volume_frame(at, self._moved(at))[:, : self.ndim]

        rows, parts = np.arange(len(self.modules) * self.ndim), []
        for members in (*self.sets(), *np.flatnonzero(self.is_whole)[:, None]):
            step = _STEP * np.isin(np.arange(self.size), members)
            slopes = (posed(point + step) - posed(point - step)).ravel() / (2 * _STEP)
            columns = np.repeat(members[self.modules % len(members)], self.ndim)
            parts.append(sparse.csr_array((slopes, (rows, columns)), shape=(len(rows), self.size)))
        return posed(point), sum(parts[1:], parts[0])

    def _motions(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        motions = np.zeros((self.count, 6))
        motions[:, self._axes] = point[: self._own].reshape(-1, self.count).T * self._voxel
        return motions[:, :3], motions[:, 3:] / self._arm

    def _moved(self, point: np.ndarray) -> np.ndarray:
        (shifts, turns), centres = self._motions(point), self._centres[self.modules]
        return Rotation.from_rotvec(turns[self.modules]).apply(self._nominal - centres) + centres + shifts[self.modules]


class Lines:
    """Call `aim` before use. Coefficients are per voxel, as in a `Level`."""

    def __init__(
        self, values: np.ndarray, weights: np.ndarray, pairs: np.ndarray, grid: Grid, basis: str, backend: Backend
    ) -> None:
        self.data, self._weights = backend.asarray(values), backend.asarray(weights)
        self._given = self._weights
        self._pairs, self._backend, self._per_length = pairs, backend, 1 / min(grid.spacing)
        self._ends = [backend.asarray(end, "i8") for end in pairs.T]
        self._options: dict[str, Any] = {"grid": grid, "basis": basis, "device": backend.name}

    def aim(self, poses: Poses, point: np.ndarray) -> None:
        self._elements, self._tangents = poses.tangents(point)

    def adapt(self, residual: Array) -> None:
        """Distrust the lines that fit worst. They mostly graze edges that the grid cannot hold."""
        squared = self._given * residual * residual
        self._weights = self._given / (1 + squared / max(_OUTLYING**2 * float(squared.mean()), 1e-30))

    def relative(self, loss: float) -> float:
        return float(np.sqrt(max(2 * loss, 0) / inner(self.data, self.weigh(self.data))))

    def weigh(self, residual: Array) -> Array:
        return self._weights * residual

    def project(self, volume: Array, step: np.ndarray) -> Array:
        return project(volume, *self._rays(step), **self._options) * self._per_length

    def backproject(self, data: Array, step: np.ndarray) -> Array:
        return backproject(data, *self._rays(step), **self._options) * self._per_length

    def linearize(self, volume: Array, step: np.ndarray) -> tuple[Array, LineJacobian]:
        values, d_intercept, d_direction = ray_gradients(volume, *self._rays(step), **self._options)
        by_end = to_host(namespace(values).concatenate([d_intercept - d_direction, d_direction], axis=1))
        ndim = self._elements.shape[1]
        columns = (self._pairs[:, :, None] * ndim + np.arange(ndim)).ravel()
        starts = np.arange(0, by_end.size + 1, 2 * ndim)
        slopes = sparse.csr_array(
            (by_end.ravel() * self._per_length, columns, starts), (len(values), self._elements.size)
        )
        return values * self._per_length, LineJacobian(slopes, self._tangents, self._weights)

    def _rays(self, step: np.ndarray) -> tuple[Array, Array]:
        elements = self._backend.asarray(self._elements + (self._tangents @ step).reshape(self._elements.shape), "f8")
        first, second = (elements.take(end, axis=0) for end in self._ends)
        return first, second - first


class LineJacobian:
    """On the host, as the product of the lines' derivatives in the elements and the elements' in the unknowns."""

    def __init__(self, slopes: sparse.csr_array, tangents: sparse.csr_array, weights: Array) -> None:
        self._slopes, self._tangents, self._weights = slopes, tangents, weights

    def push(self, step: np.ndarray) -> Array:
        return like((self._slopes @ (self._tangents @ step)).astype(np.float32), self._weights)

    def pull(self, data: Array) -> np.ndarray:
        return self._tangents.T @ (self._slopes.T @ to_host(data))

    def curvature(self) -> sparse.csc_array:
        whole = self._slopes @ self._tangents
        return sparse.csc_array(whole.T @ (sparse.diags_array(to_host(self._weights).astype(float)) @ whole))
