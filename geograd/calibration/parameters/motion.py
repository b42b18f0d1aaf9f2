"""How far a change of the unknowns moves the object's image, in detector pixels."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry import Views
from geograd.numerics.linear_algebra import factorize, rms

_SAME_IMAGE = 2e-3  # pixels: far below any error that is measured
_CORNER = 0.18  # of the field of view: a cube's corners there are as far out as the points of a typical object
_NUDGE = 1e-3  # pixels, for central differences
_IMITATION_SLACK = 0.05  # lets the narrowest prior hold back a step by a four-hundredth
_MOST_LINEARIZATIONS = 6  # enough for a roll of a quarter turn
_SAME_AS_DEFORMATION = 0.98  # of a motion's square; a cone beam's perspective leaves up to a hundredth
_FAINT = 0.1  # of the squared motion that is usual in a set
_PRIOR_SLACK = 1.6  # times the spread found so far, which an unfinished fit underrates
_LINEAR_STEP = 0.2  # pixels, below which a further linearization changes nothing


class Motion:
    """Measured on a few points that fill the field of view as an object would."""

    _known: ClassVar[WeakKeyDictionary[Tangents, Motion]] = WeakKeyDictionary()

    @classmethod
    def at(cls, unknowns: Unknowns, point: np.ndarray) -> Motion:
        """Kept for as long as the point's tangents are."""
        tangents = unknowns.tangents(point)
        if tangents not in cls._known:
            cls._known[tangents] = cls(unknowns, tangents)
        return cls._known[tangents]

    def __init__(self, unknowns: Unknowns, tangents: Tangents) -> None:
        views = unknowns.nominal
        orbit = unknowns.orbit
        self._amounts = tangents.amounts
        self._pose = unknowns.pose_span
        sizes = orbit.pixel_size(views) * (views.cols, views.rows)
        width, height = sizes[::-1] if orbit.across_rows else sizes
        corners = _CORNER * np.array(list(itertools.product((-1, 1), repeat=3)))
        corners = width * corners + (height - width) * np.outer(corners @ orbit.axis, orbit.axis)
        self.points = points = orbit.pivots(views)[:, None] + corners
        self.places = views.with_vectors(tangents.vectors).locate(points)
        shifts = [
            views.with_vectors(tangents.vectors + _NUDGE * direction).locate(points)
            - views.with_vectors(tangents.vectors - _NUDGE * direction).locate(points)
            for direction in tangents.directions.swapaxes(0, 1)
        ]
        self._shifts = np.stack(shifts, axis=1) / (2 * _NUDGE)  # (views, k, points, 2)
        self.metric = tangents.normal_matrix(np.einsum("vkpi,vlpi->vkl", self._shifts, self._shifts) / len(corners))
        self._pose_inverse = np.linalg.pinv(self.metric[self._pose, self._pose].toarray(), 1e-10, hermitian=True)

    def rms(self, step: np.ndarray) -> float:
        """Over views and points, apart from what a move of the whole object would do."""
        force = self.metric @ step
        pose = force[self._pose]
        return float(np.sqrt(max(step @ force - pose @ self._pose_inverse @ pose, 0) / len(self._shifts)))

    def holding_object(self, step: np.ndarray) -> np.ndarray:
        """`step`, with the pose that undoes as much of its motion as a pose can."""
        held = step.copy()
        held[self._pose] = 0
        held[self._pose] = -self._pose_inverse @ (self.metric @ held)[self._pose]
        return held

    def holding_object_adjoint(self, force: np.ndarray) -> np.ndarray:
        on_pose = np.zeros_like(force)
        on_pose[self._pose] = self._pose_inverse @ force[self._pose]
        rest = force - self.metric @ on_pose
        rest[self._pose] = 0
        return rest

    def made_up(self, step: np.ndarray, is_movable: np.ndarray) -> np.ndarray:
        """`step`, with as much of its motion undone as these unknowns can undo."""
        stiffness = np.where(is_movable, 1e-6 * self.metric.diagonal() + 1e-9, 1e12)
        return step - is_movable * self.solver(stiffness)(self.metric @ step)

    def pull(self, moves: np.ndarray) -> np.ndarray:
        """The force on the unknowns of wanting the points' `places` moved by this much."""
        return self._amounts.T @ np.einsum("vkpi,vpi->vk", self._shifts, moves).ravel() / moves.shape[1]

    def solver(self, stiffness: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From a force to the step that it causes, against the motion and this stiffness."""
        return factorize(self.metric, stiffness)


def imitate(unknowns: Unknowns, wanted: Views) -> tuple[np.ndarray, float]:
    """The likeliest point whose images are those of `wanted`, and the share of the squared motion that it misses."""
    point = unknowns.zeros()
    width = unknowns.prior_width()
    stiffness = np.where(np.isinf(width), 1e9, (_IMITATION_SLACK * np.min(width) / width) ** 2)
    gaps = []
    for _ in range(_MOST_LINEARIZATIONS):
        motion = Motion.at(unknowns, point)
        moves = wanted.locate(motion.points) - motion.places
        gaps.append(float(np.sum(moves**2)))
        step = motion.solver(stiffness)(motion.pull(moves))
        point = point + step
        if np.abs(step).max() < _LINEAR_STEP:
            break
    return point, gaps[-1] / max(gaps[0], 1e-300)


def without_deformation(unknowns: Unknowns, point: np.ndarray, change: np.ndarray) -> np.ndarray:
    """`change`, less the patterns whose images near `point` are just those of a moved or deformed object.

    Besides the pose, there is for one the stretch of a plate in planar CT. No data fix these.
    """
    if unknowns.pose_span.start == unknowns.size:
        return change
    motion = Motion.at(unknowns, point)
    views = unknowns.nominal.with_vectors(unknowns.tangents(point).vectors)
    count = motion.points.shape[1]
    steps = _NUDGE * unknowns.pixel * np.eye(3 * count).reshape(-1, count, 3)
    places = views.locate((motion.points[:, None] + steps).reshape(len(views), -1, 3))
    moves = (places.reshape(len(views), -1, count, 2).swapaxes(0, 1) - motion.places) / _NUDGE
    sizes, axes = np.linalg.eigh(np.tensordot(moves, moves, ((1, 2, 3), (1, 2, 3))) / count)
    whitening = (axes / np.sqrt(np.maximum(sizes, 1e-300)))[:, sizes > 1e-6 * sizes.max()]
    forces = np.column_stack([motion.pull(move) for move in moves]) @ whitening
    is_pose = np.isinf(unknowns.prior_width())
    imitations = motion.solver(np.where(is_pose, 1e12, 1e-6 * motion.metric.diagonal() + 1e-12))(forces)
    likeness, mixes = np.linalg.eigh(forces.T @ imitations)
    patterns = np.linalg.qr(imitations @ mixes[:, likeness > _SAME_AS_DEFORMATION])[0]
    return change - patterns @ (patterns.T @ change)


def width_from_spread(unknowns: Unknowns, point: np.ndarray, least: float) -> np.ndarray:
    """A prior that follows each per-view component's own spread, which keeps an aligned scan from drifting."""
    width = unknowns.prior_width()
    sets = unknowns.per_view_sets()
    if not sets:
        return width
    # A drift that the data hardly see, as along the beam, would widen the prior that alone holds it back.
    motion = Motion.at(unknowns, point)
    stiffness = np.full(unknowns.size, 1e12)
    for members in sets:
        stiffness[members] = _FAINT * motion.metric.diagonal()[members].mean() + 1e-12
    moves = without_deformation(unknowns, point, point) * unknowns.mask(*sets)
    point = motion.solver(stiffness)(motion.metric @ moves)
    for members in sets:
        spread = point[members].std() if unknowns.has_shared_shift else rms(point[members])
        width[members] = max(_PRIOR_SLACK * spread, least)
    return width


def in_pose_of(unknowns: Unknowns, point: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`point`, with the pose that puts the object nearest to where `reference` has it."""
    point = point.copy()
    point[unknowns.pose_span] = reference[unknowns.pose_span]
    target = Motion.at(unknowns, reference).places
    stiffness = np.where(np.isinf(unknowns.prior_width()), 1e-6, 1e12)
    for _ in range(_MOST_LINEARIZATIONS):
        motion = Motion.at(unknowns, point)
        step = motion.solver(stiffness)(motion.pull(target - motion.places))[unknowns.pose_span]
        # Between geometries that have little in common, a full step could overflow the scale.
        point[unknowns.pose_span] += np.clip(step, -unknowns.shape[0] / 4, unknowns.shape[0] / 4)
        if np.abs(step).max(initial=0) < _LINEAR_STEP:
            break
    return point


def least_motion(unknowns: Unknowns, point: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Of the unknowns that give the same image as `point`, to a thousandth of a pixel, those likeliest under the prior.

    No data fix the object's pose, and the prior's pull is too weak for the descent to be sure of following it.
    """
    stiffness = _SAME_IMAGE**2 * len(unknowns.nominal) / np.sum(np.isfinite(width)) / width**2
    target = None
    for _ in range(4):
        motion = Motion.at(unknowns, point)
        target = motion.places if target is None else target
        step = motion.solver(stiffness + 1e-6 * stiffness.max())(
            motion.pull(target - motion.places) - stiffness * point
        )
        point = point + step
        if np.abs(step).max() < _LINEAR_STEP:
            break
    return point
