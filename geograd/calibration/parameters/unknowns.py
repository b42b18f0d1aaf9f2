"""The solver's vector of unknowns, and the views that it stands for.

Every unknown is a change from the starting geometry, in a unit that moves the image by about one
detector pixel. The last ones are the pose of the solver's volume, which no data fix: having it
free lets the prior choose the geometry that moves least, without the volume having to follow.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from geograd.arrays import finite_host
from geograd.calibration.parameters.groups import Groups
from geograd.calibration.parameters.parameterization import Parameterization
from geograd.calibration.parameters.tangents import Tangents
from geograd.geometry import Orbit, Views
from geograd.geometry.misalignments import KINDS, Kind, Quantity, misalign

NUDGE = 1e-4  # pixels: the step of finite differences
_RECENT = 8  # geometries whose tangents are kept, since the estimators return to one another's results
# The priors, in detector widths: wide enough to bias nothing that the data can see.
_SHARED_WIDTH = 0.25
_PER_VIEW_WIDTH = 0.1


@dataclass(frozen=True, eq=False)
class Block:
    """One component of a built-in parameter."""

    name: str
    component: int
    scale: float  # the length or angle of one unit
    span: slice  # within the unknowns
    spread: sparse.csr_array  # from those unknowns to a value per view
    per_view: bool  # whether it differs between views, be it only from one scan to the next
    varies_in_scan: bool

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    @property
    def label(self) -> str:
        return f"{self.name} {self.kind.components[self.component]}".strip()

    @property
    def is_about_axis(self) -> bool:
        """Whether it changes each view's angle."""
        return self.component == self.kind.about_axis


