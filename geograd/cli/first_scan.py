"""`--series`: scans of one object over time or energy, each put into the frame of the first."""

from __future__ import annotations

import argparse
from dataclasses import replace

from geograd.calibration import Calibrated, in_frame_of
from geograd.cli import flags
from geograd.cli.provenance import is_other_scan
from geograd.files.corrections.mask import Mask
from geograd.files.joining import Scans, require_same_images, require_same_instrument
from geograd.files.nominal import Nominal
from geograd.results.record import ScanRecord
from geograd.results.storage import read_document, read_record


class First:
    """The first scan of a series, which has been calibrated. `options` are its own."""

    def __init__(self, options: argparse.Namespace) -> None:
        document = options.out / "calibration.json"
        self._scans = Scans(options.scan, flags.reading(options))
        if not document.is_file() or is_other_scan(read_document(document), self._scans):
            raise ValueError(f"the series starts with {options.scan[0]}, which has not been calibrated")
        self._record = read_record(document)

    def require_like(self, scans: Scans, nominal: Nominal) -> None:
        require_same_images(self._scans.first, scans.first)
        own = replace(nominal, views=self._record.nominal, metres=self._record.metres)
        require_same_instrument((self._scans.name, own), (scans.name, nominal))

    def place(self, scans: Scans, record: ScanRecord, options: argparse.Namespace) -> ScanRecord:
        first, later = (
            Calibrated(each, own, None if options.mask is None else Mask.for_all(str(options.mask), each.parts))
            for each, own in ((self._scans, self._record), (scans, record))
        )
        return in_frame_of(first, later, options.effort, options.device)
