"""Doing no harm: a parameter goes back to its start unless the data support its change."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from geograd.calibration.assessment.prediction import prediction_lead
from geograd.calibration.joint.model import JointModel
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.sharpness_check import SharpnessCheck
from geograd.numerics.linear_algebra import rms

_LOG = logging.getLogger(__name__)
# In a value's own standard errors. With many values, zero is nearer the truth than they are up to √2.
_SIGNIFICANT = {False: 2.0, True: 1.2}  # for a shared and for a per-view component
_SUPPORTED = 2.0  # standard errors of an independent check
_PLAIN_TO_SEE = 0.4  # pixels of motion, which those checks would notice if it were real
_MIMICKED = 0.1  # of a change's own motion: if the others can make up all but this, it is a twin, and stays


@dataclass(frozen=True, eq=False)
class Estimate:
    point: np.ndarray
    errors: np.ndarray
    unchanged: tuple[str, ...] = ()  # the components that are at their start


def keep_supported(
    model: JointModel,
    check: SharpnessCheck,
    estimate: Estimate,
    open_labels: list[str],
    others: list[np.ndarray] | None,
) -> Estimate:
    """`open_labels` name the components that the data do not determine. An error grows by the change that is undone.

    `others` are the other methods' points, if the estimate is the joint fit's.
    """
    unknowns = model.unknowns
    point = estimate.point
    errors = estimate.errors.copy()
    motion = Motion.at(unknowns, point)
    held = np.zeros(unknowns.size, bool)
    is_per_view = unknowns.mask(*unknowns.per_view_sets())
    unchanged = []
    for label, members, per_view in unknowns.components()[: len(unknowns.groups)]:
        own = unknowns.mask(members)
        undone = -point * own
        # The others make up what they can, but one per-view set never stands in for another.
        step = motion.made_up(undone, ~(held | own | (is_per_view & per_view)))
        size = motion.rms(step)
        if size < _MIMICKED * motion.rms(undone):
            continue
        is_small = rms(point[members]) <= _SIGNIFICANT[per_view] * rms(errors[members])
        # The joint fit's own errors miss its bias, so a large change that it alone finds must show to a check.
        is_lone = others is not None and not any(
            rms((other - point)[members]) < rms(other[members]) for other in others
        )
        is_doubtful = is_small or label in open_labels or (is_lone and not per_view and size > _PLAIN_TO_SEE)
        if not is_doubtful or (size > 0 and check.lead_over(point + step) > _SUPPORTED):
            continue
        if not is_small and not per_view and _predicts_better(model, point, point + step):
            continue
        errors[members] = np.hypot(errors[members], point[members] * (not is_small or not per_view))
        point = point + step
        held |= own
        unchanged.append(label)
    return Estimate(point, errors, tuple(unchanged))


def _predicts_better(model: JointModel, point: np.ndarray, rival: np.ndarray) -> bool:
    lead = prediction_lead(model, point, rival)
    return lead is None or lead > _SUPPORTED / 2