class Unknowns:
    def __init__(
        self,
        views: Views,
        orbit: Orbit,
        names: Sequence[str],
        custom: Parameterization | None,
        smooth: Mapping[str, float],
        planar: bool,
        free_pose: bool,
        held: Collection[tuple[str, int]] = (),
        groups: Groups | None = None,
    ) -> None:
        self.nominal = views
        self.orbit = orbit
        self.scan_azimuth = orbit.azimuth  # of all views, which `of_views` keeps
        self.custom = custom
        self.planar = planar
        sizes = orbit.pixel_size(views)
        self.pixel = float(sizes[int(orbit.across_rows)])
        self.reach = self.pixel * max(views.cols, views.rows) / 2
        self.centre = orbit.pivots(views).mean(axis=0)
        self.blocks: list[Block] = []
        self.size = 0
        self._recent: dict[bytes, Tangents] = {}  # the last used is last
        one_scan = np.zeros(len(views), int)
        for name in names:
            kind = KINDS[name]
            for component in kind.components_in(2 if planar else 3):
                if (name, component) in held:
                    continue
                labels = None if groups is None else groups.by_name.get(name)
                varies = kind.per_view and labels is None
                if varies:
                    spread = _in_each_scan(one_scan if groups is None else groups.scans, smooth.get(name))
                else:
                    spread = _one_for_each(one_scan if labels is None else labels)
                span, scale = self._take(spread.shape[1]), self._scale(kind.quantity)
                self.blocks.append(Block(name, component, scale, span, spread, varies or spread.shape[1] > 1, varies))
        self.custom_span = self._take(0 if custom is None else np.size(custom.initial))
        self.custom_scale, self.custom_is_local = self._measure_custom()
        # Shifts, turns and, in a cone beam, the scale.
        self._pose_axes = [*([0, 1, 5] if planar else range(6)), *([6] if views.cone else [])] if free_pose else []
        self.pose_span = self._take(len(self._pose_axes))

    @property
    def shape(self) -> tuple[int, int]:
        """The detector's pixels across the axis, and along it."""
        rows, cols = self.nominal.rows, self.nominal.cols
        return (rows, cols) if self.orbit.across_rows else (cols, rows)

    @property
    def is_helical(self) -> bool:
        """Whether the beam climbs the axis by over a quarter of its own height."""
        rise = self.orbit.pixel_size(self.nominal)[1 - self.orbit.across_rows]
        return bool(np.ptp(self.orbit.pivots(self.nominal) @ self.orbit.axis) > rise * self.shape[1] / 4)

    @property
    def shared_width(self) -> float:
        return _SHARED_WIDTH * self.shape[0]

    @property
    def is_pose(self) -> np.ndarray:
        return np.arange(self.size) >= self.pose_span.start

    @property
    def is_per_view(self) -> np.ndarray:
        return self.mask(*self.per_view_sets())

    @property
    def is_shared(self) -> np.ndarray:
        return ~self.is_per_view & ~self.is_pose

    def of_views(self, chosen: np.ndarray) -> Unknowns:
        """The same unknowns, for the views with these numbers."""
        if len(chosen) == len(self.nominal):
            return self
        part = copy(self)
        part.nominal = self.nominal[chosen]
        part.orbit = self.orbit[chosen]
        part.blocks = [replace(block, spread=block.spread[chosen]) for block in self.blocks]
        if (custom := self.custom) is not None:
            part.custom = replace(custom, function=lambda values: np.asarray(custom.function(values))[chosen])
        vars(part).update(_recent={})
        vars(part).pop("_built_in_amounts", None)
        return part

    def embedding(self, narrower: Unknowns) -> sparse.csr_array:
        """From the `narrower` unknowns to the same geometry in these, which free all of them, and no more smoothly."""
        theirs = {(block.name, block.component): block for block in narrower.blocks}
        rest = np.arange(self.size - self.custom_span.start)
        entries = [(np.ones(len(rest)), self.custom_span.start + rest, narrower.custom_span.start + rest)]
        for own in self.blocks:
            if (block := theirs.get((own.name, own.component))) is not None:
                is_alike = own.spread.shape == block.spread.shape
                # Each of the wider values takes the mean over its own views.
                means = own.spread.T / np.maximum(own.spread.sum(axis=0), 1e-9)[:, None]
                part = sparse.coo_array(sparse.eye_array(own.spread.shape[1]) if is_alike else means @ block.spread)
                entries.append((part.data, own.span.start + part.row, block.span.start + part.col))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (self.size, narrower.size))

    def zeros(self) -> np.ndarray:
        """The parameters of the starting geometry, or a step that goes nowhere."""
        return np.zeros(self.size)

    def pose_step(self, shift: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """The step that shifts and turns the solver's volume by these vectors, in the unknowns' unit."""
        return np.append(np.zeros(self.pose_span.start), np.r_[shift, turn, 0][self._pose_axes])

    def prior_width(self) -> np.ndarray:
        """Each unknown's standard deviation before any data are seen. The pose has no prior."""
        width = np.full(self.size, self.shared_width)
        width[self.pose_span] = np.inf
        for members in self.per_view_sets():
            width[members] = _PER_VIEW_WIDTH * self.shape[0]
        return width

    @property
    def has_shared_shift(self) -> bool:
        """Whether a shared parameter is there to take the mean of the per-view shifts."""
        return any(block.kind.places_axis for block in self.blocks)

    def per_view_sets(self) -> list[np.ndarray]:
        """The indices of each set of per-view unknowns that share one spread."""
        indices = np.arange(self.size)
        sets = [indices[block.span] for block in self.blocks if block.per_view]
        return [members for members in (*sets, indices[self.custom_span][self.custom_is_local]) if members.size]

    @property
    def is_view_angle(self) -> np.ndarray:
        """The per-view angles and rotations."""
        indices = np.arange(self.size)
        return self.mask(*(indices[each.span] for each in self.blocks if each.per_view and each.kind.is_angle))

    def from_views(self, amounts: np.ndarray) -> np.ndarray:
        """For each built-in per-view unknown, the mean of these amounts over the views that it moves."""
        means = self.zeros()
        for block in self.blocks:
            if block.per_view:
                means[block.span] = block.spread.T @ amounts / np.maximum(block.spread.sum(axis=0), 1e-9)
        return means

    def mask(self, *sets: np.ndarray) -> np.ndarray:
        """Whether each unknown is among these indices."""
        return np.isin(np.arange(self.size), np.concatenate([[], *sets]))

    def components(self) -> list[tuple[str, np.ndarray, bool]]:
        """Each component's label, its unknowns, and whether it is per view. Each of a user's values is one."""
        indices = np.arange(self.size)
        named = [(block.label, indices[block.span], block.per_view) for block in self.blocks]
        if self.custom is not None:
            custom = indices[self.custom_span]
            named += [(f"{self.custom.name}[{i}]", custom[i : i + 1], False) for i in range(len(custom))]
        return named

    def values(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """The built-in parameters, each (views, components) in lengths or radians."""
        values = {each.name: np.zeros((len(self.nominal), len(each.kind.components))) for each in self.blocks}
        for block in self.blocks:
            values[block.name][:, block.component] = block.scale * (block.spread @ parameters[block.span])
        return values

    def custom_values(self, parameters: np.ndarray) -> np.ndarray:
        assert self.custom is not None
        return np.add(
            self.custom.initial,
            (parameters[self.custom_span] * self.custom_scale).reshape(np.shape(self.custom.initial)),
        )

    def views(self, parameters: np.ndarray) -> Views:
        """The geometry in the user's frame."""
        base = self.nominal
        if self.custom is not None:
            base = base.with_vectors(np.asarray(self.custom.function(self.custom_values(parameters))))
        return misalign(base, self.orbit, self.values(parameters))

    def posed(self, parameters: np.ndarray, vectors: np.ndarray | None = None) -> np.ndarray:
        """The vectors in the frame of the solver's volume. Those in the user's frame may be given, to save time."""
        shift, rotation, scale = self._pose(parameters)
        is_position = self.nominal.is_position
        centred = (self.views(parameters).vectors if vectors is None else vectors) - is_position * self.centre
        return centred @ (scale * Rotation.from_rotvec(rotation).as_matrix().T) + is_position * (self.centre + shift)

    def to_volume_frame(self, parameters: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, float]:
        """Where (n, 3) places of the user's frame lie in the solver's volume, and how much lengths grow."""
        shift, rotation, scale = self._pose(parameters)
        return scale * Rotation.from_rotvec(rotation).apply(places - self.centre) + self.centre + shift, scale

    def tangents(self, parameters: np.ndarray) -> Tangents:
        key = parameters.astype(float).tobytes()
        self._recent[key] = self._recent.pop(key) if key in self._recent else self._tangents(parameters)
        if len(self._recent) > _RECENT:
            del self._recent[next(iter(self._recent))]
        return self._recent[key]

    def _tangents(self, parameters: np.ndarray) -> Tangents:
        vectors = self.views(parameters).vectors
        here = self.posed(parameters, vectors)
        # A spread's rows sum to one, so moving a whole span moves every view by one unit.
        directions = [self._difference(parameters, here, block.span) for block in self.blocks]
        for index in range(self.pose_span.start, self.pose_span.stop):
            directions.append(self._difference(parameters, here, slice(index, index + 1), vectors))
        if self.custom is None:
            amounts = self._built_in_amounts
        else:
            custom_directions, custom_amounts = self._custom_tangents(parameters, here)
            directions += custom_directions
            amounts = self._amounts(custom_amounts)
        return Tangents(here, np.stack(directions, axis=1), amounts)

    @cached_property
    def _built_in_amounts(self) -> sparse.csr_array:
        return self._amounts([])

    def _amounts(self, custom: list[sparse.csr_array]) -> sparse.csr_array:
        """From the unknowns to how far each view moves along each tangent: the blocks', the pose's and these."""
        count = len(self.nominal)
        everywhere = sparse.csr_array(np.ones((count, 1)))
        spreads = [(block.span.start, block.spread) for block in self.blocks]
        spreads += [(index, everywhere) for index in range(self.pose_span.start, self.pose_span.stop)]
        amounts = [spread @ sparse.eye_array(spread.shape[1], self.size, k=start) for start, spread in spreads] + custom
        by_view = np.arange(count * len(amounts)).reshape(len(amounts), count).T.ravel()
        return sparse.csr_array(sparse.vstack(amounts))[by_view]

    def _take(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _scale(self, quantity: Quantity) -> float:
        if quantity is Quantity.ANGLE:
            return self.pixel / self.reach
        if quantity is Quantity.LENGTH_AT_AXIS:
            return self.pixel
        pitch = float(np.median(np.linalg.norm(self.nominal.u, axis=1)))
        distance = float(np.median(np.linalg.norm(self.nominal.beam, axis=1)))
        if quantity is Quantity.DISTANCE:
            return distance * self.pixel / self.reach
        return pitch

    def _pose(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        pose = np.zeros(7)
        pose[self._pose_axes] = parameters[self.pose_span] * self.pixel
        return pose[:3], pose[3:6] / self.reach, float(np.exp(pose[6] / self.reach))

    def _difference(
        self, parameters: np.ndarray, here: np.ndarray, span: slice, vectors: np.ndarray | None = None
    ) -> np.ndarray:
        step = np.zeros(self.size)
        step[span] = NUDGE
        return (self.posed(parameters + step, vectors) - here) / NUDGE

    def _vector_units(self) -> np.ndarray:
        """(4, 1) changes of each vector that move the image by about a pixel."""
        lever = self.pixel / self.reach
        first = self.pixel if self.nominal.cone else lever * np.linalg.norm(self.nominal.beam[0])
        return np.array([first, self.pixel, self.pixel * lever, self.pixel * lever])[:, None]

    def _measure_custom(self) -> tuple[np.ndarray, np.ndarray]:
        """The unit of each of the user's parameters, and whether it moves only a few views."""
        if self.custom is None:
            return np.zeros(0), np.zeros(0, bool)
        initial = finite_host("initial", self.custom.initial)
        start = np.asarray(self.custom.function(initial.copy()))
        scales = np.ones(initial.size)
        local = np.zeros(initial.size, bool)
        for i in range(initial.size):
            step = 1e-6 * abs(initial.flat[i]) or 1e-9
            for _ in range(4):  # until the trial step is small enough to be linear and large enough to measure
                moved = initial.copy()
                moved.flat[i] += step
                change = np.abs((np.asarray(self.custom.function(moved)) - start) / self._vector_units()).max(
                    axis=(1, 2)
                )
                if 1e-6 < change.max() < 1e-1:
                    break
                step *= 1e-3 / max(change.max(), 1e-8)
            if change.max() > 0:
                scales[i] = step / change.max()
                local[i] = np.count_nonzero(change) < len(change) / 2
        return scales, local

    def _custom_tangents(
        self, parameters: np.ndarray, here: np.ndarray
    ) -> tuple[list[np.ndarray], list[sparse.csr_array]]:
        """The user's parameters may move a view in any way, so its tangents are its 12 numbers."""
        count = len(self.nominal)
        units = self._vector_units()
        columns = [
            sparse.csc_array((self._difference(parameters, here, slice(i, i + 1)) / units).reshape(-1, 1))
            for i in range(self.custom_span.start, self.custom_span.stop)
        ]
        placed = sparse.eye_array(len(columns), self.size, k=self.custom_span.start)
        jacobian = sparse.csr_array(sparse.hstack(columns) @ placed)
        axes = np.eye(12).reshape(12, 4, 3) * units
        used = [i for i in range(12) if jacobian[i::12].nnz] or [0]
        return [np.broadcast_to(axes[i], (count, 4, 3)) for i in used], [jacobian[i::12] for i in used]


def _one_for_each(labels: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))


def _in_each_scan(scans: np.ndarray, smooth: float | None) -> sparse.csr_array:
    """A value for each view, or in each scan a cubic spline with knots `smooth` views apart."""
    if smooth is None:
        return _one_for_each(np.arange(len(scans)))
    curves = sparse.csr_array(sparse.block_diag([_curve(count, smooth) for count in np.bincount(scans).tolist()]))
    if curves.shape[1] == len(scans):
        return _in_each_scan(scans, None)
    return curves[np.argsort(np.argsort(scans, kind="stable"))]


def _curve(count: int, smooth: float) -> sparse.csr_array:
    pieces = max(1, round((count - 1) / smooth))
    if pieces + 3 >= count:
        return sparse.csr_array(sparse.eye_array(count))
    return cubic_splines(np.linspace(0, 1, count), pieces)


def cubic_splines(places: np.ndarray, pieces: int) -> sparse.csr_array:
    """From a spline's coefficients to its values at `places` between 0 and 1."""
    return sparse.csr_array(BSpline.design_matrix(pieces * places, np.arange(-3.0, pieces + 4), 3))
