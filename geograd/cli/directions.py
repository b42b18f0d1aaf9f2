"""Calibrating again the other way round, since headers do not say for certain which way a scanner turns or climbs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from geograd.files.joining import Scans
from geograd.files.nominal import Overrides
from geograd.geometry import Grid
from geograd.results.record import ScanRecord

_UNPLACED = {"too-little-overlap", "no-object", "not-in-focus"}  # what a stack that is upside down may draw


class Attempt(NamedTuple):
    given: Overrides
    record: ScanRecord
    whole: Grid  # the scan's, of which the record's own may be a part

    @property
    def codes(self) -> set[str]:
        return {warning.code for warning in self.record.warnings}


def the_right_way_round(
    attempt: Attempt, scan: Scans, calibrate: Callable[[Overrides], Attempt], say: Callable[[str], object]
) -> Attempt:
    """A direction is reversed only if it came from a header, and the user has not reversed it already."""
    given, instrument = attempt.given, scan.first.stored.instrument
    if given.whole:
        return attempt
    is_stacked = scan.has_own_heights and given.heights is None
    if "reversed-rotation" in attempt.codes and instrument.sod is not None and not given.reverse:
        say(f"the data show that {scan.name} turns the other way; starting again with --reverse")
        attempt = calibrate(replace(given, reverse=True))
    elif "reversed-feed" in attempt.codes and (instrument.climb is not None or is_stacked) and not given.reverse_feed:
        say(f"the data show that {scan.name} climbs the other way; starting again with --reverse-feed")
        attempt = calibrate(replace(given, reverse_feed=True))
    if is_stacked and not attempt.given.reverse_feed and attempt.codes & _UNPLACED:
        say(f"the parts of {scan.name} do not meet; trying them the other way up, as with --reverse-feed")
        other = calibrate(replace(attempt.given, reverse_feed=True))
        return attempt if other.codes & _UNPLACED else other
    return attempt
