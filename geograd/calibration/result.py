"""The result of calibrating a scan, before an adapter gives it a toolbox's form."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from geograd.calibration.findings import Findings
from geograd.calibration.imaging import Imaging
from geograd.calibration.misalignments import KINDS
from geograd.geometry import Grid, Orbit, Views

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ScanResult(Findings):
    _views: Views
    _nominal: Views
    _grid: Grid
    _imaging: Imaging | None  # absent from a result that was loaded, or is on an MPI rank other than 0

    @classmethod
    def _extend(cls, result: ScanResult, **more: Any) -> Self:
        return cls(**{field.name: getattr(result, field.name) for field in fields(ScanResult)}, **more)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the geometry, values and errors as JSON, for either adapter's `load`. The volume is not saved."""
        from geograd.calibration.storage import write_result

        write_result(self, path)

    def figure(self) -> Figure:
        """A Matplotlib figure of the slices before and after, the values, the loss and the warnings."""
        from geograd.calibration.report import draw_report

        return draw_report(self)

    def _volume(self) -> np.ndarray:
        if self._imaging is None:
            raise ValueError(
                "this result has no volume, since it was loaded from a file or is not on MPI rank 0; use fdk instead"
            )
        return self._imaging.volume(self._views, self._grid)

    def _rows(self) -> list[tuple[str, str]]:
        rows = super()._rows()
        if {"cor", "detector_offset"} & set(self.values):
            orbit = Orbit.of(self._views)
            line, count = ("row", self._views.rows) if orbit.across_rows else ("column", self._views.cols)
            rows.append((f"axis at {line}", f"{orbit.axis_pixel(self._views) + (count - 1) / 2:.2f}  (from 0)"))
        return rows

    def _labels(self, name: str) -> list[str] | None:
        labels = super()._labels(name)
        return [labels[i] for i in KINDS[name].in_plane] if labels and self._grid.ndim == 2 else labels

    def _pixel(self, name: str) -> float | None:
        if name in ("cor", "object_shift"):
            orbit = Orbit.of(self._nominal)
            return float(orbit.pixel_size(self._nominal)[int(orbit.across_rows)])
        pitch = np.median(np.linalg.norm(self._nominal.vectors[:, 2:], axis=-1), axis=0)
        square = abs(pitch[1] / pitch[0] - 1) < 1e-3
        return float(pitch[0]) if square and name in ("detector_offset", "detector_shift", "source_shift") else None
