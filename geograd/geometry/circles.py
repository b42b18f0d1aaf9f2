"""Telling apart the circular orbits of a scan that has several: stacked along the axis, or side by side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from geograd.geometry.views import Views

_SLIP = 6.0  # pixels by which a stage may jump within one orbit
_TILE = 1 / 3  # of the detector: a step that brings another part of the object into view
_FEWEST_VIEWS = 4
_LEAST_SHARE = 0.05  # of a neighbouring orbit's views; fewer are strays
_LEAST_ARC = np.pi / 2
_APART = 2.2  # times the sum of two orbits' scatter; the halves of a steady or a swinging drift stay below this
_BY_CHANCE = 16  # views, with which jitter opens gaps of twice that
_SAMPLED_VIEWS = 128  # that place the axis
_NEIGHBOURS = 12  # in azimuth, with which each of those is compared
_REWEIGHTINGS = 12
_TURN = 2 * np.pi


class Turning(Protocol):
    """What is needed of an `Orbit`, which itself places its axis by the circles."""

    @property
    def axis(self) -> np.ndarray: ...
    @property
    def point(self) -> np.ndarray: ...
    @property
    def azimuth(self) -> np.ndarray: ...
    @property
    def sideways(self) -> np.ndarray: ...
    @property
    def across_rows(self) -> bool: ...
    def pixel_size(self, views: Views) -> np.ndarray: ...


def circles_in(views: Views, orbit: Turning) -> np.ndarray:
    """For each view, the number of its circular orbit, in order of first appearance.

    Orbits differ by a clear step in height, sideways offset or distance. Jitter, drift and small slips make no new one.
    """
    numbers = np.zeros(len(views), int)
    if len(views) < 2 * _FEWEST_VIEWS:
        return numbers
    azimuth = orbit.azimuth % _TURN
    settings = _settings(views, orbit)
    circles, pending = [], [np.arange(len(views))]
    while pending:
        chosen = pending.pop()
        splits = (
            _Setting(values, extent, azimuth).split(chosen[np.argsort(values[chosen])]) for values, extent in settings
        )
        parts = next((parts for parts in splits if len(parts) > 1), [])
        pending += parts
        if not parts:
            circles.append(chosen)
    for number, chosen in enumerate(sorted(circles, key=np.min)):
        numbers[chosen] = number
    return numbers


def least_step(extent: float) -> float:
    """The pixels by which two orbits over the same angles must differ, on a detector of `extent` pixels."""
    return min(_SLIP, _TILE * extent)


@dataclass(frozen=True, eq=False)
class _Setting:
    """Something that stays the same along an orbit."""

    values: np.ndarray  # of each view, as the pixels by which it moves the rays
    extent: int  # of the detector, in that direction
    azimuth: np.ndarray

    def split(self, ranked: np.ndarray) -> list[np.ndarray]:
        """Views in order of their values, cut into the runs that are separate orbits."""
        values, count = self.values[ranked], len(ranked)
        if count < 2 * _FEWEST_VIEWS or not values[-1] - values[0] > least_step(self.extent):
            return [ranked]
        # Each side is split first, so that a cut is judged by the scatter of single orbits.
        below = np.arange(_FEWEST_VIEWS, count - _FEWEST_VIEWS + 1)
        explained = np.cumsum(values - values.mean())[below - 1] ** 2 / (below * (count - below))
        cut = below[np.argmax(explained)]
        runs = self.split(ranked[:cut])
        for run in self.split(ranked[cut:]):
            runs.append(run)
            while len(runs) > 1 and not self._differ(*runs[-2:]):
                runs[-2:] = [np.concatenate(runs[-2:])]
        return runs

    def _differ(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        fewer, more = sorted((lower, upper), key=len)
        (first, low, last), (start, high, end) = (
            self.values[run[[len(run) // 10, len(run) // 2, -1 - len(run) // 10]]] for run in (lower, upper)
        )
        step, scatter = high - low, (last - first + end - start) / 2
        if step <= max(least_step(self.extent), _APART * (1 + (_BY_CHANCE / (len(fewer) + len(more))) ** 2) * scatter):
            return False
        if (
            len(fewer) < _LEAST_SHARE * len(more)
            or min(covered_arc(self.azimuth[run]) for run in (fewer, more)) < _LEAST_ARC
        ):
            return False
        if _is_among(self.azimuth[fewer], self.azimuth[more]):
            return True
        # One turn that goes on elsewhere has slipped or drifted, unless it has leapt far.
        leap = self.values[upper[0]] - self.values[lower[-1]]
        return bool(leap > step / 2 and step > max(_SLIP, _TILE * self.extent))


def covered_arc(azimuth: np.ndarray) -> float:
    """A turn, less the widest gap between these angles."""
    ranked = np.sort(azimuth % _TURN)
    return float(_TURN - np.diff(ranked, append=ranked[0] + _TURN).max())


def _is_among(some: np.ndarray, others: np.ndarray) -> bool:
    """Whether most of these azimuths lie on arcs that the others have scanned too."""
    ranked = np.sort(others)
    gaps = np.diff(ranked, append=ranked[0] + _TURN)
    usual = np.sort(gaps)[(len(gaps) - 1) * 4 // 5]
    return bool(np.mean(gaps[np.searchsorted(ranked, some) - 1] < max(2.5 * usual, _LEAST_ARC / 4)) > 0.5)


def _settings(views: Views, orbit: Turning) -> list[tuple[np.ndarray, int]]:
    """Each one's values in pixels, and the detector's extent in the direction in which it moves the rays."""
    width, height = orbit.pixel_size(views)[:: -1 if orbit.across_rows else 1]
    cols, rows = (views.rows, views.cols) if orbit.across_rows else (views.cols, views.rows)
    if not min(width, height) > 0:  # the source is on the axis
        return []
    beam = views.beam / np.linalg.norm(views.beam, axis=1, keepdims=True)
    start = views.anchor - _common_point(views, orbit, width)
    across = np.cross(orbit.axis, beam)
    run = np.maximum(np.linalg.norm(across, axis=1), 1e-3)
    offset = np.sum(start * across, axis=1) / run
    rise = beam @ orbit.axis
    ahead = ((start @ orbit.axis) * rise - np.sum(start * beam, axis=1)) / run**2
    settings = [((start @ orbit.axis + ahead * rise) / height, rows), (offset / width, cols)]
    if views.cone:
        # These move the rays at the rim of the field of view.
        depths = np.abs([np.sum(each * views.normal, axis=1) for each in (start, views.beam)])
        settings += [(cols / 2 * np.log(np.maximum(depth, 1e-300)), cols) for depth in depths]
        settings.append((cols / 2 * rise, cols))
        # A detector that is lowered as the source rises keeps the central ray where it meets the axis.
        settings.append((start @ orbit.axis / height, rows))
    return settings


def _common_point(views: Views, orbit: Turning, pixel: float) -> np.ndarray:
    """A point of the axis that steps between orbits do not pull aside.

    Views at nearby angles have their anchors at one place in the turning frame, or else a step away, as often up as
    down. So the fit is by least absolute differences.
    """
    ranked = np.argsort(orbit.azimuth % _TURN)
    ranked = ranked[np.linspace(0, len(views) - 1, min(len(views), _SAMPLED_VIEWS)).astype(int)]
    lags = range(1, min(_NEIGHBOURS, len(ranked) // 4) + 1)
    first, second = (
        np.concatenate(ends) for ends in zip(*((ranked[:-lag], ranked[lag:]) for lag in lags), strict=True)
    )
    frames = np.stack([orbit.sideways, np.cross(orbit.axis, orbit.sideways)][: 1 + views.cone])
    places = np.sum(frames * (views.anchor - orbit.point), axis=-1) / pixel
    matrix, target = (
        (frames[:, first] - frames[:, second]).reshape(-1, 3),
        (places[:, first] - places[:, second]).ravel(),
    )
    shift = np.zeros(3)
    for _ in range(_REWEIGHTINGS if np.abs(target).max() > 1 else 0):
        weighted = matrix.T / np.maximum(np.abs(matrix @ shift - target), 0.1)
        shift = np.linalg.solve(weighted @ matrix + 1e-6 * np.eye(3), weighted @ target)
    return orbit.point + pixel * shift
