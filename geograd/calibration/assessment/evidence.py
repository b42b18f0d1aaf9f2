"""What the checks have measured about a solution."""

from __future__ import annotations

from dataclasses import dataclass

from geograd.calibration.assessment.unfreed import Fault
from geograd.numerics.effect import Effect
from geograd.results.notices import Notice


@dataclass(frozen=True, eq=False)
class Evidence:
    """With a known volume, only the bad views are sought."""

    bad_views: tuple[int, ...] = ()
    contrast: Effect | None = None  # the share of autofocus's sharpness that the control geometry loses
    input_error: Notice | None = None  # an input that was misread, or shows no object; it explains all else
    fault: Fault | None = None
