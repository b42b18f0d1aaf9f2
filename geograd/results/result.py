"""The result of calibrating a scan, before an adapter gives it a toolbox's form."""

from __future__ import annotations

import base64
import html
import io
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from geograd.geometry.axis import Axis
from geograd.results.findings import Findings
from geograd.results.record import ScanRecord
from geograd.results.report import draw_report, per_view_names
from geograd.results.storage import write_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ScanResult(Findings):
    _record: ScanRecord

    @property
    def axis(self) -> Axis:
        """The axis in the images: its `column` at the middle row, from 0, and its angle to the columns in `degrees`.

        The angle is positive if the column rises with the row. Both are medians over the views. If the object turns
        about a row of the images, rows and columns change places. Of several scans, it is the first one's.
        """
        return self._record.axis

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

    def _repr_html_(self) -> str:
        """For notebooks."""
        text = f"<pre>{html.escape(self.summary())}</pre>"
        if self._record.imaging is None and not per_view_names(self._record):
            return text
        picture = io.BytesIO()
        draw_report(self._record, with_text=False).savefig(picture, format="png")
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        return f'{text}<img alt="The report" style="max-width: 100%" src="{source}">'

    def _headline(self) -> str:
        return self._record.headline()

    def _rows(self) -> list[tuple[str, str]]:
        return self._record.rows()
