"""Following the gradient of sharpness, in one band."""

from __future__ import annotations

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.setting import Setting
from geograd.calibration.focus.sharpness import Probe
from geograd.calibration.parameters.motion import Motion
from geograd.numerics.lbfgs import descend

_SETTLED = 0.05  # of the expected error, moved in an iteration
_RIDGE = 1e-3  # of an unknown's own motion, which bounds the steps of those that others can mimic


def refine(
    model: FocusModel, setting: Setting, point: np.ndarray, iterations: int, probe: Probe | None = None
) -> np.ndarray:
    """The sharpest point nearby."""
    unknowns = model.unknowns
    probe = setting.probe if probe is None else probe
    tangents = unknowns.tangents(point)
    motion = Motion(unknowns, point)
    count = len(unknowns.nominal)

    slopes = probe.slopes(unknowns.nominal, tangents)
    # The loss is in units of the squared motion, summed over views, which the metric then preconditions.
    scale = count / setting.curvature
    stiffness = setting.precision**2 / unknowns.prior_width() ** 2
    solve = motion.solver(stiffness + _RIDGE * motion.metric.diagonal() * (stiffness > 0) + 1e-9)

    def evaluate(free_step: np.ndarray) -> tuple[float, np.ndarray]:
        # The pose takes out of each step what only moves the object, or the best detail would be dragged to the cells.
        step = motion.holding_object(free_step.astype(np.float64))
        score, gradient = setting.measure.with_gradient(
            probe, probe.matrices(unknowns.nominal.with_vectors(tangents.moved(step)))
        )
        pull = tangents.amounts.T @ np.einsum("kvij,vij->vk", slopes, gradient).ravel()
        loss = 0.5 * stiffness @ (point + step) ** 2 - scale * score
        return loss, motion.holding_object_adjoint(stiffness * (point + step) - scale * pull).astype(np.float32)

    def precondition(pull: np.ndarray) -> np.ndarray:
        return (2 * solve(pull)).astype(np.float32)  # the first step takes half of this, and the curvature is measured

    expected = setting.precision * min(np.sqrt(unknowns.pose_span.start / count), 1)
    steps = []
    for step, _ in descend(evaluate, precondition, np.zeros(unknowns.size, np.float32), iterations):
        steps.append(motion.holding_object(step.astype(np.float64)))
        if len(steps) > 2 and motion.rms(steps[-1] - steps[-2]) < _SETTLED * expected:
            break
    return point + steps[-1]
