"""Weighing the estimates against one another.

Estimators that rest on different assumptions fail in different ways, so their agreement is the verdict, and
their distance is the bias in the error bar.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geograd.calibration.estimate import Estimate, Estimator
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
        parts = {
            each: best.split(np.vstack([each.parameters - best.parameters, each.deviations]))
            for each in (best, *others)
        }
        agreeing = [each for each in parts if agree(best, each)]
        # Trend and jitter are weighed apart: a volume can take up a wrong trend, and still place each view well.
        shares = [_weigh({each: both[part] for each, both in parts.items()}, agreeing) for part in range(2)]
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


def _weigh(parts: dict[Estimate, np.ndarray], agreeing: list[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """The mean step weighted by precision, and its deviations. A part's first row is a step, the rest deviations."""
    steps, rows = ({each: part[index] for each, part in parts.items()} for index in (0, slice(1, None)))
    weights = {each: max(each.motion.rms(rows[each]), 1e-9) ** -2 for each in rows}
    leader = max(agreeing, key=lambda each: weights[each])
    # Those that disagree draw only the error bar.
    draws = {each: (steps[each] - steps[leader]) * weights[each] / sum(weights.values()) for each in rows}
    return steps[leader] + sum(draws[each] for each in agreeing), np.vstack([rows[leader], *draws.values()])


def agree(one: Estimate, other: Estimate) -> bool:
    """Whether two are as close as their errors allow."""
    return one.distance(other.parameters) < max(SIGNIFICANT * np.hypot(one.error, other.error), NEGLIGIBLE)


def confirms(one: Estimate, other: Estimate) -> bool:
    return one.assumption != other.assumption and _vouches(one, other)


def _vouches(one: Estimate, other: Estimate) -> bool:
    """Whether they agree, and are precise enough for that to mean something."""
    doubt = max(one.distance(other.parameters), np.hypot(one.error, other.error))
    return agree(one, other) and doubt < TOLERANCE * one.sample.radiographs.images.binning
