"""Doing no harm: a parameter goes back to its start unless the data support its change."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from geograd.calibration.estimate import NEGLIGIBLE
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.numerics.linear_algebra import rms

# In a value's own standard errors. With many values, zero is nearer the truth than they are up to √2.
_SUPPORTED = {False: 2.0, True: 1.2}  # for a shared and for a per-view component
_MIMICKED = 0.1  # of a change's own motion: if the others can make up all but this, it is a twin, and stays


@dataclass(frozen=True, eq=False)
class Outcome:
    parameters: np.ndarray
    errors: np.ndarray
    unchanged: tuple[str, ...]  # the components that are at their start


def undo_unsupported(
    unknowns: Unknowns,
    parameters: np.ndarray,
    errors: np.ndarray,
    deviations: np.ndarray,
    undetermined: Collection[str],
) -> Outcome:
    """`errors` come from the `deviations`. A value's error grows by the change that is undone."""
    errors = errors.copy()
    motion = Motion.at(unknowns, parameters)
    held = np.zeros(unknowns.size, bool)
    is_per_view = unknowns.is_per_view
    unchanged = []
    for label, members, per_view in unknowns.components()[: len(unknowns.groups)]:
        is_small = rms(parameters[members]) <= _SUPPORTED[per_view] * rms(errors[members])
        if not (is_small or label in undetermined):
            continue
        own = unknowns.mask(members)
        # The others make up what they can, but one per-view set never stands in for another.
        is_movable = ~(held | own | (is_per_view & per_view))
        step = -motion.made_up(parameters * own, is_movable)
        # A value can be vague where its effect is not: a shift is hardly seen along the beam, but well across it.
        # So the image must not move by much more than this component's share of the image's error.
        products = motion.products(np.vstack([deviations, motion.made_up(deviations * own, is_movable)]))
        share = np.sqrt(max(np.trace(products, len(deviations)), 0))
        is_harmless = label in undetermined or motion.rms(step) <= max(_SUPPORTED[per_view] * share, NEGLIGIBLE)
        if is_harmless and motion.rms(step) >= _MIMICKED * motion.rms(parameters * own):
            errors[members] = np.hypot(errors[members], parameters[members] * (not is_small or not per_view))
            parameters = parameters + step
            held |= own
            unchanged.append(label)
    return Outcome(parameters, errors, tuple(unchanged))
