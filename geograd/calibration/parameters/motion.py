"""How far a change of the unknowns moves the object's image, in detector pixels."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.parameters.unknowns import NUDGE, Unknowns
from geograd.geometry import Views
from geograd.numerics.linear_algebra import factorize, rms

FURTHEST_AXIS = 0.47  # of the detector's width, from its middle: where a search for the axis ends
MISSED = 0.3  # the share of a squared motion that the unknowns may fail to make, for them to count as able to
_SAME_IMAGE = 2e-3  # pixels: far below any error that is measured
_CORNER = 0.18  # of the field of view: a cube's corners there are as far out as the points of a typical object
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
    def at(cls, unknowns: Unknowns, parameters: np.ndarray) -> Motion:
        """Kept for as long as the geometry's tangents are."""
        tangents = unknowns.tangents(parameters)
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
        self._views = views.with_vectors(tangents.vectors)
        self._pixel = unknowns.pixel
        self.places = self._views.locate(points)
        moved = (views.with_vectors(tangents.vectors + NUDGE * each) for each in tangents.directions.swapaxes(0, 1))
        self._shifts = np.stack([each.locate(points) - self.places for each in moved], axis=1) / NUDGE
        self.metric = tangents.normal_matrix(np.einsum("vkpi,vlpi->vkl", self._shifts, self._shifts) / len(corners))
        self._pose_inverse = np.linalg.pinv(self.metric[self._pose, self._pose].toarray(), 1e-10, hermitian=True)

    def rms(self, steps: np.ndarray) -> float:
        """Over views and points, apart from what a move of the whole object would do. Several add in squares."""
        columns = np.atleast_2d(steps).T
        gradients = self.metric @ columns
        pose = gradients[self._pose]
        squared = np.sum(columns * gradients) - np.sum(pose * (self._pose_inverse @ pose))
        return float(np.sqrt(max(squared, 0) / len(self._shifts)))

    def products(self, steps: np.ndarray) -> np.ndarray:
        """The inner products of (n, unknowns) steps' motions, in square pixels."""
        gradients = self.metric @ steps.T
        pose = gradients[self._pose]
        return (steps @ gradients - pose.T @ self._pose_inverse @ pose) / len(self._shifts)

    def blurring(self, step: np.ndarray) -> float:
        """The share of a step's motion that no deformation of the object could make."""
        squared = step @ self.metric @ step - np.sum((step @ self.deformations) ** 2)
        return float(np.sqrt(max(squared, 0) / len(self._shifts)) / max(self.rms(step), 1e-30))

    @cached_property
    def deformations(self) -> np.ndarray:
        """(unknowns, n) the `gradient` of each of an orthonormal set of moves of the points."""
        views, count = self._views, self.points.shape[1]
        steps = NUDGE * self._pixel * np.eye(3 * count).reshape(-1, count, 3)
        places = views.locate((self.points[:, None] + steps).reshape(len(views), -1, 3))
        moves = (places.reshape(len(views), -1, count, 2).swapaxes(0, 1) - self.places) / NUDGE
        sizes, axes = np.linalg.eigh(np.tensordot(moves, moves, ((1, 2, 3), (1, 2, 3))) / count)
        whitening = (axes / np.sqrt(np.maximum(sizes, 1e-300)))[:, sizes > 1e-6 * sizes.max()]
        return np.column_stack([self.gradient(move) for move in moves]) @ whitening

    def holding_object(self, step: np.ndarray) -> np.ndarray:
        """`step`, with the pose that undoes as much of its motion as a pose can."""
        held = step.copy()
        held[self._pose] = 0
        held[self._pose] = -self._pose_inverse @ (self.metric @ held)[self._pose]
        return held

    def holding_object_adjoint(self, gradient: np.ndarray) -> np.ndarray:
        on_pose = np.zeros_like(gradient)
        on_pose[self._pose] = self._pose_inverse @ gradient[self._pose]
        rest = gradient - self.metric @ on_pose
        rest[self._pose] = 0
        return rest

    def made_up(self, steps: np.ndarray, is_movable: np.ndarray) -> np.ndarray:
        """One step or rows of them, with as much of their motion undone as these unknowns can undo."""
        precision = np.where(is_movable, 1e-6 * self.metric.diagonal() + 1e-9, 1e12)
        return steps - is_movable * self.solver(precision)(self.metric @ steps.T).T

    def gradient(self, moves: np.ndarray) -> np.ndarray:
        """The gradient, in the unknowns, of how far the points' `places` go along these moves."""
        return self._amounts.T @ np.einsum("vkpi,vpi->vk", self._shifts, moves).ravel() / moves.shape[1]

    def solver(self, precision: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From a gradient to its Newton step, with the squared motion and this `precision` as the curvature."""
        return factorize(self.metric, precision)


def imitate(unknowns: Unknowns, wanted: Views, any_pose: bool = False) -> tuple[np.ndarray, float]:
    """The likeliest parameters with the images of `wanted`, and the share of the squared motion that they miss."""
    precision = _imitation_precision(unknowns, any_pose)
    here = Motion.at(unknowns, unknowns.zeros())
    target = wanted.locate(here.points)
    parameters, reached = _approach(unknowns, unknowns.zeros(), target, precision)
    return parameters, float(np.sum((reached - target) ** 2) / max(np.sum((here.places - target) ** 2), 1e-300))


def imitation_solver(unknowns: Unknowns, motion: Motion, any_pose: bool) -> Callable[[np.ndarray], np.ndarray]:
    """`imitate` to first order: from the `gradient` of some moves to the step that makes them."""
    return motion.solver(_imitation_precision(unknowns, any_pose))


def _imitation_precision(unknowns: Unknowns, any_pose: bool) -> np.ndarray:
    width = unknowns.prior_width()
    return np.where(unknowns.is_pose, 1e-6 if any_pose else 1e9, (_IMITATION_SLACK * np.min(width) / width) ** 2)


def _approach(
    unknowns: Unknowns, parameters: np.ndarray, target: np.ndarray, damping: np.ndarray, prior: np.ndarray | float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton steps that take the images of `Motion`'s points to `target`; and where they were before the last."""
    for _ in range(_MOST_LINEARIZATIONS):
        motion = Motion.at(unknowns, parameters)
        step = motion.solver(damping + prior)(motion.gradient(target - motion.places) - prior * parameters)
        # Between geometries that have little in common, a full step could overflow the scale.
        parameters = parameters + np.where(
            unknowns.is_pose, np.clip(step, -unknowns.shared_width, unknowns.shared_width), step
        )
        if np.abs(step).max() < _LINEAR_STEP:
            break
    return parameters, motion.places


def can_imitate(unknowns: Unknowns, wanted: Views) -> bool:
    return imitate(unknowns, wanted)[1] < MISSED


def axis_step(unknowns: Unknowns) -> np.ndarray | None:
    """The step that moves the axis's image by a pixel, if the unknowns can."""
    step, missed = imitate(unknowns, unknowns.nominal.translated(-unknowns.pixel * unknowns.orbit.sideways))
    return step if missed < MISSED else None


def without_deformation(
    unknowns: Unknowns, parameters: np.ndarray, change: np.ndarray, exact: bool = False
) -> np.ndarray:
    """`change`, less the patterns whose images near `parameters` are just those of a moved or deformed object.

    Besides the pose, there is for one the stretch of a plate in planar CT. No data fix these. Unless only
    `exact` ones are to go, so do those that differ from one by no more than a cone beam's perspective.
    """
    if unknowns.pose_span.start == unknowns.size:
        return change
    motion = Motion.at(unknowns, parameters)
    gradients = motion.deformations
    imitations = motion.solver(np.where(unknowns.is_pose, 1e12, 1e-6 * motion.metric.diagonal() + 1e-12))(gradients)
    likeness, mixes = np.linalg.eigh(gradients.T @ imitations)
    patterns = np.linalg.qr(imitations @ mixes[:, likeness > (1 - 1e-4 if exact else _SAME_AS_DEFORMATION)])[0]
    return change - patterns @ (patterns.T @ change)


def width_from_spread(
    unknowns: Unknowns, parameters: np.ndarray, least: float, variance: np.ndarray | None = None
) -> np.ndarray:
    """A prior that follows each per-view component's own spread, which keeps an aligned scan from drifting.

    Values that the data have not yet placed stay near zero, and so show no spread. Their posterior `variance` counts
    too, as in expectation maximization.
    """
    width = unknowns.prior_width()
    sets = unknowns.per_view_sets()
    if not sets:
        return width
    # Only the prior holds back a drift that the data hardly see, as along the beam. So that must not widen it.
    motion = Motion.at(unknowns, parameters)
    precision = np.full(unknowns.size, 1e12)
    for members in sets:
        precision[members] = _FAINT * motion.metric.diagonal()[members].mean() + 1e-12
    moves = without_deformation(unknowns, parameters, parameters) * unknowns.mask(*sets)
    parameters = motion.solver(precision)(motion.metric @ moves)
    for members in sets:
        spread = parameters[members].std() if unknowns.has_shared_shift else rms(parameters[members])
        unplaced = 0 if variance is None else variance[members].mean()
        width[members] = max(np.sqrt((_PRIOR_SLACK * spread) ** 2 + unplaced), least)
    return width


def in_pose_of(unknowns: Unknowns, parameters: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`parameters`, with the pose that puts the object nearest to where `reference` has it."""
    start = np.where(unknowns.is_pose, reference, parameters)
    posed = _approach(unknowns, start, Motion.at(unknowns, reference).places, np.where(unknowns.is_pose, 1e-6, 1e12))[0]
    return np.where(unknowns.is_pose, posed, parameters)


def least_motion(unknowns: Unknowns, parameters: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Of the parameters that give the same image, to a thousandth of a pixel, those likeliest under the prior.

    No data fix the object's pose, and the prior's gradient is too small for the descent to be sure of following it.
    """
    precision = _SAME_IMAGE**2 * len(unknowns.nominal) / np.sum(np.isfinite(width)) / width**2
    target = Motion.at(unknowns, parameters).places
    return _approach(unknowns, parameters, target, np.full(unknowns.size, 1e-6 * precision.max()), precision)[0]


def unseen_variance(unknowns: Unknowns, parameters: np.ndarray) -> np.ndarray:
    """The prior's, for the per-view unknowns that mostly move no image, such as a shift along a parallel beam."""
    width = np.where(unknowns.is_pose, 0, unknowns.prior_width())
    is_local = unknowns.is_per_view
    if not is_local.any():
        return unknowns.zeros()
    precision = np.where(is_local, (_SAME_IMAGE / width.max()) ** 2 * len(unknowns.nominal), 1e12)
    draws = np.random.default_rng(0).normal(size=(16, unknowns.size)) * width * is_local
    return np.mean(Motion.at(unknowns, parameters).solver(precision)((precision * draws).T) ** 2, axis=1)
