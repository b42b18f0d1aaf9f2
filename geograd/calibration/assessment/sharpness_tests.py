"""The sharpness of the geometry that is returned, against that of its rivals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geograd.calibration.autofocus.model import AutofocusModel
from geograd.calibration.autofocus.objective import Objective
from geograd.calibration.inference.effect import Effect
from geograd.calibration.loop import Solution
from geograd.calibration.parameters.motion import in_pose_of
from geograd.geometry.orbit import dot
from geograd.results.verdict import Verdict


def objective_at(solution: Solution, parameters: np.ndarray) -> Objective:
    """Autofocus's own band and ROIs, if it ended nearby on the last sample; otherwise the best coarse band."""
    sample = solution.sample
    last = solution.autofocus.objective
    if last is not None and last.model.sample.bands is sample.bands and last.is_near(parameters):
        if np.array_equal(parameters, last.parameters):
            return last
        return replace(last, parameters=in_pose_of(sample.unknowns, parameters, last.parameters))
    model = AutofocusModel(replace(sample, size=1))
    objectives = (Objective.near(model, binning, parameters) for binning in model.coarse_binnings[::-1])
    return min(objectives, key=lambda objective: objective.view_error)


def verdict_of(objective: Objective) -> Verdict:
    unknowns = objective.model.unknowns
    start = objective.gain_over(objective.model.views(in_pose_of(unknowns, unknowns.zeros(), objective.parameters)))
    figures = [(np.clip(1 - gain.size, 0, 9.99), gain.z_score) for gain in (start, objective.contrast)]
    return Verdict(*map(float, np.ravel(figures)))


def gain_over_reversal(objective: Objective) -> Effect:
    """A cone beam that turns the other way is, up to a mirror image of the object, one whose ends are swapped."""
    orbit = objective.model.unknowns.orbit
    views = objective.views
    forward = np.cross(orbit.axis, orbit.sideways)[:, None]
    depth = dot(views.vectors - views.is_position * orbit.point, forward)[..., None]
    return objective.gain_over(views.with_vectors(views.vectors - 2 * depth * forward))
