"""Weighing the estimates against one another.

Estimators that rest on different assumptions fail in different ways, so their agreement is the verdict, and
their distance is the bias in the error bar.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geograd.calibration.estimate import Estimate, Estimator
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.sample import Sample
from geograd.numerics.effect import SIGNIFICANT

TOLERANCE = 0.5  # pixels: a geometry that may be further off than this is not reliable
NEGLIGIBLE = 0.1  # pixels that nobody could see in a reconstruction


@dataclass(frozen=True, eq=False)
class Consensus:
    answer: Estimate  # the most precise one, drawn towards those that agree with it and widened by those that do not
    confirmed_by: tuple[str, ...]  # the methods that agree with it, and rest on other assumptions
    estimates: tuple[Estimate, ...]

    @classmethod
    def of(cls, estimates: Collection[Estimate]) -> Consensus:
        """An estimate is passed over if a sound one contradicts it, unless it is sound itself or has a witness."""
        counted = [
            each
            for each in estimates
            if each.is_sound
            or any(confirms(each, other) for other in estimates)
            or all(agree(each, other) for other in estimates if other.is_sound)
        ]
        best, *others = sorted(counted, key=lambda each: each.error)
        # Trend and jitter are weighed apart: a volume can take up a wrong trend, and still place each view well.
        ranked = best, *others
        steps = np.array([best.split(each.parameters - best.parameters) for each in ranked]).swapaxes(0, 1)
        deviations = zip(*(best.split(each.deviations) for each in ranked), strict=True)
        agreeing = np.array([agree(best, each) for each in ranked])
        is_sound = np.array([each.is_sound for each in ranked])
        shares = [_weigh(best.motion, *part, agreeing, is_sound) for part in zip(steps, deviations, strict=True)]
        parameters = best.parameters + sum(step for step, _ in shares)
        answer = replace(best, parameters=parameters, deviations=np.vstack([rows for _, rows in shares]))
        return cls(answer, tuple(other.method for other in others if confirms(best, other)), tuple(estimates))

    @cached_property
    def is_sound(self) -> bool:
        """Whether the data are seen to meet the assumption of an estimator that gives this geometry."""
        return self.answer.is_sound or any(each.is_sound and _vouches(each, self.answer) for each in self.estimates)

    def could_gain_from(self, estimator: Estimator, sample: Sample) -> bool:
        """In precision, or else from a witness. An estimator that is bound to lose is not run."""
        last = next((each for each in self.estimates if each.method == estimator.method), None)
        if last is not None and last.sample is sample:
            return False
        outlook = estimator.outlook(sample) if last is None else last.error * np.sqrt(last.sample.size / sample.size)
        return not self.is_sound or outlook < max(self.answer.error, 0 if self.confirmed_by else NEGLIGIBLE)


def _weigh(
    motion: Motion, steps: np.ndarray, deviations: Sequence[np.ndarray], agreeing: np.ndarray, is_sound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of one part of the estimates, weighted by precision, and its deviations."""
    errors = np.array([max(motion.rms(rows), 1e-9) for rows in deviations])
    leader = int(np.argmin(np.where(agreeing, errors, np.inf)))
    gaps = steps - steps[leader]
    is_close = [_is_close(motion.rms(gap), errors[leader], error) for gap, error in zip(gaps, errors, strict=True)]
    # One that disagrees draws only the error bar; and not even that, if it is unsound and the leader is sound.
    weights = errors**-2 * (is_close | is_sound | ~is_sound[leader])
    draws = gaps * (weights / weights.sum())[:, None]
    return steps[leader] + (agreeing & is_close) @ draws, np.vstack([deviations[leader], draws])


def agree(one: Estimate, other: Estimate) -> bool:
    return _is_close(one.distance(other.parameters), one.error, other.error)


def _is_close(distance: float, *errors: float) -> bool:
    """Whether two are as close as their errors allow."""
    return distance < max(SIGNIFICANT * math.hypot(*errors), NEGLIGIBLE)


def confirms(one: Estimate, other: Estimate) -> bool:
    return one.assumption != other.assumption and _vouches(one, other)


def _vouches(one: Estimate, other: Estimate) -> bool:
    """Whether they agree, and are precise enough for that to mean something."""
    doubt = max(one.distance(other.parameters), np.hypot(one.error, other.error))
    return agree(one, other) and doubt < TOLERANCE * one.sample.radiographs.images.binning
