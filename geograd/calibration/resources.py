"""What each rank works with."""

from __future__ import annotations

from dataclasses import dataclass

from geograd.backends import Backend


@dataclass(frozen=True, eq=False)
class Resources:
    backend: Backend
