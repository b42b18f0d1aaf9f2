"""How a result's sharpness compares with that of the start and of a control geometry."""

from __future__ import annotations

from dataclasses import dataclass

from geograd.numerics.effect import Effect

_NOTICEABLE = 0.01  # a share of the sharpness


@dataclass(frozen=True)
class Verdict:
    """Shares are of the result's sharpness, and leads are the result's, in standard errors."""

    start_share: float
    start_lead: float
    decoy_share: float  # the control geometry's
    decoy_lead: float

    @classmethod
    def of(cls, over_start: Effect, over_control: Effect) -> Verdict:
        """From the shares of the result's sharpness that each of the two lacks."""
        start, control = ((min(max(1 - gain.size, 0.0), 9.99), gain.z_score) for gain in (over_start, over_control))
        return cls(*map(float, start + control))

    def __str__(self) -> str:
        share = self.start_share
        if abs(share - 1) < _NOTICEABLE or abs(self.start_lead) < 2:
            return "Any gain in sharpness is too small, or too uncertain, to measure."
        if share > 1:
            change = f"{1 - 1 / share:.0%} less sharp than"
        elif share > 0.5:
            change = f"{1 / share - 1:.0%} sharper than"
        else:
            change = f"{1 / share:.1f} times as sharp as" if share > 0.1 else "over ten times as sharp as"
        return f"The slices are {change} with the starting geometry."
