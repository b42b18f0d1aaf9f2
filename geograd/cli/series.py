"""`--series`: scans of one object over time or energy, each put into the frame of the first."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

from geograd.calibration import in_frame_of
from geograd.cli import flags
from geograd.files.joining import Scans, require_same_images, require_same_instrument
from geograd.files.nominal import Nominal
from geograd.results.record import ScanRecord
from geograd.results.storage import read_record


class First:
    """The first scan of a series, which has been calibrated. `options` are its own."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.document: Path = options.out / "calibration.json"
        if not self.document.is_file():
            raise ValueError(f"the series starts with {options.scan[0]}, which has not been calibrated")
        self._record = read_record(self.document)
        self._scans = Scans(options.scan, flags.reading(options))

    def require_like(self, scans: Scans, nominal: Nominal) -> None:
        require_same_images(self._scans.first, scans.first)
        own = replace(nominal, views=self._record.nominal, metres=self._record.metres)
        require_same_instrument((self._scans.name, own), (scans.name, nominal))

    def place(self, scans: Scans, record: ScanRecord, options: argparse.Namespace) -> ScanRecord:
        return in_frame_of((self._scans, self._record), (scans, record), options.effort, options.device)
