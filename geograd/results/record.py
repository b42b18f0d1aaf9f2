"""All that is known of a calibrated scan, in geograd's own terms."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

import numpy as np

from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.axis import Axis
from geograd.geometry.misalignments import KINDS, Quantity
from geograd.geometry.orbit import unit
from geograd.numerics.linear_algebra import rms
from geograd.results.findings import Findings, components_of
from geograd.results.imaging import Imaging
from geograd.results.table import MOST_LISTED, Component, in_pixels

_SQUARE = 1e-3  # the relative difference of a pixel's sides below which one length stands for both


@dataclass(frozen=True, eq=False, repr=False)
class ScanRecord(Findings):
    views: Views
    nominal: Views
    grid: Grid
    imaging: Imaging | None  # absent from a record that was loaded, or is on an MPI rank other than 0
    left_out: tuple[int, ...] = field(default=(), kw_only=True)  # the views that the calibration rejected
    scans: np.ndarray | None = field(default=None, kw_only=True)  # the number of each view's, if there are several
    name: str = field(default="", kw_only=True)  # of the scan, if it came from a file
    metres: float | None = field(default=None, kw_only=True)  # in the unit of length, if that is known

    @property
    def used(self) -> np.ndarray:
        """The numbers of the views that were not left out."""
        return np.delete(np.arange(len(self.views)), list(self.left_out))

    @property
    def axis(self) -> Axis:
        """Of the first scan, if there are several."""
        return self._axis_among(np.ones(len(self.views), bool) if self.scans is None else self.scans == 0)

    def _axis_among(self, is_own: np.ndarray) -> Axis:
        used = self.used[is_own[self.used]]
        return Axis.of(self.views[used if len(used) else is_own], Orbit.of(self.nominal).across_rows)

    def volume(self) -> np.ndarray:
        if self.imaging is None:
            raise ValueError(
                "this result has no volume, since it was loaded from a file or is not on MPI rank 0; use fdk instead"
            )
        return self.imaging.volume(self.views, self.grid)

    def components(self, name: str) -> list[Component]:
        if name not in KINDS:
            return components_of(self, name)
        kind = KINDS[name]
        labels = [kind.components[i] for i in kind.components_in(self.grid.ndim)]
        return components_of(self, name, labels, self._pixel(name))

    def has_value_per_view(self, name: str) -> bool:
        """Of a built-in parameter. A shared one does if it was given a value for each scan."""
        return np.ndim(self.values[name]) > (len(KINDS[name].components_in(self.grid.ndim)) > 1)

    def rows(self) -> list[tuple[str, str]]:
        """The table of the summary and the report."""
        scans = np.zeros(len(self.views), int) if self.scans is None else self.scans
        rows = []
        for name in self.values:
            parts = self.components(name)
            is_steady = name in KINDS and all(part.is_steady_in(scans) for part in parts)
            rows += [part.row_by_scan(scans) if is_steady else part.row() for part in parts]
        if any(kind.places_axis for name, kind in KINDS.items() if name in self.values):
            line = "row" if Orbit.of(self.nominal).across_rows else "column"
            columns = (self._axis_among(scans == number).column for number in np.unique(scans)[:MOST_LISTED])
            rows.append((f"axis at {line}", f"{', '.join(f'{each:.2f}' for each in columns)}  (from 0)"))
        return rows

    def _rows(self) -> list[tuple[str, str]]:
        return self.rows()

    def _headline(self) -> str:
        return self.headline()

    def headline(self) -> str:
        text = f"{super()._headline()} The image moved by {in_pixels(self._motion())}"
        error = self.remaining_error
        return f"{text}." if error is None else f"{text}, and the error that remains is about {in_pixels(error, 1)}."

    def _motion(self) -> float:
        """RMS over the views, and over the corners of a box round the axis that is half as large as the field."""
        views = self.nominal
        orbit = Orbit.of(views, self.grid.centre_in_space)
        width, height = orbit.pixel_size(views) * (views.cols - 1, views.rows - 1) / 4
        sides = [width * unit(views.u), height * unit(views.v), (height if orbit.across_rows else width) * views.normal]
        signs = np.array(list(itertools.product((-1, 1), repeat=3)))
        points = orbit.pivots(views)[:, None] + signs @ np.stack(sides, axis=1)
        distances = np.linalg.norm(self.views.locate(points) - views.locate(points), axis=2)
        return rms(distances[self.used])

    def _pixel(self, name: str) -> float | None:
        quantity = KINDS[name].quantity
        if quantity is Quantity.LENGTH_AT_AXIS:
            orbit = Orbit.of(self.nominal)
            return float(orbit.pixel_size(self.nominal)[int(orbit.across_rows)])
        width, height = np.median(self.nominal.pitch, axis=0)
        square = abs(height / width - 1) < _SQUARE
        return float(width) if square and quantity is Quantity.LENGTH_AT_DETECTOR else None
