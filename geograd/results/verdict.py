"""How a result's sharpness compares with that of the start and of a decoy."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    """Shares are of the result's sharpness, and leads are the result's, in standard errors."""

    start_share: float
    start_lead: float
    decoy_share: float
    decoy_lead: float

    def __str__(self) -> str:
        start = f"the start has {self.start_share:.0%} of it (lead {self.start_lead:.1f} sigma)"
        return f"Sharpness: {start}, a decoy {self.decoy_share:.0%} (lead {self.decoy_lead:.1f} sigma)"
