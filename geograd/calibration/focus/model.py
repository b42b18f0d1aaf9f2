"""The scan as bands of detail, each filtered when it is first wanted."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from geograd.calibration.focus.band import Band, Source
from geograd.calibration.focus.cells import POINTS, Cells
from geograd.calibration.focus.sharpness import Measure, Probe, is_skewed
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.resources import Resources
from geograd.distributed import Pool
from geograd.geometry import Views
from geograd.preprocessing.normalization import Radiographs

T = TypeVar("T")

_NARROWEST = 40  # pixels across the coarsest band; below that, the filter's edges are most of it
_UNBINNED_START = 200  # pixels across, below which starts are sought in the finest band too
_FEWEST_LINES = 6  # that binning leaves along the axis
_WINDOW_PIXELS = 48e6  # of a band that is finer than the kept images, over all views
_WINDOW_LINES = 32  # along the axis, that such a window keeps before it gives up width
_ROLL_STEP = np.radians(10)  # the ramp filter follows the axis's image to within half of this
# Points per pixel of a view, without and with per-view unknowns; the most of them; and the most times the
# views. Each view's own parameters need enough of the sample to outvote the rest; shared ones have all views.
_POINTS = {False: (4, 9e4, 4.5e7), True: (6, 6e5, 5e8)}
_LEAST_WORK = 6e6  # points times views, which takes a hundredth of a second
_FEWEST_CELLS = 32
_LEAST_SURVEY = 1000  # cells, so that a sample that fills a few hundredths of the view is not missed
_CANDIDATES = 12  # times the cells that are wanted
_NEIGHBOURS = 6  # surveyed cells whose scores predict a candidate's
_OCCUPIED = 0.25  # of the predicted score of the best cells


class FocusModel:
    """`binnings` lists the bands from coarse to fine, in the detector's own pixels."""

    def __init__(self, radiographs: Radiographs, unknowns: Unknowns, effort: float, pool: Pool[Resources]) -> None:
        self.unknowns = unknowns
        self.effort = effort
        self.usable = ~radiographs.bad_views
        self._images = radiographs.images
        self._pool = pool
        self._bands: dict[tuple[int, int], Band] = {}
        self._nominal_directions = unknowns.orbit.sideways_on_detector(unknowns.nominal)

        across = self._images.rows if unknowns.orbit.across_rows else self._images.cols
        self.kept_binning = round(across[1] - across[0]) if len(across) > 1 else 1
        doublings = max(int(np.log2(len(across) / _NARROWEST)), 0)
        self.binnings = [self.kept_binning * 2**power for power in range(doublings, -1, -1)]
        while self.binnings[-1] > 1:
            self.binnings.append(self.binnings[-1] // 2)

        # Enough to find a start in. Unbinned pixels cost the most, and on a wide detector add no reach.
        finest = max(self.kept_binning, 1 if len(across) < _UNBINNED_START else 2)
        self.coarse_binnings = [binning for binning in self.binnings if binning >= finest]

        per_pixel, most, most_work = _POINTS[bool(unknowns.per_view_sets())]
        count, rows, cols = unknowns.nominal.shape
        points = max(min(per_pixel * rows * cols, most, most_work / count), _LEAST_WORK / max(count, 64))
        self.cell_count = max(round(effort * points / POINTS), _FEWEST_CELLS)

    def views(self, point: np.ndarray) -> Views:
        """In the frame of the cells."""
        return self.unknowns.nominal.with_vectors(self.unknowns.posed(point))

    def band(self, binning: int, views: Views, around: np.ndarray | None = None) -> Band:
        """Filtered to suit `views`. One that is too large to keep is a window at the height of the point `around`."""
        directions = self.unknowns.orbit.sideways_on_detector(views)
        turn = np.angle(np.sum((directions @ (1, 1j) / (self._nominal_directions @ (1, 1j) + 1e-300)) ** 2)) / 2
        key = binning, round(turn / _ROLL_STEP)
        if key not in self._bands:
            source = self._source(binning, views, around)
            self._bands[key] = Band.filter(self._pool, key, source, binning, views, directions, self.usable)
        return self._bands[key]

    def cells(self, band: Band, views: Views, most: int) -> Cells:
        """A random sample of the field of view."""
        rng = np.random.default_rng(round(band.binning))
        return Cells.seen_by(band.detector(views), self.unknowns.orbit, self.unknowns.planar, most, rng)

    def probe_sample(self, band: Band, views: Views, most: int) -> Probe:
        """The cells where a survey finds the sample, in an order whose runs are compact regions."""
        cells = self.cells(band, views, _CANDIDATES * most)
        if len(cells) > _FEWEST_CELLS:
            survey = cells[: max(most, min(_LEAST_SURVEY, 3 * self.cell_count))]
            order = survey.order
            moments = Probe(band, survey[order]).moments(views)[:, np.argsort(order)]
            # A cell's own score is left out: choosing by it would favour the geometry of the survey.
            distances, nearest = KDTree(survey.centres).query(cells.centres, _NEIGHBOURS + 1)
            neighbours = np.where(distances[:, :1] > 0, nearest[:, :-1], nearest[:, 1:])

            def occupied(measure: Measure) -> np.ndarray:
                predicted = measure.scores(moments)[neighbours].mean(axis=1)
                return predicted >= min(_OCCUPIED * np.percentile(predicted, 98), np.sort(predicted)[-_FEWEST_CELLS])

            # The two sides of an outline cancel in f³, so that finds grains and pores alone, if there are any.
            skewed = [occupied(Measure.suited_to(moments, sign, tails=0)) for sign in (-1, 1)]
            chosen = max(skewed, key=lambda mask: abs(moments[1, mask[: len(survey)]].sum()))
            if not is_skewed(moments[:, chosen[: len(survey)]]):
                chosen = occupied(Measure.suited_to(moments))
            cells = cells[chosen][:most]
        return Probe(band, cells[cells.order])

    def _source(self, binning: int, views: Views, around: np.ndarray | None) -> Source:
        unknowns = self.unknowns
        orbit = unknowns.orbit

        def as_rows_and_columns(along: T, across: T) -> tuple[T, T]:
            return (across, along) if orbit.across_rows else (along, across)

        def binning_along(step: int, lines: int) -> int:
            return lines if unknowns.planar else max(min(step, lines // _FEWEST_LINES), 1)

        if binning >= self.kept_binning:
            step = binning // self.kept_binning
            lines = len(self._images.cols if orbit.across_rows else self._images.rows)
            return Source(as_rows_and_columns(binning_along(step, lines), step))

        width, height = unknowns.shape
        along = binning_along(binning, height)
        pixels = _WINDOW_PIXELS * max(self.effort, 1) ** (2 / 3) / len(views)
        kept_width = min(width, binning * max(int(pixels / min(_WINDOW_LINES, height / along)), _NARROWEST))
        kept_height = min(height, along * max(int(pixels * binning / kept_width), _FEWEST_LINES))
        pivots = orbit.pivots(views)
        if around is not None:
            pivots = pivots + (around - pivots.mean(axis=0)) @ orbit.axis * orbit.axis
        middle = np.median(views.locate(pivots[:, None])[:, 0], axis=0)
        across = int(orbit.across_rows)
        window = _window(middle[1 - across], kept_height, height), _window(middle[across], kept_width, width)
        return Source(as_rows_and_columns(along, binning), as_rows_and_columns(*window))


def _window(middle: float, length: int, count: int) -> slice:
    """`length` of `count` pixels, as nearly as possible about a place that is counted from their centre."""
    first = int(np.clip(middle + (count - length) / 2, 0, count - length))
    return slice(first, first + length)
