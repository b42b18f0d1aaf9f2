"""Doing no harm: a parameter goes back to its start unless the data support its change."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.consensus import Consensus
from geograd.calibration.estimate import NEGLIGIBLE, Estimate
from geograd.calibration.parameters.motion import Motion, least_motion, unseen_variance
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.protocol import Diagnostics, Fit
from geograd.calibration.subset import Subset
from geograd.numerics.linear_algebra import rms
from geograd.numerics.standard_errors import standard_errors

LEAST_ERROR = 0.005  # pixels that sampling and interpolation leave, alike in all regions
# In a value's own standard errors. With many values, zero is nearer the truth than they are up to √2.
_SUPPORTED = {False: 2.0, True: 1.2}  # for a shared and for a per-view component
_MIMICKED = 0.1  # of a change's own motion: if the others can make up all but this, it is a twin, and stays


@dataclass(frozen=True, eq=False)
class Outcome:
    parameters: np.ndarray
    errors: np.ndarray
    unchanged: tuple[str, ...]  # the components that are at their start
    unseen: tuple[str, ...] = ()  # those that no estimator could detect


def supported_changes(subset: Subset, consensus: Consensus) -> Outcome:
    unknowns = subset.usable_unknowns
    parameters, errors = values_and_errors(unknowns, consensus.answer)
    unseen = undetected(consensus.fits, lambda each: each.unseen)
    root = consensus.answer.covariance_root
    outcome = undo_unsupported(unknowns, parameters, errors, root, unseen if subset.known is None else ())
    # Noise in a volume poses as detail, which holds each view at its start. So a faint one counts only if it moved.
    unseen += [label for label in undetected(consensus.fits, lambda each: each.faint) if label in outcome.unchanged]
    errors = np.sqrt(outcome.errors**2 + unseen_variance(unknowns, parameters))
    return replace(outcome, errors=errors, unseen=tuple(unseen))


def values_and_errors(unknowns: Unknowns, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """In the pose of the object that changes the starting geometry least."""
    errors = standard_errors(estimate.covariance_root, unknowns.per_view_sets(), estimate.motion.metric)
    return least_motion(unknowns, estimate.parameters, unknowns.prior_width()), np.hypot(errors, LEAST_ERROR)


def undetected(fits: Collection[Fit], labels_of: Callable[[Diagnostics], tuple[str, ...]]) -> list[str]:
    """The components that one fit lists, unless another whose assumption holds does not."""
    listed = [label for fit in fits for label in labels_of(fit.diagnostics)]
    holding = [fit for fit in fits if fit.assumption_holds]
    return [label for label in listed if all(label in labels_of(fit.diagnostics) for fit in holding)]


def undo_unsupported(
    unknowns: Unknowns,
    parameters: np.ndarray,
    errors: np.ndarray,
    covariance_root: np.ndarray,
    undetermined: Collection[str],
) -> Outcome:
    """`errors` come from the `covariance_root`. A value's error grows by the change that is undone."""
    errors = errors.copy()
    motion = Motion.at(unknowns, parameters)
    held = np.zeros(unknowns.size, bool)
    is_per_view = unknowns.is_per_view
    has_data = ~is_per_view | (unknowns.from_views(np.ones(len(unknowns.nominal))) > 0)
    unchanged = []
    for label, members, per_view in unknowns.components()[: len(unknowns.blocks)]:
        measured = members[has_data[members]]
        is_small = rms(parameters[measured]) <= _SUPPORTED[per_view] * rms(errors[measured])
        if not (is_small or label in undetermined):
            continue
        own = unknowns.mask(members)
        # The others make up what they can, but one per-view set never stands in for another.
        is_movable = ~(held | own | (is_per_view & per_view))
        step = -motion.made_up(parameters * own, is_movable)
        # A value can be vague where its effect is not: a shift is hardly seen along the beam, but well across it.
        # So the image must not move by much more than this component's share of the image's error.
        products = motion.products(np.vstack([covariance_root, motion.made_up(covariance_root * own, is_movable)]))
        share = np.sqrt(max(np.trace(products, len(covariance_root)), 0))
        is_harmless = label in undetermined or motion.rms(step) <= max(_SUPPORTED[per_view] * share, NEGLIGIBLE)
        if is_harmless and motion.rms(step) >= _MIMICKED * motion.rms(parameters * own):
            errors[members] = np.hypot(errors[members], parameters[members])
            parameters = parameters + step
            held |= own
            unchanged.append(label)
    return Outcome(parameters, errors, tuple(unchanged))
