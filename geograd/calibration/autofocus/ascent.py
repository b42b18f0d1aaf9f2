"""Following the gradient of sharpness, in one band."""

from __future__ import annotations

import numpy as np

from geograd.calibration.autofocus.objective import Objective
from geograd.calibration.parameters.motion import FURTHEST_AXIS, Motion, width_from_spread
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.numerics.lbfgs import descend
from geograd.numerics.linear_algebra import Parts

_ITERATIONS = 25
_SETTLED = 0.15  # of the expected error, moved in an iteration
_LEAST_WIDTH = 0.7  # of a band's pixel
MOST_ROUNDS = 3  # of anything that is done again after a long move
_NOTICEABLE = 0.1  # of the expected error: a prior that holds the views back by less need not be widened


def prior_width(objective: Objective, parameters: np.ndarray) -> np.ndarray:
    return width_from_spread(objective.model.unknowns, parameters, _LEAST_WIDTH * objective.binning)


def ascend(objective: Objective) -> np.ndarray:
    """The sharpest geometry nearby, under a prior that widens as far as the views turn out to scatter.

    Under a wide one from the outset, a view could stray onto other grains, or to its neighbour's angle.
    """
    parameters = objective.parameters
    width = prior_width(objective, parameters)
    for _ in range(MOST_ROUNDS):
        parameters = _ascend(objective, parameters, width)
        earlier, width = width, prior_width(objective, parameters)
        if np.abs(parameters * (earlier**-2.0 - width**-2.0)).max() * objective.view_error < _NOTICEABLE:
            break
    return parameters


def _ascend(objective: Objective, parameters: np.ndarray, width: np.ndarray) -> np.ndarray:
    unknowns = objective.model.unknowns
    probe = objective.probe
    tangents = unknowns.tangents(parameters)
    motion = Motion.at(unknowns, parameters)
    count = len(unknowns.nominal)

    slopes = probe.slopes(unknowns.nominal, tangents)
    # The loss is in units of the squared motion, summed over views, which the metric then preconditions.
    scale = count / objective.curvature
    precision = objective.view_error**2 / width**2
    # The ridge bounds the steps of unknowns that others can mimic.
    solve = motion.solver(precision + 1e-3 * motion.metric.diagonal() * (precision > 0) + 1e-9)

    stretches = _stretches(unknowns)

    def keeping_arc(step: np.ndarray) -> np.ndarray:
        return step - stretches.T @ (stretches @ step)

    def evaluate(free_step: Parts) -> tuple[float, Parts]:
        # The pose takes out of each step what only moves the object, or the best detail would be dragged to the ROIs.
        step = motion.holding_object(keeping_arc(free_step[0]))
        matrices = probe.matrices(unknowns.nominal.with_vectors(tangents.moved(step)))
        score, by_matrix = objective.measure.with_gradient(probe, matrices)
        slope = tangents.amounts.T @ np.einsum("kvij,vij->vk", slopes, by_matrix[:, 0]).ravel()
        loss = 0.5 * precision @ (parameters + step) ** 2 - scale * score
        return loss, [keeping_arc(motion.holding_object_adjoint(precision * (parameters + step) - scale * slope))]

    def precondition(gradient: Parts) -> Parts:
        return [2 * solve(gradient[0])]  # the first step takes half of this, and the curvature is measured

    expected = objective.view_error * min(np.sqrt(unknowns.pose_span.start / count), 1)
    steps: list[np.ndarray] = []
    for (step,), _ in descend(evaluate, precondition, [unknowns.zeros()], _ITERATIONS):
        held = motion.holding_object(keeping_arc(step))
        # Sharpness has no maximum that way, as when it piles the parts of a stack on one another.
        if steps and not motion.rms(parameters + held - objective.parameters) < FURTHEST_AXIS * unknowns.shape[0]:
            break
        steps.append(held)
        if len(steps) > 2 and motion.rms(steps[-1] - steps[-2]) < _SETTLED * expected:
            break
    return parameters + steps[-1]


def _stretches(unknowns: Unknowns) -> np.ndarray:
    """Unit steps that change the length of an arc below a half turn. Views that close up always look more alike."""
    azimuth = unknowns.orbit.azimuth
    turns = [block for block in unknowns.blocks if block.per_view and block.kind.is_angle]
    steps = np.zeros((len(turns) if unknowns.orbit.is_limited else 0, unknowns.size))
    for step, block in zip(steps, turns, strict=False):
        step[block.span] = block.spread.T @ (azimuth - azimuth.mean())
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)
