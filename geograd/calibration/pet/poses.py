"""The modules' poses as a vector of unknowns."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from geograd.calibration.parameters.unknowns import NUDGE


class Poses:
    """The unknowns: each module's shift and turn, in about a voxel each, then the pose of the solver's volume."""

    def __init__(self, elements: np.ndarray, modules: np.ndarray, voxel: float, rotate: bool) -> None:
        self.modules = modules
        self.ndim = elements.shape[1]
        self.count = int(modules.max()) + 1
        self._nominal = np.pad(elements, ((0, 0), (0, 3 - self.ndim)))
        self._centres = np.array([self._nominal[modules == module].mean(axis=0) for module in range(self.count)])
        self._middle = self._nominal.mean(axis=0)
        self._voxel = voxel
        self._arm, self._radius = (
            max(float(np.sqrt(np.mean(np.sum((self._nominal - centre) ** 2, axis=1)))), voxel)
            for centre in (self._centres[modules], self._middle)
        )
        rigid = [0, 1, 5] if self.ndim == 2 else list(range(6))
        self._axes = rigid if rotate else rigid[: self.ndim]
        self._whole_axes = [*rigid, 6]
        self._module_unknowns = self.count * len(self._axes)
        self.size = self._module_unknowns + len(self._whole_axes)
        self.is_whole = np.arange(self.size) >= self._module_unknowns

    def sets(self) -> list[np.ndarray]:
        """The unknowns of each component, over the modules."""
        return list(np.arange(self._module_unknowns).reshape(-1, self.count))

    def named(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        shifts, turns = self._motions(parameters)
        rotations = {"module_rotation": turns if self.ndim == 3 else turns[:, 2]} if 5 in self._axes else {}
        return {"module_shift": shifts[:, : self.ndim], **rotations}

    def elements(self, parameters: np.ndarray) -> np.ndarray:
        return self._moved(parameters)[:, : self.ndim]

    def to_volume_frame(self, parameters: np.ndarray, places: np.ndarray) -> np.ndarray:
        pose = np.zeros(7)
        pose[self._whole_axes] = parameters[self._module_unknowns :] * self._voxel
        turned = Rotation.from_rotvec(pose[3:6] / self._radius).apply(places - self._middle)
        return turned * np.exp(pose[6] / self._radius) + self._middle + pose[:3]

    def tangents(self, parameters: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The elements in the volume's frame, and the derivatives of their flattened coordinates."""

        def posed(at: np.ndarray) -> np.ndarray:
            return self.to_volume_frame(at, self._moved(at))[:, : self.ndim]

        rows = np.arange(len(self.modules) * self.ndim)
        parts = []
        for members in (*self.sets(), *np.flatnonzero(self.is_whole)[:, None]):
            step = NUDGE * np.isin(np.arange(self.size), members)
            slopes = (posed(parameters + step) - posed(parameters - step)).ravel() / (2 * NUDGE)
            columns = np.repeat(members[self.modules % len(members)], self.ndim)
            parts.append(sparse.csr_array((slopes, (rows, columns)), shape=(len(rows), self.size)))
        return posed(parameters), sum(parts[1:], parts[0])

    def _motions(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        motions = np.zeros((self.count, 6))
        motions[:, self._axes] = parameters[: self._module_unknowns].reshape(-1, self.count).T * self._voxel
        return motions[:, :3], motions[:, 3:] / self._arm

    def _moved(self, parameters: np.ndarray) -> np.ndarray:
        shifts, turns = self._motions(parameters)
        centres = self._centres[self.modules]
        return Rotation.from_rotvec(turns[self.modules]).apply(self._nominal - centres) + centres + shifts[self.modules]
