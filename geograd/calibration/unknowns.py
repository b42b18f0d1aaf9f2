"""The solver's vector of unknowns, and the views that it stands for.

Every unknown is a change from the starting geometry, in a unit that moves the image by about one
detector pixel. The last ones are the pose of the solver's volume, which no data fix: having it
free lets the prior choose the geometry that moves least, without the volume having to follow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from geograd.arrays import finite_host
from geograd.calibration.misalignments import KINDS, misalign
from geograd.calibration.parameterization import Parameterization
from geograd.geometry import Orbit, Views

_STEP = 1e-2  # of the central differences, in pixels


@dataclass(frozen=True, eq=False)
class Group:
    """One component of a built-in parameter."""

    name: str
    component: int
    scale: float  # the length or angle of one unit
    span: slice  # within the unknowns
    spread: sparse.csr_array  # from those unknowns to a value per view
    per_view: bool


@dataclass(frozen=True, eq=False)
class Tangents:
    """The views near a point: each view moves along a few tangents, by amounts linear in the unknowns."""

    vectors: np.ndarray  # (views, 4, 3)
    directions: np.ndarray  # (views, k, 4, 3)
    amounts: sparse.csr_array  # (views * k, unknowns)

    def moved(self, step: np.ndarray) -> np.ndarray:
        amounts = (self.amounts @ step).reshape(self.directions.shape[:2])
        return self.vectors + np.einsum("vk,vkij->vij", amounts, self.directions)

    def normal_matrix(self, blocks: np.ndarray) -> sparse.csc_array:
        """A quadratic form in the unknowns, from its (views, k, k) blocks in the tangents."""
        count = len(blocks)
        diagonal = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
        return sparse.csc_array(self.amounts.T @ diagonal.tocsr() @ self.amounts)

    def subset(self, chosen: np.ndarray) -> Tangents:
        k = self.directions.shape[1]
        rows = (chosen[:, None] * k + np.arange(k)).ravel()
        return Tangents(self.vectors[chosen], self.directions[chosen], self.amounts[rows])


class Unknowns:
    def __init__(
        self,
        views: Views,
        orbit: Orbit,
        names: Sequence[str],
        own: Parameterization | None,
        smooth: Mapping[str, float],
        planar: bool,
        free_pose: bool,
    ) -> None:
        self.nominal, self.orbit, self.own, self.planar = views, orbit, own, planar
        sizes = orbit.pixel_size(views)
        self.pixel = float(sizes[int(orbit.across_rows)])
        self.reach = self.pixel * max(views.cols, views.rows) / 2
        self.centre = orbit.pivots(views).mean(axis=0)
        self.groups: list[Group] = []
        self.size = 0
        self._latest: tuple[np.ndarray, Tangents] | None = None
        for name in names:
            kind = KINDS[name]
            for component in kind.in_plane if planar else range(len(kind.components)):
                spread = _spread(len(views), kind.per_view, smooth.get(name))
                span = self._take(spread.shape[1])
                self.groups.append(Group(name, component, self._scale(name), span, spread, kind.per_view))
        self.own_span = self._take(0 if own is None else np.size(own.initial))
        self.own_scale, self.own_is_local = self._measure_own()
        # Shifts, turns and, in a cone beam, the scale.
        self._pose_axes = [*([0, 1, 5] if planar else range(6)), *([6] if views.cone else [])] if free_pose else []
        self.pose_span = self._take(len(self._pose_axes))

    @property
    def has_shared_shift(self) -> bool:
        """Whether a shared parameter is there to take the mean of the per-view shifts."""
        return any(group.name in ("cor", "detector_offset") for group in self.groups)

    def per_view_sets(self) -> list[np.ndarray]:
        """The indices of each set of per-view unknowns that share one spread."""
        indices = np.arange(self.size)
        sets = [indices[group.span] for group in self.groups if group.per_view]
        return [members for members in (*sets, indices[self.own_span][self.own_is_local]) if members.size]

    def values(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """The built-in parameters, each (views, components) in lengths or radians."""
        values = {g.name: np.zeros((len(self.nominal), len(KINDS[g.name].components))) for g in self.groups}
        for group in self.groups:
            values[group.name][:, group.component] = group.scale * (group.spread @ point[group.span])
        return values

    def own_values(self, point: np.ndarray) -> np.ndarray:
        assert self.own is not None
        return np.add(self.own.initial, (point[self.own_span] * self.own_scale).reshape(np.shape(self.own.initial)))

    def views(self, point: np.ndarray) -> Views:
        """The geometry in the user's frame."""
        base = self.nominal
        if self.own is not None:
            base = base.with_vectors(np.asarray(self.own.function(self.own_values(point))))
        return base.with_vectors(misalign(base, self.orbit, self.values(point)))

    def posed(self, point: np.ndarray, vectors: np.ndarray | None = None) -> np.ndarray:
        """The vectors in the frame of the solver's volume. Those in the user's frame may be given, to save time."""
        shift, rotation, scale = self._pose(point)
        anchors = np.array([self.nominal.cone, 1, 0, 0])[:, None]
        centred = (self.views(point).vectors if vectors is None else vectors) - anchors * self.centre
        return centred @ (scale * Rotation.from_rotvec(rotation).as_matrix().T) + anchors * (self.centre + shift)

    def to_volume_frame(self, point: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, float]:
        """Where (n, 3) places of the user's frame lie in the solver's volume, and how much lengths grow."""
        shift, rotation, scale = self._pose(point)
        return scale * Rotation.from_rotvec(rotation).apply(places - self.centre) + self.centre + shift, scale

    def tangents(self, point: np.ndarray) -> Tangents:
        if self._latest is None or not np.array_equal(self._latest[0], point):
            self._latest = point.copy(), self._tangents(point)
        return self._latest[1]

    def _tangents(self, point: np.ndarray) -> Tangents:
        count, vectors = len(self.nominal), self.views(point).vectors
        everywhere = sparse.csr_array(np.ones((count, 1)))
        spans = [(group.span, group.spread) for group in self.groups]
        # A spread's rows sum to one, so moving a whole span moves every view by one unit.
        directions = [self._difference(point, span) for span, _ in spans]
        for index in range(self.pose_span.start, self.pose_span.stop):
            spans.append((slice(index, index + 1), everywhere))
            directions.append(self._difference(point, spans[-1][0], vectors))
        amounts = [spread @ sparse.eye_array(spread.shape[1], self.size, k=span.start) for span, spread in spans]
        if self.own is not None:
            own_directions, own_amounts = self._own_tangents(point)
            directions += own_directions
            amounts += own_amounts
        by_view = np.arange(count * len(amounts)).reshape(len(amounts), count).T.ravel()
        stacked = sparse.csr_array(sparse.vstack(amounts))[by_view]
        return Tangents(self.posed(point, vectors), np.stack(directions, axis=1), stacked)

    def _take(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _scale(self, name: str) -> float:
        if KINDS[name].is_angle:
            return self.pixel / self.reach
        if name in ("cor", "object_shift"):
            return self.pixel
        pitch = float(np.median(np.linalg.norm(self.nominal.vectors[:, 2], axis=1)))
        distance = float(np.median(np.linalg.norm(self.nominal.beam, axis=1)))
        if name == "source_detector_distance":
            return distance * self.pixel / self.reach
        return pitch

    def _pose(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        pose = np.zeros(7)
        pose[self._pose_axes] = point[self.pose_span] * self.pixel
        return pose[:3], pose[3:6] / self.reach, float(np.exp(pose[6] / self.reach))

    def _difference(self, point: np.ndarray, span: slice, vectors: np.ndarray | None = None) -> np.ndarray:
        step = np.zeros(self.size)
        step[span] = _STEP
        return (self.posed(point + step, vectors) - self.posed(point - step, vectors)) / (2 * _STEP)

    def _vector_units(self) -> np.ndarray:
        """(4, 1) changes of each vector that move the image by about a pixel."""
        lever = self.pixel / self.reach
        first = self.pixel if self.nominal.cone else lever * np.linalg.norm(self.nominal.vectors[0, 0])
        return np.array([first, self.pixel, self.pixel * lever, self.pixel * lever])[:, None]

    def _measure_own(self) -> tuple[np.ndarray, np.ndarray]:
        """The unit of each of the user's parameters, and whether it moves only a few views."""
        if self.own is None:
            return np.zeros(0), np.zeros(0, bool)
        initial = finite_host("initial", self.own.initial)
        start = np.asarray(self.own.function(initial.copy()))
        scales, local = np.ones(initial.size), np.zeros(initial.size, bool)
        for i in range(initial.size):
            step = 1e-6 * abs(initial.flat[i]) or 1e-9
            for _ in range(4):  # until the trial step is small enough to be linear and large enough to measure
                moved = initial.copy()
                moved.flat[i] += step
                change = np.abs((np.asarray(self.own.function(moved)) - start) / self._vector_units()).max(axis=(1, 2))
                if 1e-6 < change.max() < 1e-1:
                    break
                step *= 1e-3 / max(change.max(), 1e-8)
            if change.max() > 0:
                scales[i], local[i] = step / change.max(), np.count_nonzero(change) < len(change) / 2
        return scales, local

    def _own_tangents(self, point: np.ndarray) -> tuple[list[np.ndarray], list[sparse.csr_array]]:
        """The user's parameters may move a view in any way, so its tangents are its 12 numbers."""
        count, units = len(self.nominal), self._vector_units()
        columns = [
            sparse.csc_array((self._difference(point, slice(i, i + 1)) / units).reshape(-1, 1))
            for i in range(self.own_span.start, self.own_span.stop)
        ]
        placed = sparse.eye_array(len(columns), self.size, k=self.own_span.start)
        jacobian = sparse.csr_array(sparse.hstack(columns) @ placed)
        axes = np.eye(12).reshape(12, 4, 3) * units
        used = [i for i in range(12) if jacobian[i::12].nnz] or [0]
        return [np.broadcast_to(axes[i], (count, 4, 3)) for i in used], [jacobian[i::12] for i in used]


def _spread(count: int, per_view: bool, smooth: float | None) -> sparse.csr_array:
    """One value for all views, one each, or a cubic spline with knots `smooth` views apart."""
    if not per_view:
        return sparse.csr_array(np.ones((count, 1)))
    pieces = count if smooth is None else max(1, round((count - 1) / smooth))
    if pieces + 3 >= count:
        return sparse.csr_array(sparse.eye_array(count))
    return sparse.csr_array(BSpline.design_matrix(np.linspace(0, pieces, count), np.arange(-3.0, pieces + 4), 3))
