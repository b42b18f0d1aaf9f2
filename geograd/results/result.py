"""The result of calibrating a scan, before an adapter gives it a toolbox's form."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from geograd.results.findings import Findings
from geograd.results.record import ScanRecord
from geograd.results.report import draw_report
from geograd.results.storage import write_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ScanResult(Findings):
    _record: ScanRecord

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the geometry, values and errors as JSON, for either adapter's `load`. The volume is not saved.

        Parameters
        ----------
        path : path-like
            The file, which is replaced whole or not at all.

        Raises
        ------
        OSError
            If its folder is missing or cannot be written to.
        """
        write_record(self._record, path)

    def figure(self) -> Figure:
        """Draw the summary, the slices before and after, and a close-up with the axis moved to either side.

        Returns
        -------
        matplotlib.figure.Figure
            Not known to pyplot, so keep it with its `savefig`. A loaded result has no slices.
        """
        return draw_report(self._record)

    def _headline(self) -> str:
        return self._record.headline()

    def _rows(self) -> list[tuple[str, str]]:
        return self._record.rows()
