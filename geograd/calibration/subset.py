"""The part of the scan that the estimators work on. Each rank reads its own views of it, and no others."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geograd.backends import CpuBackend
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.trend import orthogonal_parts, trend_and_jitter
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import KnownVolume, Request
from geograd.calibration.resources import OwnViews, Resources
from geograd.distributed import Pool, Ranks
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.normalization import Radiographs, normalize
from geograd.preprocessing.reading import Images, read_binned

# What any coarser copy of a view keeps:
NARROWEST = 40  # pixels across the axis; with fewer, a filter's edges are most of it
FEWEST_LINES = 7  # along the axis
_GROWTH = 4.0  # in work, which halves the error that noise leaves
_LEAST_GROWTH = 1.3  # with less, a subset is not worth a pass of its own
_LARGEST = 16  # size, at an effort of one
_FIRST_VIEWS = 128  # in each turn
_VIEWS_PER_VALUE = 4  # of a parameter that varies from view to view
_KEPT_PIXELS = 120e6  # with a filtered copy, 1 GB
_FEWEST_BINS = 32  # that binning leaves along a side
_FAULT_VIEWS = 12  # enough for a median over views to show the detector, not the object
_keys = itertools.count()


@dataclass(frozen=True, eq=False)
class Subset:
    chosen: np.ndarray  # the numbers of its views in the scan
    radiographs: Radiographs
    unknowns: Unknowns  # of those views
    size: float  # the work that an estimator may do, against that on the first subset
    degree: int  # of the B-splines that model the object
    known: KnownVolume | None
    pool: Pool[Resources]
    key: int  # under which each rank keeps its part of these images
    in_stack: np.ndarray  # for each of the scan's views, its number among the user's, which may hold several scans

    @property
    def own(self) -> OwnViews:
        """This rank's part."""
        return self.pool.local.subsets[self.key]

    @property
    def usable(self) -> np.ndarray:
        """The numbers, within the subset, of the views that can be used."""
        return np.flatnonzero(~self.radiographs.bad_views)

    @property
    def is_whole_across(self) -> bool:
        """Whether the views show the object from side to side."""
        return self.radiographs.is_whole_across(self.unknowns.orbit)

    @property
    def is_long(self) -> bool:
        """Whether the object runs off the detector along the axis."""
        return bool(self.radiographs.truncated[int(self.unknowns.orbit.across_rows)].any())

    def motion(self, parameters: np.ndarray) -> Motion:
        """Of the views that can be used."""
        return Motion.at(self.usable_unknowns, parameters)

    def split(self, steps: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Steps from that geometry, as their trend and their jitter. The two parts' motions add in squares."""
        parts = trend_and_jitter(self.unknowns, steps, self.usable)
        return orthogonal_parts(self.unknowns, parts, self.motion(parameters).metric)

    def read(
        self, numbers: np.ndarray, binning: tuple[int, int] | None = None, window: tuple[slice, slice] | None = None
    ) -> Images:
        """Any views of the scan in this subset's unit, by default with its pixels. Air need not be at zero in them.

        `binning` and `window` are in the detector's rows and columns. They are read again only if they must be.
        """
        images = self.radiographs.images
        kept = images.steps
        rows, cols = binning or kept
        if rows % kept[0] or cols % kept[1] or not np.isin(numbers, self.chosen).all():
            held, gain, further = np.unique(numbers), self.radiographs.gain, (1, 1)
            images = Images.join(self.pool.broadcast(_read_more, self.key, self.in_stack[held], (rows, cols), window))
        else:
            held, gain, further = self.chosen, 1.0, (rows // kept[0], cols // kept[1])
            images = images.within(window, self.unknowns.nominal.shape[1:]) if window else images
        at = np.searchsorted(held, numbers)
        weights = None if images.weights is None else images.weights[at]
        images = replace(images, values=images.values[at], weights=weights).binned(further, CpuBackend())
        return replace(images, values=images.values / np.float32(gain))

    def on_one_rank(self) -> Subset:
        """With these images held by this process alone, and nothing cached."""
        own = replace(self.own, run=slice(None), images=self.radiographs.images, cache={})
        key = next(_keys)
        return replace(self, pool=Pool(Ranks(), replace(self.pool.local, subsets={key: own})), key=key)

    @cached_property
    def usable_unknowns(self) -> Unknowns:
        """The same unknowns, for the views that can be used."""
        return self.unknowns.of_views(self.usable)


class SubsetReader:
    """Reads a subset, or gives the last one's images again."""

    def __init__(self, pool: Pool[Resources], request: Request) -> None:
        self.pool = pool
        self.binning = kept_binning(request.views.shape, request.effort)
        self._request = request
        self._faults: PixelFaults | None = None
        self._last: Subset | None = None
        self._in_stack = np.arange(len(request.views))
        self._keys: list[int] = []

    @contextmanager
    def among(self, members: np.ndarray, request: Request) -> Iterator[SubsetReader]:
        """A reader for a `request` of these views alone. The ranks keep what it reads while the block lasts."""
        part = SubsetReader(self.pool, request)
        vars(part).update(_in_stack=members)
        yield part
        for key in vars(part)["_keys"]:
            self.pool.broadcast(_forget, key)

    def each_circle(self, unknowns: Unknowns) -> Iterator[Subset]:
        """The first subset of each of several circles, in these same unknowns. Each is read in place of the last."""
        for members in self._request.groups.members_of_circles:
            with self.among(members, self._request.of_circle(members)) as part:
                own = part.take(unknowns.of_views(members), 1)
                yield replace(own, chosen=members[own.chosen], in_stack=self._in_stack)

    def take(self, unknowns: Unknowns, size: float) -> Subset:
        chosen = choose_views(unknowns, size)
        if self._last is None or len(self._last.chosen) < len(chosen):
            self._last = self._read(unknowns, chosen)
        return replace(self._last, unknowns=unknowns.of_views(self._last.chosen), size=size)

    def take_all(self, unknowns: Unknowns) -> Subset:
        """Later calls of `take` still get the smaller one."""
        if self._last is not None and len(self._last.chosen) == len(unknowns.nominal):
            return replace(self._last, unknowns=unknowns)
        return self._read(unknowns, np.arange(len(unknowns.nominal)))

    def read_all(self, unknowns: Unknowns) -> Subset:
        """For this rank alone."""
        whole = self._read(unknowns, np.arange(len(unknowns.nominal)))
        alone = whole.on_one_rank()
        self.pool.broadcast(_forget, whole.key)
        return alone

    def on(self, pool: Pool[Resources]) -> SubsetReader:
        other = copy(self)
        vars(other).update(pool=pool, _last=None)
        return other

    def _read(self, unknowns: Unknowns, chosen: np.ndarray) -> Subset:
        self._faults = self._faults or self._find_faults(unknowns.orbit.in_turn(chosen))
        self._keys.append(key := next(_keys))
        images = Images.join(self.pool.broadcast(_read, key, self._in_stack[chosen], self._faults, self.binning))
        radiographs = normalize(images, unknowns.orbit.azimuth[chosen])
        model = self._request.degree, self._request.known
        return Subset(chosen, radiographs, unknowns.of_views(chosen), 1, *model, self.pool, key, self._in_stack)

    def _find_faults(self, by_angle: np.ndarray) -> PixelFaults:
        parts = self.pool.broadcast(_unmended, self._in_stack[np.sort(evenly(by_angle, _FAULT_VIEWS))])
        return PixelFaults.find(np.concatenate(parts))


def subset_sizes(effort: float) -> list[float]:
    """The first is the same at any effort, and the last is proportional to it."""
    largest = _LARGEST * effort
    sizes = [1.0]
    while largest > _LEAST_GROWTH * sizes[-1]:
        grown = _GROWTH * sizes[-1]
        sizes.append(grown if largest > _LEAST_GROWTH * grown else largest)
    return sizes


def choose_views(unknowns: Unknowns, size: float) -> np.ndarray:
    """Evenly spread over the angles. The views grow with the square root of `size`, and so does the work on each."""
    azimuth = unknowns.orbit.azimuth
    values = max((len(members) for members in unknowns.per_view_sets()), default=0)
    if unknowns.custom_is_local.any():
        values = len(azimuth)
    count = max(_FIRST_VIEWS * unknowns.orbit.turns, _VIEWS_PER_VALUE * values) * math.sqrt(size)
    return np.sort(evenly(np.argsort(azimuth, kind="stable"), 2 * round(count / 2)))


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of them. An even count of a full turn's views has them in opposite pairs."""
    return items if count >= len(items) else items[np.arange(count) * len(items) // count]


def kept_binning(shape: tuple[int, int, int], effort: float) -> tuple[int, int]:
    """The rows and columns that are averaged on reading, so that all views would fit in memory."""
    for step in range(1, max(shape[1:]) + 1):
        rows, cols = (min(step, max(count // _FEWEST_BINS, 1)) for count in shape[1:])
        if math.prod(shape) <= _KEPT_PIXELS * max(effort, 1) ** (2 / 3) * rows * cols:
            break
    return rows, cols


# The rest runs on every rank, for its own views.


def _unmended(local: Resources, chosen: np.ndarray) -> np.ndarray:
    return local.reader_of(chosen).read(slice(None))[0]


def _read(local: Resources, key: int, chosen: np.ndarray, faults: PixelFaults, binning: tuple[int, int]) -> Images:
    local.clear_caches()  # to make room
    reader = local.reader_of(chosen)
    images = read_binned(reader, faults, binning, local.backend.threads)
    run = slice(*np.searchsorted(chosen, [local.owned.start, local.owned.stop]).tolist())
    local.subsets[key] = OwnViews(run, images, reader, faults)
    return images


def _read_more(
    local: Resources, key: int, numbers: np.ndarray, binning: tuple[int, int], window: tuple[slice, slice] | None
) -> Images:
    reader = replace(local.reader_of(numbers), window=window)
    return read_binned(reader, local.subsets[key].faults, binning, local.backend.threads)


def _forget(local: Resources, key: int) -> None:
    local.subsets.pop(key).cache.clear()  # which refers back to it
