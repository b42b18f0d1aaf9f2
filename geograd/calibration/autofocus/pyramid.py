"""The scan as bands of detail, each filtered when it is first wanted."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from geograd.calibration.autofocus.band import Band, Source
from geograd.calibration.autofocus.rois import Rois
from geograd.calibration.autofocus.sharpness import Measure, Probe, is_skewed
from geograd.calibration.subset import FEWEST_LINES, NARROWEST, Subset
from geograd.geometry import Views

_UNBINNED_START = 200  # pixels across, below which starts are sought in the finest band too
_WINDOW_PIXELS = 48e6  # of a band that is finer than the kept images, over all views
_WINDOW_LINES = 32  # along the axis, that such a window keeps before it gives up width
_TURNED = np.radians(5)  # the ramp filter follows the axis's image to within this
FIRST_ROIS = {False: 256, True: 640}  # without and with per-view unknowns, each of which has only its own view
_FEWEST_ROIS = 32
_LEAST_SURVEY = 512  # ROIs, so that a sample that fills a few hundredths of the view is not missed
_CANDIDATES = 12  # times the ROIs that are wanted
_NEIGHBOURS = 6  # surveyed ROIs whose scores predict a candidate's
_OCCUPIED = 0.25  # of the predicted score of the best ROIs


class AutofocusModel:
    """`binnings` lists the bands from coarse to fine, in the detector's own pixels."""

    def __init__(self, subset: Subset) -> None:
        self.subset = subset
        self.unknowns = unknowns = subset.unknowns
        self.usable = ~subset.radiographs.bad_views
        self._images = subset.radiographs.images

        across = self._images.rows if unknowns.orbit.across_rows else self._images.cols
        self.kept_binning = self._images.binning_across(unknowns.orbit)
        doublings = max(int(np.log2(len(across) / NARROWEST)), 0)
        self.binnings = [self.kept_binning * 2**power for power in range(doublings, -1, -1)]
        while self.binnings[-1] > 1:
            self.binnings.append(self.binnings[-1] // 2)

        # Enough to find a start in. Unbinned pixels cost the most, and on a wide detector add no reach.
        finest = max(self.kept_binning, 1 if len(across) < _UNBINNED_START else 2)
        self.coarse_binnings = [binning for binning in self.binnings if binning >= finest]

        is_per_view = bool(unknowns.per_view_sets())
        self.roi_count = round(FIRST_ROIS[is_per_view] * subset.size ** (0.75 if is_per_view else 0.5))

    def views(self, parameters: np.ndarray) -> Views:
        """In the frame of the ROIs."""
        return self.unknowns.nominal.with_vectors(self.unknowns.posed(parameters))

    def band(self, binning: int, views: Views, around: np.ndarray | None = None) -> Band:
        """Filtered to suit `views`. One that is too large to keep is a window at the height of the point `around`."""
        directions = self.unknowns.orbit.sideways_on_detector(views)
        bands: list[Band] = self.subset.own.cache.setdefault("bands", [])
        for band in bands:
            alike = np.median(np.abs(np.sum(band.directions * directions, axis=1))) > np.cos(_TURNED)
            if band.binning == binning and alike:
                return band
        bands.append(Band.filter(self.subset, self._source(binning, views, around), binning, views))
        return bands[-1]

    def rois(self, band: Band, views: Views, most: int) -> Rois:
        """A random sample of the field of view."""
        rng = np.random.default_rng(band.binning)
        return Rois.seen_by(band.detector(views), self.unknowns.orbit, self.unknowns.planar, most, rng)

    def survey(self, band: Band, views: Views, most: int) -> Probe:
        """The ROIs where a survey finds the sample, in an order whose runs are compact regions."""
        rois = self.rois(band, views, _CANDIDATES * most)
        if len(rois) > _FEWEST_ROIS:
            survey = rois[: max(most, _LEAST_SURVEY)]
            order = survey.order
            moments = Probe(band, survey[order]).moments(views)[:, np.argsort(order)]
            # A ROI's own score is left out: choosing by it would favour the geometry of the survey.
            nearest = KDTree(survey.untied_centres).query(rois.untied_centres, _NEIGHBOURS + 1)[1]
            is_surveyed = np.arange(len(rois))[:, None] < len(survey)
            neighbours = np.sort(np.where(is_surveyed, nearest[:, 1:], nearest[:, :-1]), axis=1)

            def occupied(measure: Measure) -> np.ndarray:
                predicted = measure.scores(moments)[neighbours].mean(axis=1)
                return predicted >= min(_OCCUPIED * np.percentile(predicted, 98), np.sort(predicted)[-_FEWEST_ROIS])

            # The two sides of an outline cancel in f³, so that finds grains and pores alone, if there are any.
            skewed = [occupied(Measure.suited_to(moments, sign, tails=0)) for sign in (-1, 1)]
            chosen = max(skewed, key=lambda mask: abs(moments[1, mask[: len(survey)]].sum()))
            if not is_skewed(moments[:, chosen[: len(survey)]]):
                chosen = occupied(Measure.suited_to(moments))
            rois = rois[chosen]
        return Probe(band, rois[:most][rois[:most].order], min(most / max(len(rois), 1), 1))

    def _source(self, binning: int, views: Views, around: np.ndarray | None) -> Source:
        unknowns = self.unknowns
        orbit = unknowns.orbit

        def binning_along(step: int, lines: int) -> int:
            return lines if unknowns.planar else max(min(step, lines // FEWEST_LINES), 1)

        if binning >= self.kept_binning:
            step = binning // self.kept_binning
            lines = len(self._images.cols if orbit.across_rows else self._images.rows)
            return Source(orbit.as_rows_and_columns(binning_along(step, lines), step))

        width, height = unknowns.shape
        along = binning_along(binning, height)
        pixels = _WINDOW_PIXELS / len(views)
        kept_width = min(width, binning * max(int(pixels / min(_WINDOW_LINES, height / along)), NARROWEST))
        kept_height = min(height, along * max(int(pixels * binning / kept_width), FEWEST_LINES))
        pivots = orbit.pivots(views)
        if around is not None:
            pivots = pivots + (around - pivots.mean(axis=0)) @ orbit.axis * orbit.axis
        middle = np.median(views.locate(pivots[:, None])[:, 0], axis=0)
        across = int(orbit.across_rows)
        window = _window(middle[1 - across], kept_height, height), _window(middle[across], kept_width, width)
        return Source(orbit.as_rows_and_columns(along, binning), orbit.as_rows_and_columns(*window))


def _window(middle: float, length: int, count: int) -> slice:
    """`length` of `count` pixels, as nearly as possible about a place that is counted from their centre."""
    first = int(np.clip(middle + (count - length) / 2, 0, count - length))
    return slice(first, first + length)
