"""The faults that a scan may have, beyond the parameters that are free."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.calibration.systematic import Systematic
from geograd.geometry.misalignments import KINDS, Pattern

_DRIFT_PIECES = 6  # of a drift's spline


@dataclass(frozen=True, eq=False)
class Suspect:
    name: str
    pattern: Pattern
    request: Request  # with it freed
    unknowns: Unknowns  # likewise

    def __str__(self) -> str:
        return f"{self.name} ({self.pattern.name.lower()})"

    @cached_property
    def is_own(self) -> np.ndarray:
        """Of its unknowns, those that it frees."""
        return self.unknowns.mask(*(np.r_[block.span] for block in self.unknowns.blocks if block.name == self.name))

    @property
    def complexity(self) -> tuple[int, int]:
        """For sorting, from few numbers to many."""
        return self.pattern.value, list(KINDS).index(self.name)

    def part_of(self, systematic: Systematic) -> float:
        """The systematic error that can pass for it."""
        trend = systematic.angles if KINDS[self.name].is_angle else systematic.drift
        return {
            Pattern.SHARED: systematic.shared,
            Pattern.BENDING: math.inf,
            Pattern.PER_SCAN: max(trend, systematic.shared),
            Pattern.DRIFT: trend,
            Pattern.ANY: math.hypot(trend, systematic.jitter),
            Pattern.JITTER: systematic.jitter,
        }[self.pattern]


def suspects_of(request: Request, planar: bool, names: Collection[str]) -> list[Suspect]:
    """Those of these `names` that the geometry can have."""

    @cache
    def freeing(name: str, is_drift: bool, per_scan: bool) -> tuple[Request, Unknowns]:
        knots = len(request.views) / request.groups.count / _DRIFT_PIECES
        wider = request.freeing(name, knots if is_drift else None, per_scan)
        return wider, wider.unknowns()

    suspects = []
    for pattern, name in itertools.product(Pattern, names):
        kind = KINDS[name]
        is_free = any(_covers(request, free, name, pattern) for free in filter(request.frees_all_of, request.names))
        is_possible = (request.views.cone or not kind.needs_source) and (kind.in_plane or not planar)
        # A component that is held is tested at any values, since the free ones may not be made smoother.
        is_possible = is_possible and not (pattern is Pattern.DRIFT and name in request.names)
        if pattern is Pattern.PER_SCAN:
            is_possible = is_possible and request.groups.count > 1 and not _varies(request, name)
        if pattern in kind.faults and is_possible and not is_free:
            suspects.append(
                Suspect(name, pattern, *freeing(name, pattern is Pattern.DRIFT, pattern is Pattern.PER_SCAN))
            )
    return suspects


def _varies(request: Request, name: str) -> bool:
    """Whether it is free to change within a scan."""
    return name in request.names and KINDS[name].per_view and name not in request.groups.by_name


def _covers(request: Request, free: str, name: str, pattern: Pattern) -> bool:
    """Whether a `free` parameter can have every effect of that fault."""
    if _varies(request, free):
        is_rough = pattern in (Pattern.ANY, Pattern.JITTER)
        return (free == name or name in KINDS[free].covers) and not (is_rough and free in request.smooth)
    most = Pattern.PER_SCAN if free in request.groups.by_name else Pattern.BENDING
    return free == name and pattern.value <= most.value


def with_all_freed(request: Request, suspects: list[Suspect]) -> Unknowns:
    """Unknowns that can express each of the suspects."""
    for suspect in suspects:  # the simplest is first
        request = request.freeing(suspect.name, per_scan=suspect.pattern is Pattern.PER_SCAN)
    return request.unknowns()
