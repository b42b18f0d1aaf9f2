"""How far a change of the unknowns moves the object's image, in detector pixels."""

from __future__ import annotations

import itertools

import numpy as np

from geograd.calibration.parameters.unknowns import Unknowns
from geograd.numerics.linear_algebra import factorize

_SAME_IMAGE = 2e-3  # pixels: far below any error that is measured
_CORNER = 0.18  # of the field of view: a cube's corners there are as far out as the points of a typical object
_NUDGE = 1e-3  # pixels, for central differences
_IMITATION_SLACK = 0.05  # lets the narrowest prior hold back a step by a four-hundredth
_LINEAR_STEP = 0.2  # pixels, below which a further linearization changes nothing


class Motion:
    """Measured on a few points that fill the field of view as an object would."""

    def __init__(self, unknowns: Unknowns, point: np.ndarray) -> None:
        tangents = unknowns.tangents(point)
        views = unknowns.nominal
        orbit = unknowns.orbit
        self._tangents = tangents
        self._pose = unknowns.pose_span
        sizes = orbit.pixel_size(views) * (views.cols, views.rows)
        width, height = sizes[::-1] if orbit.across_rows else sizes
        corners = _CORNER * np.array(list(itertools.product((-1, 1), repeat=3)))
        corners = width * corners + (height - width) * np.outer(corners @ orbit.axis, orbit.axis)
        points = orbit.pivots(views)[:, None] + corners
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

    def imitate(self, shifts: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, float]:
        """The likeliest step, under a prior of `width`, that makes (views, 2) shifts; and the share it misses."""
        force = self.pull(np.broadcast_to(shifts[:, None], self.places.shape))
        step = self.solve(np.where(np.isinf(width), 1e9, (_IMITATION_SLACK * np.min(width) / width) ** 2), force)
        wanted = float(np.sum(shifts**2))
        return step, float(step @ (self.metric @ step) - 2 * step @ force + wanted) / max(wanted, 1e-300)

    def pull(self, moves: np.ndarray) -> np.ndarray:
        """The force on the unknowns of wanting the points' `places` moved by this much."""
        return self._tangents.amounts.T @ np.einsum("vkpi,vpi->vk", self._shifts, moves).ravel() / moves.shape[1]

    def solve(self, stiffness: np.ndarray, force: np.ndarray) -> np.ndarray:
        return factorize(self.metric, stiffness)(force)


def least_motion(unknowns: Unknowns, point: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Of the unknowns that give the same image as `point`, to a thousandth of a pixel, those likeliest under the prior.

    No data fix the object's pose, and the prior's pull is too weak for the descent to be sure of following it.
    """
    stiffness = _SAME_IMAGE**2 * len(unknowns.nominal) / np.sum(np.isfinite(width)) / width**2
    target = None
    for _ in range(4):
        motion = Motion(unknowns, point)
        target = motion.places if target is None else target
        step = motion.solve(stiffness + 1e-6 * stiffness.max(), motion.pull(target - motion.places) - stiffness * point)
        point = point + step
        if np.abs(step).max() < _LINEAR_STEP:
            break
    return point
