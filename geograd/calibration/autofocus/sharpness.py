"""The measure of sharpness.

A misaligned backprojection f is a sum of unrelated views, and so nearly normal. A focused one is not:
grains and pores skew it, and edges give it long tails. The measure is thus a mix of f³ and f⁴.

Each power is taken over distinct views only, as the elementary symmetric polynomial of the views'
values. No view then meets its own noise, which it could otherwise fit, and pure noise scores zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geograd.arrays import Array, like, namespace, to_host
from geograd.calibration.autofocus.band import POWERS, Band
from geograd.calibration.autofocus.rois import POINTS, Rois
from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.parameters.unknowns import NUDGE
from geograd.geometry import Orbit, Views

# How far the ROIs agree on the sign of the skew, where f³ starts to count and where it counts in full.
# An edge is bright on one side and dark on the other, and a fit could trade the one for the other.
_AGREEMENT = (0.3, 0.7)
_TAILS = 0.06  # the weight of f⁴. Where there is a skew, f³ alone has two thirds of its error
_STRETCH = 0.16  # radians by which the control geometry turns the first and last view,
_LEAST_BLUR = 12  # or more, to move the detector's edge by this many of the band's pixels


class Probe:
    """A band, seen at some ROIs. Lengths are rescaled, so that float32 holds them in any unit."""

    def __init__(self, band: Band, rois: Rois, share: float = 0) -> None:
        """`share` is that of the object which the ROIs fill."""
        self.share = share
        self.band = band
        self.rois = rois
        origin = rois.centres.mean(axis=0)
        unit = float(np.abs(rois.pattern).max())
        self.points = band.hold(Rois(rois.centres / unit, rois.pattern / unit).points(origin / unit))
        self._to_world = np.block([[unit * np.eye(3), origin[:, None]], [np.zeros(3), 1]])

    def matrices(self, views: Views) -> np.ndarray:
        return self.band.matrices(views) @ self._to_world

    def slopes(self, views: Views, tangents: Tangents) -> np.ndarray:
        """(k, views, 3, 4) derivatives of the matrices along the tangents of views with this detector."""

        def matrices_at(move: np.ndarray) -> np.ndarray:
            return self.matrices(views.with_vectors(tangents.vectors + move))

        moves = NUDGE * tangents.directions.swapaxes(0, 1)
        return (np.array([matrices_at(move) for move in moves]) - matrices_at(0 * moves[0])) / NUDGE

    def moments(self, views: Views) -> np.ndarray:
        """(3, ROIs) means of f², and of f³ and f⁴ over distinct views."""
        sums = self.band.power_sums(self.points, self.matrices(views))
        return np.array([_roi_means(power) for power in (sums[0] * sums[0], *_distinct_powers(sums)[1:])])


@dataclass(frozen=True)
class Measure:
    """Weights of f³ and f⁴ that give a typical ROI in focus a score of about one."""

    third: float
    fourth: float

    @classmethod
    def suited_to(cls, moments: np.ndarray, sign: int = 0, tails: float = _TAILS) -> Measure:
        """`sign` is that of the skew, if it is not to be read from the moments."""
        energy, third, fourth = moments
        deviation = np.sqrt(np.sum(energy**2) / max(np.sum(energy), 1e-300)) + 1e-30
        agreement = _agreement(third)
        skew = sign or np.sign(agreement) * np.interp(abs(agreement), _AGREEMENT, (0, 1))
        weights = np.array([skew / deviation**3, tails / deviation**4])
        typical = np.sqrt(np.mean((weights @ [third, fourth]) ** 2))
        return cls(*(weights / typical if typical > 0 else np.zeros(2)).tolist())

    def scores(self, moments: np.ndarray) -> np.ndarray:
        """Of each ROI. They grow ever more slowly, so that a ring that collapses to a point counts for little."""
        return np.arcsinh(self.third * moments[..., 1, :] + self.fourth * moments[..., 2, :])

    def with_gradient(self, probe: Probe, matrices: np.ndarray, groups: int = 1) -> tuple[float, np.ndarray]:
        """The ROIs' mean score, and the (views, groups, 3, 4) shares that runs of them have in its gradient."""
        score, cotangent = self.cotangent(probe.band.power_sums(probe.points, matrices))
        ends = (POINTS * (np.arange(1, groups + 1) * len(probe.rois) // groups)).tolist()
        return score, probe.band.gradient(probe.points, matrices, cotangent, ends) / cotangent.shape[1]

    def cotangent(self, sums: Array) -> tuple[float, Array]:
        """The ROIs' mean score, and its derivative in the power sums times the number of points."""
        second, third, fourth = _distinct_powers(sums)
        a, b = self.third, self.fourth
        raw = _roi_means(third * a + fourth * b)
        slopes = [  # in each power sum
            second * (3 * a) + third * (4 * b),
            sums[0] * (-3 * a) - second * (6 * b),
            sums[0] * (8 * b) + 2 * a,
            second * 0.0 + -6 * b,
        ]
        softening = like((1 / np.sqrt(1 + raw[:, None] ** 2)).astype(np.float32), sums)
        cotangent = (namespace(sums).stack(slopes).reshape(POWERS, -1, POINTS) * softening).reshape(POWERS, -1)
        return float(np.arcsinh(raw).mean()), cotangent


def is_skewed(moments: np.ndarray) -> bool:
    """Whether these ROIs clearly share the sign of their skew."""
    return abs(_agreement(moments[1])) > _AGREEMENT[1]


def control_geometry(views: Views, orbit: Orbit, band: Band) -> Views:
    """`views` with their angles stretched, which blurs true detail but neither rings nor a round outline."""
    radius = max(band.flat_cols, len(band.layout.rows)) / 2
    return views.rotated(np.outer(max(_STRETCH, _LEAST_BLUR / radius) * orbit.course, orbit.axis), orbit.point)


def _agreement(third: np.ndarray) -> float:
    return float(np.sum(third) / max(np.sum(np.abs(third)), 1e-300))


def _distinct_powers(sums: Array) -> tuple[Array, Array, Array]:
    """f², f³ and f⁴ without the terms in which a view occurs twice, by Newton's identities."""
    # Numbers stand on the right throughout, since CuPy compiles a kernel for each side.
    p1, p2, p3, p4 = (sums[power] for power in range(POWERS))
    second = p1 * p1 - p2
    third = p1 * (second - p2 * 2.0) + p3 * 2.0
    return second, third, p1 * (third + p3 * 6.0) - p2 * 3.0 * second - p4 * 6.0


def _roi_means(values: Array) -> np.ndarray:
    return to_host(values.reshape(-1, POINTS).mean(axis=1)).astype(np.float64)
