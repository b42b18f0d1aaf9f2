"""Following the gradient of sharpness, in one band."""

from __future__ import annotations

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.setting import Setting
from geograd.calibration.focus.sharpness import Probe
from geograd.calibration.parameters.motion import Motion, width_from_spread
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry.misalignments import KINDS
from geograd.numerics.lbfgs import descend
from geograd.numerics.linear_algebra import Parts

_SETTLED = 0.05  # of the expected error, moved in an iteration
_LEAST_WIDTH = 0.7  # of a band's pixel
_MOST_WIDENINGS = 3
_WIDER = 1.25  # a ratio of widths that is worth another ascent,
_FELT = 30  # if the earlier one was below this many times the precision
_SHORT_ARC = 0.9 * np.pi
_RIDGE = 1e-3  # of an unknown's own motion, which bounds the steps of those that others can mimic


def refine(
    model: FocusModel, setting: Setting, point: np.ndarray, iterations: int, probe: Probe | None = None
) -> np.ndarray:
    """The sharpest point nearby, under a prior that widens as far as the views turn out to scatter.

    Under a wide one from the outset, a view could stray onto other grains, or to its neighbour's angle.
    """
    least = _LEAST_WIDTH * setting.probe.band.binning
    width = width_from_spread(model.unknowns, point, least)
    for _ in range(_MOST_WIDENINGS):
        point = _ascend(model, setting, point, iterations, probe or setting.probe, width)
        earlier, width = width, width_from_spread(model.unknowns, point, least)
        is_held = (width > _WIDER * earlier) & (earlier < _FELT * setting.precision)
        if not is_held.any():
            break
    return point


def _ascend(
    model: FocusModel, setting: Setting, point: np.ndarray, iterations: int, probe: Probe, width: np.ndarray
) -> np.ndarray:
    unknowns = model.unknowns
    tangents = unknowns.tangents(point)
    motion = Motion.at(unknowns, point)
    count = len(unknowns.nominal)

    slopes = probe.slopes(unknowns.nominal, tangents)
    # The loss is in units of the squared motion, summed over views, which the metric then preconditions.
    scale = count / setting.curvature
    stiffness = setting.precision**2 / width**2
    solve = motion.solver(stiffness + _RIDGE * motion.metric.diagonal() * (stiffness > 0) + 1e-9)

    stretches = _stretches(unknowns)

    def keeping_arc(step: np.ndarray) -> np.ndarray:
        return step - stretches.T @ (stretches @ step)

    def evaluate(free_step: Parts) -> tuple[float, Parts]:
        # The pose takes out of each step what only moves the object, or the best detail would be dragged to the cells.
        step = motion.holding_object(keeping_arc(free_step[0]))
        score, gradient = setting.measure.with_gradient(
            probe, probe.matrices(unknowns.nominal.with_vectors(tangents.moved(step)))
        )
        pull = tangents.amounts.T @ np.einsum("kvij,vij->vk", slopes, gradient).ravel()
        loss = 0.5 * stiffness @ (point + step) ** 2 - scale * score
        force = motion.holding_object_adjoint(stiffness * (point + step) - scale * pull)
        return loss, [keeping_arc(force)]

    def precondition(pull: Parts) -> Parts:
        return [2 * solve(pull[0])]  # the first step takes half of this, and the curvature is measured

    expected = setting.precision * min(np.sqrt(unknowns.pose_span.start / count), 1)
    steps = []
    for (step,), _ in descend(evaluate, precondition, [unknowns.zeros()], iterations):
        steps.append(motion.holding_object(keeping_arc(step)))
        if len(steps) > 2 and motion.rms(steps[-1] - steps[-2]) < _SETTLED * expected:
            break
    return point + steps[-1]


def _stretches(unknowns: Unknowns) -> np.ndarray:
    """Unit steps that change the length of an arc below a half turn. Views that close up always look more alike."""
    azimuth = unknowns.orbit.azimuth
    turns = [group for group in unknowns.groups if group.per_view and KINDS[group.name].is_angle]
    steps = np.zeros((len(turns) * bool(0 < np.ptp(azimuth) < _SHORT_ARC), unknowns.size))
    for step, group in zip(steps, turns, strict=False):
        step[group.span] = group.spread.T @ (azimuth - azimuth.mean())
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)
