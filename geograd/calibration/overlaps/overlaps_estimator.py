"""Overlaps as an estimator: circles that were calibrated alone, each placed against a neighbour."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from geograd.calibration.estimate import Estimate
from geograd.calibration.overlaps.matching import Frame, Match, match
from geograd.calibration.overlaps.sides import Side, common_box
from geograd.calibration.parameters.motion import Motion, imitate, imitation_solver
from geograd.calibration.parameters.unknowns import NUDGE, Unknowns
from geograd.calibration.protocol import Alone, Diagnostics, Estimator, Fit, LazyScore, Score
from geograd.calibration.subset import Subset
from geograd.calibration.systematic import Systematic
from geograd.geometry import Views
from geograd.geometry.misalignments import Pattern
from geograd.numerics.effect import REGIONS
from geograd.numerics.expansion import Expansion
from geograd.numerics.linear_algebra import rms
from geograd.numerics.standard_errors import draws, independent

_MISSED = 0.02  # of a move's square, which the unknowns may fail to make; a cone beam's perspective leaves less

# The circles may ask for values that the unknowns cannot give them all. That is itself an error, and is not fitted.
_ERROR_MODEL = {"disagreement": Systematic(shared=1)}


@dataclass(frozen=True, eq=False)
class _Link:
    fixed: np.ndarray  # masks of the subset's views
    moving: np.ndarray
    found: Match
    unmade: np.ndarray  # the part of its pose that the unknowns could not make


@dataclass(frozen=True, eq=False)
class _State:
    alone: Sequence[Alone]
    links: list[_Link]


class Overlaps(Estimator):
    name = "overlaps"
    assumption = "matching overlaps"
    error_model = _ERROR_MODEL
    reads_full_resolution = True

    def expected_error(self, subset: Subset, start: np.ndarray) -> float:
        return np.inf  # it only goes on from its own fit

    def fit(self, subset: Subset, start: np.ndarray, previous: Fit | None) -> Fit | None:
        """A larger subset gains only if the last one could not afford the finest voxels."""
        if previous is None or not isinstance(previous.state, _State):
            return None
        if all(link.found.binning == 1 for link in previous.state.links):
            return None
        return self.join(subset, previous.state.alone)

    def join(self, subset: Subset, alone: Sequence[Alone]) -> Fit:
        unknowns = subset.unknowns
        members = [np.isin(subset.chosen, each.members) for each in alone]
        picked = [np.isin(each.members, subset.chosen) for each in alone]
        vectors = np.zeros_like(unknowns.nominal.vectors)
        errors = np.zeros((len(alone), REGIONS, *vectors.shape))
        for each, own, picks, rows in zip(alone, members, picked, errors, strict=True):
            vectors[own] = each.vectors[picks]
            rows[: len(each.errors), own] = each.errors[:, picks]
        views, moves = unknowns.nominal.with_vectors(vectors), list(errors.reshape(-1, *vectors.shape))

        links, unplaced = [], []
        usable = [own & ~subset.radiographs.bad_views for own in members]
        for fixed, moving, carried in _tree([_side(subset, views, own) for own in usable]):
            one, other = (_side(subset, views, usable[number]) for number in (fixed, moving))
            found = match(one, other, subset.size, subset.pool.local.backend)
            if found is None:
                unplaced.append((fixed, moving))
                continue
            is_carried = np.any([members[number] for number in carried], axis=0)
            is_free = _is_free(unknowns, found.frame, is_carried)
            is_placed = found.placed_among(is_free)
            pose, noise = found.pose_of(is_placed), found.noise(is_placed)
            unplaced += [(fixed, moving)] if (is_free & ~is_placed).any() else []
            links += [_Link(usable[fixed], usable[moving], found, found.pose - pose)] * found.is_found
            views = _moved(views, found.frame, pose, is_carried)
            moves += [
                (_moved(views, found.frame, NUDGE * row, is_carried).vectors - views.vectors) / NUDGE for row in noise
            ]

        parameters = imitate(unknowns, views, any_pose=True)[0]
        motion = Motion.at(unknowns, parameters)
        places = views.locate(motion.points)
        shifts = (views.with_vectors(views.vectors + NUDGE * move).locate(motion.points) - places for move in moves)
        gradients = np.array([motion.gradient(shift / NUDGE) for shift in shifts])
        noise = imitation_solver(unknowns, motion, any_pose=True)(gradients.T).T
        causes = {"disagreement": np.sqrt(2) * rms((places - motion.places)[subset.usable])}
        holds = all(each.assumption_holds for each in alone)
        diagnostics = _together([each.diagnostics for each in alone], unplaced)
        state = _State(alone, links)
        return Fit(self, subset, parameters, draws(noise, 4 * REGIONS), causes, holds, diagnostics, state)

    def scores(self, subset: Subset, answer: Estimate, previous: Fit | None) -> Iterator[LazyScore]:
        if previous is not None and isinstance(previous.state, _State) and previous.state.links:
            own = previous.subset
            score = Score(own, previous.parameters, partial(_expand, previous.state.links), own.usable, {}, True)
            yield LazyScore(
                lambda: score, detects=("object_shift", "angle", "object_rotation"), patterns=[Pattern.PER_SCAN]
            )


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


def _image_moves(motion: Motion, views: Views, frame: Frame, is_moved: np.ndarray) -> np.ndarray:
    """(6, views, points, 2) under each part of a pose."""
    moved = (_moved(views, frame, NUDGE * unit, is_moved) for unit in np.eye(6))
    return np.array([each.locate(motion.points) - views.locate(motion.points) for each in moved]) / NUDGE


def _is_free(unknowns: Unknowns, frame: Frame, is_moved: np.ndarray) -> np.ndarray:
    """Whether the unknowns can give these views each part of a pose, against the others."""
    motion = Motion.at(unknowns, unknowns.zeros())
    moves = _image_moves(motion, unknowns.nominal, frame, is_moved)
    gradients = np.array([motion.gradient(move) for move in moves])
    made = np.sum(gradients * imitation_solver(unknowns, motion, any_pose=True)(gradients.T).T, axis=1)
    return made > (1 - _MISSED) * np.sum(moves**2, axis=(1, 2, 3)) / moves.shape[2]


def _expand(links: list[_Link], unknowns: Unknowns, parameters: np.ndarray) -> Expansion:
    """A change of the unknowns moves each circle's volume by the pose whose image is most like its own."""
    motion = Motion.at(unknowns, parameters)
    views = unknowns.nominal.with_vectors(unknowns.posed(parameters))
    # Values for each view would make the Hessian dense, and the overlaps see only their mean.
    is_counted = ~unknowns.is_pose & ~unknowns.mask(
        *(np.r_[each.span] for each in unknowns.blocks if each.varies_in_scan)
    )

    def pose_of(frame: Frame, is_own: np.ndarray) -> np.ndarray:
        moves = _image_moves(motion, views, frame, is_own)
        products = np.tensordot(moves, moves, ((1, 2, 3), (1, 2, 3))) / moves.shape[2]
        return np.linalg.pinv(products, 1e-9) @ [motion.gradient(move) * is_counted for move in moves]

    gradients, hessian = np.zeros((REGIONS, unknowns.size)), sparse.csc_array((unknowns.size, unknowns.size))
    for link in links:
        own = link.found.expansion
        jacobian = sparse.csr_array(pose_of(link.found.frame, link.moving) - pose_of(link.found.frame, link.fixed))
        scatter = independent(np.ones(len(own.gradients))) @ (own.gradients - own.gradients.mean(axis=0))
        gradients += (scatter - scatter.mean(axis=0) - own.hessian @ link.unmade / REGIONS) @ jacobian
        hessian += jacobian.T @ own.hessian @ jacobian
    return Expansion(gradients, sparse.csc_array(hessian))
