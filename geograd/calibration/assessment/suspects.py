"""The faults that a scan may have, beyond the parameters that are free."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.geometry.misalignments import KINDS

# From few numbers to many. Those left out are near twins of these. A fault is one of:
#   "shared"   one value for all views;
#   "bending"  likewise, but it hardly does more than bend the object, so the least bias passes for much of it;
#   "drift"    a smooth curve over the views;
#   "jitter"   a value for each view that is independent of its neighbours';
#   "any"      any value for each view.
_FAULTS = (
    ("cor", "shared"),
    ("detector_roll", "shared"),
    ("axis_tilt", "shared"),
    ("detector_yaw", "bending"),
    ("source_detector_distance", "bending"),
    ("angle", "drift"),
    ("detector_shift", "drift"),
    ("detector_shift", "any"),
    ("detector_shift", "jitter"),
    ("angle", "any"),
    ("angle", "jitter"),
    ("object_rotation", "jitter"),
)
_COVERED_BY = {"cor": "detector_shift", "angle": "object_rotation"}
_DRIFT_PIECES = 6  # of a drift's spline


@dataclass(frozen=True, eq=False)
class Suspect:
    name: str
    request: Request  # with it freed
    pattern: str

    def __str__(self) -> str:
        return f"{self.name} ({self.pattern})"

    @cached_property
    def unknowns(self) -> Unknowns:
        return self.request.unknowns()


def suspects_of(request: Request, planar: bool, names: Collection[str]) -> list[Suspect]:
    """Those of these `names` that the geometry can have."""
    suspects = []
    for name, pattern in _FAULTS:
        kind = KINDS[name]
        is_free = name in request.names and (pattern == "drift" or name not in request.smooth)
        is_possible = (request.views.cone or not kind.needs_source) and (kind.in_plane or not planar)
        if name in names and is_possible and not is_free and _COVERED_BY.get(name) not in request.names:
            smooth = len(request.views) / _DRIFT_PIECES if pattern == "drift" else None
            suspects.append(Suspect(name, request.freeing(name, smooth), pattern))
    return suspects


def with_all_freed(request: Request, suspects: list[Suspect]) -> Unknowns:
    """Unknowns that can express each of the suspects."""
    for suspect in suspects:
        request = request.freeing(suspect.name)
    return request.unknowns()
