"""Overlaps as an estimator: circles that were calibrated alone, each placed against a neighbour."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from geograd.calibration.estimate import Estimate
from geograd.calibration.overlaps.common_volume import Side, common_box
from geograd.calibration.overlaps.matching import Frame, Match, match
from geograd.calibration.parameters.motion import Motion, imitate, imitation_solver
from geograd.calibration.parameters.unknowns import NUDGE, Unknowns
from geograd.calibration.protocol import Alone, Diagnostics, Estimator, Fit, LazyScore, Score
from geograd.calibration.subset import Subset
from geograd.geometry import Views
from geograd.geometry.misalignments import Pattern
from geograd.numerics.effect import REGIONS
from geograd.numerics.expansion import Expansion
from geograd.numerics.standard_errors import draws, independent

_MISSED = 0.02  # of a move's square, which the unknowns may fail to make; a cone beam's perspective leaves less
_USUAL_ERROR = 0.05  # pixels, which makes the squared motion a log-likelihood
_DRAWS = 2 * REGIONS
_ANY_POSE = np.ones(6, bool)


@dataclass(frozen=True, eq=False)
class _Placing:
    """A geometry of the subset's views, which the unknowns may not be able to make."""

    views: Views
    errors: np.ndarray  # random changes of its vectors, whose outer products add up to their covariance
    parts: int = 0  # that have added to those

    def with_errors(self, errors: np.ndarray) -> _Placing:
        """Further ones, which are independent. A fixed number of draws keeps the memory linear in the scans."""
        signs = np.random.default_rng(self.parts).choice([-1, 1], (_DRAWS, len(errors))) / np.sqrt(_DRAWS)
        return _Placing(self.views, self.errors + np.tensordot(signs, errors, 1), self.parts + 1)

    def moved(self, found: Match, is_free: np.ndarray, is_moved: np.ndarray) -> _Placing:
        """With those parts of the match's pose given to these views."""
        views = _moved(self.views, found.frame, found.pose_of(is_free), is_moved)
        nudged = (_moved(views, found.frame, NUDGE * row, is_moved) for row in draws(found.noise(is_free)))
        return replace(self, views=views).with_errors(
            np.array([each.vectors - views.vectors for each in nudged]) / NUDGE
        )

    def gradients(self, motion: Motion) -> np.ndarray:
        """Of how far the image goes along each of the errors."""
        views, places = self.views, self.views.locate(motion.points)
        nudged = (views.with_vectors(views.vectors + NUDGE * error) for error in self.errors)
        return np.array([motion.gradient((each.locate(motion.points) - places) / NUDGE) for each in nudged])


@dataclass(frozen=True, eq=False)
class _State:
    alone: Sequence[Alone]
    unconstrained: _Placing  # with every part of each pose that the overlaps show
    binning: int


class Overlaps(Estimator):
    name = "overlaps"
    assumption = "matching overlaps"
    reads_full_resolution = True

    def expected_error(self, subset: Subset, start: np.ndarray) -> float:
        return np.inf  # it only goes on from its own fit

    def fit(self, subset: Subset, start: np.ndarray, previous: Fit | None) -> Fit | None:
        """A larger subset gains only if the last one could not afford the finest voxels."""
        if previous is None or not isinstance(previous.state, _State) or previous.state.binning == 1:
            return None
        return self.join(subset, previous.state.alone)

    def join(self, subset: Subset, alone: Sequence[Alone]) -> Fit:
        unknowns = subset.unknowns
        members = [np.isin(subset.chosen, each.members) for each in alone]
        usable = [own & ~subset.radiographs.bad_views for own in members]
        placing = unconstrained = _as_they_are(subset, alone)
        unplaced, binning = [], 1
        for fixed, moving, carried in _tree([_side(subset, placing.views, own) for own in usable]):
            one, other = (_side(subset, placing.views, usable[number]) for number in (fixed, moving))
            if (found := match(one, other, subset.size, subset.pool.local.backend)) is None:
                unplaced.append((fixed, moving))
                continue
            is_carried = np.any([members[number] for number in carried], axis=0)
            is_free = _is_free(unknowns, found.frame, is_carried)
            is_placed = found.placed_among(is_free)
            unplaced += [(fixed, moving)] if (is_free & ~is_placed).any() or not found.is_found else []
            placing = placing.moved(found, is_placed, is_carried)
            unconstrained = unconstrained.moved(found, found.placed_among(_ANY_POSE), is_carried)
            binning = max(binning, found.binning)

        parameters = imitate(unknowns, placing.views, any_pose=True)[0]
        motion = Motion.at(unknowns, parameters)
        noise = imitation_solver(unknowns, motion, any_pose=True)(placing.gradients(motion).T).T
        holds = all(each.assumption_holds for each in alone)
        diagnostics = _together([each.diagnostics for each in alone], unplaced)
        return Fit(self, subset, parameters, noise, {}, holds, diagnostics, _State(alone, unconstrained, binning))

    def scores(self, subset: Subset, answer: Estimate, previous: Fit | None) -> Iterator[LazyScore]:
        """What the circles and their overlaps ask for, beyond what the free parameters can make."""
        if previous is not None and isinstance(previous.state, _State):
            own, expand = previous.subset, partial(_expand, previous.state.unconstrained)
            score = Score(own, previous.parameters, expand, own.usable, {}, previous.assumption_holds)
            yield LazyScore(lambda: score, patterns=[Pattern.PER_SCAN])


