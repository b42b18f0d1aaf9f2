"""Sharpness on data that the result was not fitted to."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.setting import rate_band
from geograd.calibration.focus.sharpness import decoy, significance, vote
from geograd.calibration.parameters.motion import in_pose_of
from geograd.calibration.selection import Judge
from geograd.results.verdict import Verdict

_SAME_CELLS = 0.5  # of a band's pixel: a result this near the focus fit has the sample in the same cells


class SharpnessCheck:
    """Of `point`. If that is the focus fit's, its halves stand for it, each on the cells that it left out."""

    def __init__(self, model: FocusModel, point: np.ndarray, judge: Judge | None) -> None:
        self.model = model
        if judge is not None and judge.distance(point) < _SAME_CELLS * judge.focus.setting.probe.band.binning:
            self.setting = judge.focus.setting
            self.point = in_pose_of(model.unknowns, point, judge.focus.point)
        else:
            settings = [rate_band(model, binning, point) for binning in model.coarse_binnings]
            self.setting = min(settings, key=lambda setting: setting.precision)
            self.point = point
        self.views = model.views(self.point)
        is_fitted = judge is not None and point is judge.focus.point
        self._scores = judge.focus_scores if judge is not None and is_fitted else self.setting.scores(self.views)
        self._decoy = self.setting.scores(decoy(self.views, model.unknowns.orbit, self.setting.probe.band))

    @property
    def contrast(self) -> float:
        """Standard errors by which the cells' mean score passes the decoy's. It grows with the amount of detail."""
        return significance(self._scores - self._decoy)

    def lead_over(self, point: np.ndarray) -> float:
        return vote(self._scores, self._scores_of(point))

    @cached_property
    def verdict(self) -> Verdict:
        total = float(self._scores.sum())
        figures = []
        for rival in (self._scores_of(self.model.unknowns.zeros()), self._decoy):
            figures += [float(np.clip(rival.sum() / total, 0, 9.99)) if total > 0 else 1.0, vote(self._scores, rival)]
        return Verdict(*figures)

    def _scores_of(self, point: np.ndarray) -> np.ndarray:
        return self.setting.scores(self.model.views(in_pose_of(self.model.unknowns, point, self.point)))
