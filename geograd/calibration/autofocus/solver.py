"""Maximizing sharpness, in the band of detail that places a view best.

The fit runs in the band above the best one, for its wider reach, then in the best, then in finer
ones while they rate better.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.refinement import refine
from geograd.calibration.focus.setting import Setting, rate_band
from geograd.calibration.focus.sharpness import Probe, decoy, significance
from geograd.calibration.focus.view_search import match_views, move_views
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.replicates import half_samples, replicate_spread

CONFIRMED = 6.0  # standard errors of contrast, which neither noise nor an outline alone reaches
_ITERATIONS = 25
_REPLICATE_ITERATIONS = 6
_LONG_WAY = 0.5  # of a band's pixel: after such a move, the cells are chosen again
_MOST_ROUNDS = 3
_STILL_GAINING = 1.7  # a band that is not this much more precise than the one above has no better one below
_WORSE = 1.25  # a ratio of precisions beyond their own noise


@dataclass(frozen=True, eq=False)
class FocusFit:
    point: np.ndarray
    setting: Setting
    replicates: np.ndarray  # (n, unknowns) fits to half of the cells each
    held_out: np.ndarray  # (n, cells) masks of the other halves
    contrast: float  # standard errors by which the result is sharper than a decoy
    spread: float  # pixels by which the replicates' images differ from the point's
    is_lost: np.ndarray  # of each view, whether it does not match the others

    @property
    def is_confirmed(self) -> bool:
        return self.contrast > CONFIRMED


def fit_focus(model: FocusModel, start: np.ndarray, report: Callable[[float], None]) -> FocusFit | None:
    """`report` gets the share done."""
    settings: dict[int, Setting] = {}

    def rate(binning: int, point: np.ndarray) -> Setting:
        around = min(settings.values(), key=lambda s: s.precision).probe.cells.centres if settings else None
        settings[binning] = rate_band(model, binning, point, None if around is None else np.median(around, axis=0))
        return settings[binning]

    binnings = model.binnings
    for binning in binnings:
        if binning in model.coarse_binnings or all(np.isinf(s.precision) for s in settings.values()):
            rate(binning, start)
    best = min(settings, key=lambda binning: settings[binning].precision)
    if np.isinf(settings[best].precision):
        return None
    report(0.2)

    point = start
    setting = settings[best]
    if 2 * best in settings and np.isfinite(settings[2 * best].precision):
        # An outline can mislead a coarse band, so its result must prove itself in the better one.
        wider = refine(model, settings[2 * best], start, _ITERATIONS)
        if (there := rate(best, wider)).precision < setting.precision:
            point, setting = wider, there
    report(0.4)
    fitted = None
    for binning in binnings[binnings.index(best) :]:
        if fitted is not None:
            coarser = settings.get(2 * round(fitted.probe.band.binning))
            is_fading = coarser is not None and coarser.precision < _STILL_GAINING * fitted.precision
            if is_fading and binning not in model.coarse_binnings:
                break
            setting = rate(binning, point)
            if not setting.precision < fitted.precision:
                break
        for _ in range(_MOST_ROUNDS):
            moved = refine(model, setting, point, _ITERATIONS)
            if Motion.at(model.unknowns, point).rms(moved - point) < _LONG_WAY * binning:
                point, fitted = moved, setting
                break
            there = rate(binning, moved)
            # Where an outline folds into cusps, the score rises, but the views hold one another less firmly.
            if not there.precision < _WORSE * setting.precision:
                break
            point, fitted, setting = moved, there, there
        if fitted is None:
            return None
    assert fitted is not None
    for remaining in range(_MOST_ROUNDS, -1, -1):
        matches = match_views(model, fitted, point)
        if not remaining or (found := move_views(model, point, matches.shifts)) is None:
            break
        fitted = min(rate(round(fitted.probe.band.binning), found), fitted, key=lambda setting: setting.precision)
        point = refine(model, fitted, found, _ITERATIONS)
    report(0.7)
    return _replicated(model, fitted, point, matches.is_lost)


def _replicated(model: FocusModel, setting: Setting, point: np.ndarray, is_lost: np.ndarray) -> FocusFit:
    probe = setting.probe
    held_out = half_samples(len(probe.cells))
    replicates = [
        refine(model, setting, point, _REPLICATE_ITERATIONS, Probe(probe.band, probe.cells[~mask])) for mask in held_out
    ]
    views = model.views(point)
    contrast = significance(setting.scores(views) - setting.scores(decoy(views, model.unknowns.orbit, probe.band)))
    spread = replicate_spread(model.unknowns, point, np.array(replicates))
    return FocusFit(point, setting, np.array(replicates), held_out, contrast, spread, is_lost)