def _as_they_are(subset: Subset, alone: Sequence[Alone]) -> _Placing:
    """Each circle with its own geometry, before any is moved."""
    nominal = subset.unknowns.nominal
    placing = _Placing(nominal, np.zeros((_DRAWS, *nominal.vectors.shape)))
    for each in alone:
        own, picked = np.isin(subset.chosen, each.members), np.isin(each.members, subset.chosen)
        vectors, errors = placing.views.vectors.copy(), np.zeros((len(each.errors), *nominal.vectors.shape))
        vectors[own], errors[:, own] = each.vectors[picked], each.errors[:, picked]
        placing = replace(placing, views=nominal.with_vectors(vectors)).with_errors(errors)
    return placing


def _together(circles: list[Diagnostics], unplaced: list[tuple[int, int]]) -> Diagnostics:
    return Diagnostics(
        left_out=tuple(view for each in circles for view in each.left_out),
        unseen=tuple(dict.fromkeys(label for each in circles for label in each.unseen)),
        shows_angles=any(each.shows_angles for each in circles),
        unplaced=tuple(unplaced),
        movement=max(each.movement for each in circles),
    )


def _side(subset: Subset, views: Views, is_own: np.ndarray) -> Side:
    return Side(views[is_own], partial(subset.read, subset.chosen[is_own]))


def _tree(sides: list[Side]) -> Iterator[tuple[int, int, list[int]]]:
    """Pairs that join all circles by their largest overlaps; and with each, the circles that hang on the second."""
    sizes = np.zeros((len(sides), len(sides)))
    middles = np.array([side.orbit.pivots(side.views).mean(axis=0) for side in sides])
    for one, other in itertools.combinations(range(len(sides)), 2):
        box = common_box(sides[one], sides[other])
        # Of equal overlaps the earliest is taken, which keeps the chains short.
        size = -np.linalg.norm(middles[one] - middles[other]) if box is None else np.prod(box.high - box.low + 1e-9)
        sizes[one, other] = sizes[other, one] = size - 0.05 * abs(size) * one / len(sides)
    parents = {0: 0}
    while len(parents) < len(sides):
        pairs = ((one, other) for one in parents for other in range(len(sides)) if other not in parents)
        parent, child = max(pairs, key=lambda pair: sizes[pair])
        parents[child] = parent
    for child, parent in list(parents.items())[1:]:
        carried = [child]
        for other in parents:  # each comes after its parent
            carried += [other] if parents[other] in carried else []
        yield parent, child, carried


def _moved(views: Views, frame: Frame, pose: np.ndarray, is_moved: np.ndarray) -> Views:
    return views.with_vectors(np.where(is_moved[:, None, None], frame.moved(views, pose).vectors, views.vectors))


def _is_free(unknowns: Unknowns, frame: Frame, is_moved: np.ndarray) -> np.ndarray:
    """Whether the unknowns can give these views each part of a pose, against the others."""
    motion = Motion.at(unknowns, unknowns.zeros())
    nudged = (_moved(unknowns.nominal, frame, NUDGE * unit, is_moved) for unit in np.eye(6))
    moves = np.array([each.locate(motion.points) - motion.places for each in nudged]) / NUDGE
    gradients = np.array([motion.gradient(move) for move in moves])
    made = np.sum(gradients * imitation_solver(unknowns, motion, any_pose=True)(gradients.T).T, axis=1)
    return made > (1 - _MISSED) * np.sum(moves**2, axis=(1, 2, 3)) / moves.shape[2]


def _expand(wanted: _Placing, unknowns: Unknowns, parameters: np.ndarray) -> Expansion:
    """The squared motion from that geometry. Each region has an equal share of it, and a draw of its errors."""
    motion = Motion.at(unknowns, parameters)
    errors = wanted.gradients(motion)
    scatter = independent(np.ones(len(errors))) @ errors
    gradients = (
        motion.gradient(motion.places - wanted.views.locate(motion.points)) / REGIONS + scatter - scatter.mean(axis=0)
    )
    scale = 1 / (len(motion.places) * _USUAL_ERROR**2)
    return Expansion(scale * gradients, sparse.csc_array(scale * motion.metric))
