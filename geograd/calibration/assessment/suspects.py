"""Which parameter that was not freed the data pull at, to first order.

Each region of the data pulls at a parameter. Noise pulls every way, so the products of different regions'
pulls add up to the square of what they agree on.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from geograd.arrays import like
from geograd.calibration.focus.sharpness import Probe
from geograd.calibration.joint.solver import JointFit
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.proposal import JOINT
from geograd.calibration.parameters.replicates import regions
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.sharpness_check import SharpnessCheck
from geograd.calibration.solution import Solution
from geograd.geometry.misalignments import KINDS
from geograd.numerics.linear_algebra import factorize

_LOG = logging.getLogger(__name__)
# From the usual and few to the rare and many. Those left out are near twins of these.
_SUSPECTS = (
    "cor",
    "detector_roll",
    "detector_yaw",
    "axis_tilt",
    "detector_pitch",
    "source_detector_distance",
    "detector_shift",
    "angle",
    "object_rotation",
)
# These only bend the object slightly, as does the fading at the detector's edges where there is little detail.
_SUBTLE = ("detector_yaw", "axis_tilt", "detector_pitch", "source_detector_distance")
_COVERED_BY = {"cor": "detector_shift", "angle": "object_rotation"}
_RICH = 10.0  # a contrast from which on they are tried
_CLEAR = {True: 4.0, False: 5.0}  # standard errors, with rich detail and without; agreement of all regions gives 10
_MUCH = {False: 0.3, True: 0.77}  # of the largest motion, for a shared suspect, which is underrated most, and per view
_COARSENESS = 0.05  # of a level's pixel: a smaller pull may be the grid's own error
_RIDGE = 1e-2  # of an unknown's own curvature; what the pose nearly mimics is not worth naming
_SIDE = 4  # regions along each side of the detector


@dataclass(frozen=True)
class Suspect:
    name: str
    motion: float  # pixels. The object follows a smooth error part of the way, so the true one is larger
    lead: float  # standard errors
    clear_above: float = np.inf  # the motion from which that lead leaves no doubt

    @property
    def is_clear(self) -> bool:
        return self.motion > self.clear_above


def find_suspects(solution: Solution) -> list[Suspect]:
    """By their pull on the sharpness, and on the joint fit's residual if that gave the result."""
    check = solution.check
    assert check is not None
    freed = solution.model.unknowns
    names = [
        name
        for name in _SUSPECTS
        if all(group.name not in (name, _COVERED_BY.get(name)) for group in freed.groups)
        and (freed.nominal.cone or not KINDS[name].needs_source)
        and (KINDS[name].in_plane or not freed.planar)
    ]
    plain = [name for name in names if name not in _SUBTLE]
    found = _by_sharpness(check, names if check.contrast > _RICH else plain)
    suspects = [suspect for suspect in found if suspect.is_clear or suspect.name in plain]
    if solution.choice.method == JOINT:
        suspects += _by_residual(solution.joint, plain)
    for suspect in suspects:
        _LOG.debug("unfreed %s: %.2f pixel, %.1f", suspect.name, suspect.motion, suspect.lead)
    return suspects


def likeliest(suspects: Sequence[Suspect]) -> Suspect | None:
    """The most usual one that explains much of the largest motion."""
    largest = max((suspect.motion for suspect in suspects), default=0)
    strong = [each for each in suspects if each.motion >= _MUCH[KINDS[each.name].per_view] * largest]
    return min(strong, key=lambda suspect: _SUSPECTS.index(suspect.name), default=None)


def _by_sharpness(check: SharpnessCheck, names: Sequence[str]) -> Iterator[Suspect]:
    setting = check.setting
    if np.isinf(setting.precision):
        return
    freed = check.model.unknowns
    probe = setting.probe
    region = regions(len(probe.cells))
    gradients = []
    for number in np.unique(region):
        part = Probe(probe.band, probe.cells[region == number], frame_of=probe)
        gradient = setting.measure.with_gradient(part, probe.matrices(check.views))[1]
        gradients.append(gradient * np.mean(region == number))

    for name in names:
        unknowns = Unknowns(check.views, freed.orbit, [name], None, {}, freed.planar, free_pose=True)
        tangents = unknowns.tangents(unknowns.zeros())
        motion = Motion.at(unknowns, unknowns.zeros())
        by_view = np.einsum("kvij,rvij->rvk", probe.slopes(check.views, tangents), gradients)
        pulls = np.array([motion.holding_object_adjoint(tangents.amounts.T @ pull.ravel()) for pull in by_view])
        is_own = np.isfinite(unknowns.prior_width())
        steps = motion.solver(_RIDGE * motion.metric.diagonal() * is_own + 1e-6)(pulls.T)
        size, lead = _agreement(pulls @ steps * len(check.views) / setting.curvature**2)
        yield Suspect(name, size, lead, 0 if lead > _CLEAR[check.contrast > _RICH] else np.inf)


def _by_residual(fit: JointFit, names: Sequence[str]) -> Iterator[Suspect]:
    freed = fit.layout.unknowns
    level = fit.problem.measurement
    views = freed.nominal.with_vectors(freed.posed(fit.point))
    weighted = level.weigh(fit.linearization.residual)
    rows, cols = (np.arange(count) * _SIDE // count for count in weighted.shape[1:])
    region = _SIDE * rows[:, None] + cols
    parts = [weighted * like((region == number).astype(np.float32), weighted) for number in np.unique(region)]
    is_whole = fit.layout.radiographs.is_whole_across(freed.orbit)
    for name in names:
        unknowns = Unknowns(views, freed.orbit, [name], None, {}, freed.planar, free_pose=False)
        zeros = unknowns.zeros()
        jacobian = level.about(unknowns.tangents(zeros)).linearize(fit.problem.volume, zeros)[1]
        curvature = jacobian.curvature()
        pulls = np.array([jacobian.pull(part) for part in parts])
        steps = factorize(curvature, np.full(unknowns.size, _RIDGE * curvature.diagonal().max() + 1e-30))(pulls.T)
        # A level for shared parameters leaves out views, whose own unknowns then stay at zero.
        count = len(level.sampling.chosen if KINDS[name].per_view else views)
        size, lead = _agreement(steps.T @ (Motion.at(unknowns, zeros).metric @ steps) / count)
        is_agreed = is_whole and lead > _CLEAR[False]
        yield Suspect(name, size, lead, _COARSENESS * fit.levels[-1].factor if is_agreed else np.inf)


def _agreement(products: np.ndarray) -> tuple[float, float]:
    """The size of what the regions share, and its lead in standard errors."""
    products = products - np.diag(np.diag(products))
    total = float(products.sum())
    return float(np.sqrt(max(total, 0))), float(total / (np.sqrt(2) * np.linalg.norm(products) + 1e-300))
