"""Finding the angles of the few views that a descent has left in a false minimum.

Once most views are in place, the volume is good enough to try every angle for the rest.
"""

from __future__ import annotations

import numpy as np

from geograd.arrays import to_host
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.problem import JointProblem, Prior, geometry_solver
from geograd.calibration.parameters.unknowns import Unknowns

_SUSPECT = 3.0  # times the median misfit
_MOST_SUSPECTS = 0.25  # of the views; with more, the volume is no guide
_TRIED = np.linspace(-4, 4, 13)  # times the angles' spread
_STEPS = 2  # of Gauss-Newton, in which a view's shifts follow its angle
_BETTER = 0.7  # of the misfit


def search_angles(
    unknowns: Unknowns, problem: JointProblem[Level], parameters: np.ndarray, factor: float
) -> np.ndarray:
    """`parameters`, with the views that fit worst moved to other angles where those fit clearly better."""
    count = len(unknowns.nominal)
    separate = [each for each in unknowns.blocks if each.per_view and each.span.stop - each.span.start == count]
    angles = [each.span for each in separate if each.is_about_axis]
    # Errors of under a level's pixel are within the descent's own reach.
    if not angles or _TRIED[-1] * parameters[angles[0]].std() < factor:
        return parameters
    chosen = problem.measurement.sampling.chosen
    owners = np.full(unknowns.size, -1)  # the view that each unknown moves alone
    for block in separate:
        owners[block.span] = np.arange(count)

    def misfits(trial: np.ndarray) -> np.ndarray:
        level = problem.measurement.about(unknowns.tangents(trial))
        residual = level.project(problem.volume, unknowns.zeros()) - level.data
        energy = to_host((residual * level.weighting.within_views(residual)).sum(axis=(1, 2)))
        return energy / level.weighting.trust.views**2

    least = misfits(parameters)
    suspects = least > _SUSPECT * np.median(least)
    if not 0 < suspects.mean() <= _MOST_SUSPECTS:
        return parameters
    is_free = np.isin(owners, chosen[suspects])
    held = Prior(unknowns.zeros(), np.where(is_free, 1e9, 1e-9), noise=1.0)
    least *= _BETTER
    best = parameters
    for angle in np.median(parameters[angles[0]]) + _TRIED * parameters[angles[0]].std():
        trial = parameters.copy()
        trial[angles[0]][chosen[suspects]] = angle
        for _ in range(_STEPS):
            level = problem.measurement.about(unknowns.tangents(trial))
            values, jacobian = level.linearize(problem.volume, unknowns.zeros())
            gradient = jacobian.transpose_times(level.weighting.within_views(values - level.data))
            trial -= is_free * np.clip(geometry_solver(held, jacobian.hessian())(gradient), -factor, factor)
        found = misfits(trial)
        improved = suspects & (found < least)
        best = np.where(np.isin(owners, chosen[improved]), trial, best)
        least = np.where(improved, found, least)
    return best
