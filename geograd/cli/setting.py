"""The scan and the geometry that `reconstruct` and `align` work with, from a calibration, the flags, or both."""

from __future__ import annotations

import argparse
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from geograd.cli import flags
from geograd.cli.provenance import checksums_of, is_other_scan, saved_overrides
from geograd.files.corrections.inspection import blank_views
from geograd.files.corrections.rings import fixed_pattern
from geograd.files.corrections.selection import Selection
from geograd.files.joining import Scans
from geograd.files.nominal import Overrides, require_on_detector
from geograd.files.stored import warn
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.axis import with_axis_at
from geograd.geometry.transfer import distortion, transferred
from geograd.progress import Progress
from geograd.results.record import ScanRecord
from geograd.results.storage import read_document, read_record

_SOURCES_OF_ANGLES = ("arc", "angles", "vectors", "matrices")
_NOTICEABLE = 0.1  # pixels


@dataclass(frozen=True, eq=False)
class Setting:
    scan: Scans
    views: Views
    grid: Grid
    metres: float | None
    left_out: tuple[int, ...] = ()
    scans: np.ndarray | None = None  # the number of each view's, if there are several
    description: str = ""  # of a geometry that no calibration has corrected

    @classmethod
    def of(cls, options: argparse.Namespace) -> Setting:
        flags.take_calibration(options)
        path, given = options.calibration, flags.overrides(options)
        if path is None:
            scan = Scans(options.scan, flags.reading(options), options.join)
            nominal = scan.geometry(given)
            return cls(
                scan, nominal.views, nominal.grid, nominal.metres, (), _several(scan.numbers), nominal.description
            )
        record, document = read_record(path), read_document(path)
        reading = flags.reading(options, flags.saved_reading(path))
        join = options.join or bool(document.get("joined"))
        try:
            scan = Scans(options.scan, reading, join)
        except ValueError:
            if reading.exclude != options.exclude:  # the saved views may be missing because this is the wrong scan
                _require_shape(path, document, record, Scans(options.scan, replace(reading, exclude=None), join))
            raise
        _require_shape(path, document, record, scan)
        if is_other_scan(document, scan):
            _require_order(path, document, scan)
            _warn_of_other_scan(path, record, scan, options)
        if not record.reliable:
            warn(f"{path} is not reliable; see its warnings")
        setting = cls(scan, record.views, record.grid, record.metres, record.left_out, record.scans)
        if replace(given, center=None) != Overrides():
            setting = _described_anew(setting, path, record, given)
        if given.center is not None:
            if record.scans is not None:
                raise ValueError(f"--center would move one axis, but {path} is of several scans, each with its own")
            across_rows = Orbit.of(record.nominal).across_rows
            require_on_detector(given.center, record.views, across_rows)
            setting = replace(setting, views=with_axis_at(setting.views, given.center, across_rows))
        return setting

    def select(self, options: argparse.Namespace, is_speaker: bool) -> Selection:
        """The views that can be used, with the flags' binning and without rings."""
        scan = self.scan
        # A calibration sees only the views that it needs, so the others are screened here.
        is_kept = ~(scan.excluded | np.isin(np.arange(len(self.views)), self.left_out))
        for number, part in enumerate(scan.parts):
            own = scan.numbers == number
            is_kept[own] &= ~blank_views(part.raw, Orbit.of(self.views[own]).azimuth)
        if not is_kept.any():
            raise ValueError(f"{scan.name} has no view left to use: all are blank, excluded or rejected")
        if is_speaker and not is_kept.all():
            print(f"Left out  {np.count_nonzero(~is_kept)} views, which were excluded, are blank or were rejected")
        pattern = None
        if options.rings:
            with Progress("Measuring the rings", options.progress and is_speaker) as bar:
                pattern = fixed_pattern(Selection(scan, self.views, is_kept), bar.part(0, 1))
        return Selection(scan, self.views, is_kept, options.bin, pattern)


def _several(numbers: np.ndarray) -> np.ndarray | None:
    return numbers if numbers.any() else None


def _require_shape(path: Path, document: dict[str, Any], record: ScanRecord, scan: Scans) -> None:
    if scan.shape != record.views.shape:
        joined = document.get("joined")
        raise ValueError(
            f"{scan.name} has {scan.shape} views, rows and columns, but {path} is for {record.views.shape}"
            + (f", joined from {len(joined)} scans" if isinstance(joined, list) else "")
        )


def _require_order(path: Path, document: dict[str, Any], scan: Scans) -> None:
    """The same scans in another order pass for another sample's, and would each get another's geometry."""
    saved = document.get("scan")
    then = saved.get("parts") if isinstance(saved, dict) else None
    if isinstance(then, list) and sorted(map(str, then)) == sorted(checksums_of(scan) or ()):
        raise ValueError(f"{path} joins these scans in another order: {', '.join(document.get('joined') or ())}")


def _warn_of_other_scan(path: Path, record: ScanRecord, scan: Scans, options: argparse.Namespace) -> None:
    warn(f"{path} was made for another scan, {record.name}, and nothing has checked it against {scan.name}")
    for name, what in (("flat", "flat field"), ("dark", "dark field"), ("air", "level of air")):
        if getattr(options, name) is None and (value := getattr(scan.reading, name)) is not None:
            warn(f"the {what} is that other scan's, {value}; give this one's with --{name}")


def _described_anew(setting: Setting, path: Path, record: ScanRecord, given: Overrides) -> Setting:
    """The flags that were given take the place of those that the calibration had."""
    saved = saved_overrides(path)
    changed = {each.name: value for each in fields(given) if (value := getattr(given, each.name)) is not each.default}
    changed.pop("center", None)
    if changed.keys() & _SOURCES_OF_ANGLES:
        changed = {"endpoint": False} | dict.fromkeys(_SOURCES_OF_ANGLES) | changed
    nominal = setting.scan.geometry(replace(saved or Overrides(), **changed))
    if record.nominal.cone and not nominal.views.cone and saved is None and given.beam is None:
        raise ValueError(f"{path} does not record the flags of its cone beam; give --sod, --sdd and --pitch again")
    if (pixels := distortion(record.nominal, nominal.views)) > _NOTICEABLE:
        warn(
            f"these flags move the image by {pixels:.1f} pixels from the geometry that {path} corrects, "
            "so it may no longer hold"
        )
    views = transferred(record.views, record.nominal, nominal.views)
    return replace(setting, views=views, grid=nominal.grid, metres=nominal.metres)
