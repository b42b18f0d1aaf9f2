"""What each rank works with."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from geograd.backends import Backend
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.reading import Images, ViewReader


@dataclass(frozen=True, eq=False)
class Resources:
    backend: Backend
    views: slice  # this rank's run of the scan
    images: Images  # of those views, as they were kept
    reader: ViewReader  # for finer detail than that
    faults: PixelFaults
    cache: dict[Any, Any] = field(default_factory=dict)  # what stays on the rank between calls
