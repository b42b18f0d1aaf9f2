"""The global search for the axis, which local steps cannot find from far away."""

from __future__ import annotations

import numpy as np

from geograd.calibration.opposite_rays import axis_shift
from geograd.calibration.solver import Solver

_RANGE = 0.32  # of the detector's width, to either side
_WIDTH = 16  # pixels of the level that is searched
_ITERATIONS = 10


def find_axis(solver: Solver) -> bool:
    """Move the solver's point near the axis's place, if its unknowns can; return whether the search hit its bound."""
    unknowns, width = solver.unknowns, solver.schedule.width
    views, orbit = unknowns.views(solver.point), unknowns.orbit
    turning = int(orbit.across_rows)
    per_pixel, missed = solver.motion.imitate(np.tile(np.eye(2)[turning], (len(views), 1)), solver.width)
    if missed > 0.1:
        return False
    shift = None if solver.known else axis_shift(solver.exposure.images, views, orbit)
    if shift is not None:
        solver.point = solver.point + shift * per_pixel
        return False

    # Otherwise, the axis under which a quick reconstruction explains the data best.
    factor = max(width / _WIDTH, 1)
    stage = solver.stage(factor, None, degree=1, every_view=False, margin=0.12 * width)
    centre = orbit.axis_pixel(views)
    reach = int(_RANGE * width / factor) + 1
    shifts = factor * np.arange(-reach, reach + 1)
    shifts = shifts[(np.abs(centre + shifts) < 0.45 * width) | (shifts == 0)]
    start, losses = stage.problem.volume, []
    for shift in shifts:
        stage.problem.volume = start
        losses.append(stage.problem.fit_volume(shift * per_pixel, _ITERATIONS))
    best = int(np.argmin(losses))
    solver.point = solver.point + shifts[best] * per_pixel
    return len(shifts) > 2 and best in (0, len(shifts) - 1)
