"""What the loop has found."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from geograd.calibration.consensus import Consensus
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.protocol import Fit
from geograd.calibration.request import Request
from geograd.calibration.subset import Subset
from geograd.calibration.unchanged import Outcome, supported_changes
from geograd.results.estimates import Stop


@dataclass(frozen=True, eq=False)
class Solution:
    request: Request
    unknowns: Unknowns  # of the whole scan
    subset: Subset  # the last one
    consensus: Consensus
    stop: Stop
    refined: Fit | None = None  # the fit that went on from the loop's answer
    slips: tuple[int, ...] = ()  # the first view after each step that was found in a drift

    @cached_property
    def outcome(self) -> Outcome:
        """The geometry that the user gets."""
        return supported_changes(self.subset, self.consensus)
