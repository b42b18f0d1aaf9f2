"""What the user asks of a calibration, checked once."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from geograd.arrays import Array, extremes, finite_array, namespace, positive_number, real_array, to_host
from geograd.calibration.parameters.groups import Groups, Labels
from geograd.calibration.parameters.parameterization import Parameterization
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.misalignments import KINDS
from geograd.geometry.orbit import unit
from geograd.projector.splines import degree_of
from geograd.results.remedies import IN_PYTHON

Free: TypeAlias = str | Parameterization | Iterable[str | Parameterization]
Smooth: TypeAlias = float | str | Mapping[str, float | str] | None

METHODS = ("auto", "joint")
_FEWEST_VIEWS = 3  # any two views are consistent with some object
_FEWEST_PIXELS = 8  # across the detector, which the coarsest level needs


@dataclass(frozen=True, eq=False)
class KnownVolume:
    coefficients: np.ndarray
    grid: Grid
    degree: int


@dataclass(frozen=True, eq=False)
class Request:
    stack: Array  # [view, row, column]; with MPI, perhaps only this rank's views
    weights: Array | None
    views: Views
    grid: Grid
    names: list[str]
    custom: Parameterization | None  # returning (views, 4, 3)
    smooth: dict[str, float]
    known: KnownVolume | None
    degree: int
    effort: float
    remedies: Mapping[str, str]  # what to do about each input error, in the terms of the user's interface
    is_automatic: bool  # whether `names` are only the first to be freed
    groups: Groups
    method: str = "auto"
    auto_smooth: tuple[str, ...] = ()  # the names whose stiffness is to be chosen from the data
    held: frozenset[tuple[str, int]] = frozenset()  # the components of those `names` that are not free

    @classmethod
    def check(
        cls,
        stack: Array,
        views: Views,
        grid: Grid,
        read_vectors: Callable[[object], np.ndarray],
        *,
        free: Free,
        weights: Array | None = None,
        smooth: Smooth = None,
        groups: Labels = None,
        scans: np.ndarray | None = None,
        volume: Array | None = None,
        basis: str | None = None,
        effort: float,
        method: str = "auto",
        remedies: Mapping[str, str] = IN_PYTHON,
    ) -> Request:
        """`stack`, `weights` and `volume` are in geograd's layout; `read_vectors` takes the user's rows to it.

        `scans` numbers the file that each view is from, if there are several.
        """
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"method must be 'auto' or 'joint', not {method!r}")
        if method == "joint" and volume is not None:
            raise ValueError('method="joint" fits the volume, so it cannot go with a known `volume`')
        if isinstance(free, Mapping):
            _check_mapping(free)
        entries = [free] if isinstance(free, str) or not isinstance(free, Iterable) else list(free)
        is_automatic = any(isinstance(entry, str) and entry == "auto" for entry in entries)
        if is_automatic and (len(entries) > 1 or volume is not None or smooth is not None):
            raise ValueError('free="auto" stands alone: it goes with no other name, nor with volume or smooth')
        if is_automatic:
            entries = ["cor"] if grid.ndim == 2 or _is_one_slice(views) else ["cor", "detector_roll"]
        entries, held = _split_components(entries)
        names, custom = _check_free(entries, views, grid)
        if custom is not None:
            function = custom.function
            custom = Parameterization(
                custom.name, lambda values: read_vectors(function(values)), custom.initial, custom.unit
            )
            _initial_views(views, custom).checked(f"the vectors of {custom.name!r}")
        if is_automatic and isinstance(groups, Mapping):
            names = _check_free([*names, *groups], views, grid)[0]
        grouped = Groups.check(groups, views if custom is None else _initial_views(views, custom), names, scans)
        if is_automatic and grouped.count > 1 and "object_shift" not in names:
            names, grouped = [*names, "object_shift"], grouped.with_value_for_each("object_shift")
        if volume is None and len(views) < _FEWEST_VIEWS:
            raise ValueError(
                f"projections has {len(views)} views; without a known volume, at least {_FEWEST_VIEWS} are needed"
            )
        if volume is None and custom is None and _share_one_standpoint(views):
            raise ValueError("the geometry's views all look from the same side, which needs a known volume")
        # One row or column is a slice only if the object turns along it.
        is_thread = volume is None and (views.cols, views.rows)[Orbit.of(views).across_rows] == 1
        if is_thread or max(views.rows, views.cols) < _FEWEST_PIXELS:
            size = f"{views.rows} x {views.cols} pixels"
            raise ValueError(f"projections has views of {size}; at least {_FEWEST_PIXELS} across the axis are needed")
        degree = degree_of("quadratic" if basis is None else basis)
        known = None
        if volume is not None:
            known = KnownVolume(to_host(volume).astype("f4"), grid, 0 if basis is None else degree)
        by_name = groups if isinstance(groups, Mapping) else ()
        knots, auto_smooth = _check_smooth(smooth, [name for name in names if name not in by_name])
        grouped = grouped.without(*knots, *auto_smooth)
        effort = positive_number("effort", effort)
        options = knots, known, degree, effort, remedies, is_automatic, grouped, method, auto_smooth, held
        return cls(stack, weights, views, grid, names, custom, *options)

    @property
    def most_tangents(self) -> int:
        """The ways in which a view can move: the pose, three components of each parameter, and its 12 numbers."""
        return 7 + 3 * len(self.names) + (0 if self.custom is None else 12)

    def freeing(self, name: str, smooth: float | None = None, per_scan: bool = False) -> Request:
        lengths = {other: length for other, length in self.smooth.items() if other != name}
        lengths |= {} if smooth is None else {name: smooth}
        held = frozenset(each for each in self.held if each[0] != name)
        groups = self.groups.with_value_for_each(name) if per_scan else self.groups.without(name)
        return replace(self, names=list(dict.fromkeys([*self.names, name])), smooth=lengths, held=held, groups=groups)

    def of_circle(self, members: np.ndarray) -> Request:
        """For these views alone, without the parameters that would only move their object."""
        groups = self.groups.of_circle(members)
        posing = [name for name, labels in groups.by_name.items() if KINDS[name].moves_object and not labels.any()]
        names = [name for name in self.names if name not in posing]
        return replace(self, views=self.views[members], names=names, groups=groups.without(*posing))

    @property
    def has_unknowns(self) -> bool:
        """Whether anything is free that the views can show."""
        ndim = 2 if self._is_planar(self.views) else 3
        components = {(name, component) for name in self.names for component in KINDS[name].components_in(ndim)}
        return bool(self.custom or components - self.held)

    def frees_all_of(self, name: str) -> bool:
        return name in self.names and not any(other == name for other, _ in self.held)

    def unknowns(self) -> Unknowns:
        views = self.views if self.custom is None else _initial_views(self.views, self.custom)
        if not self.has_unknowns:
            raise ValueError(
                f"free has only {'components of ' * bool(self.held)}{', '.join(self.names)}, "
                f"which a detector of {views.rows} rows cannot show"
            )
        orbit = Orbit.of(views, self.grid.centre_in_space).with_circles(self.groups.circles)
        planar, free_pose = self._is_planar(views), self.known is None
        return Unknowns(views, orbit, self.names, self.custom, self.smooth, planar, free_pose, self.held, self.groups)

    def _is_planar(self, views: Views) -> bool:
        return self.grid.ndim == 2 or (self.known is None and _is_one_slice(views))


def broadcast_weights(weights: object, shape: tuple[int, ...]) -> Array | None:
    """The user's weights as a view of the projections' shape, still in the user's layout."""
    if weights is None:
        return None
    array = real_array("weights", weights)
    # Padding the shape with ones, as NumPy would, could take views for columns.
    if array.ndim != len(shape) or any(have not in (1, want) for have, want in zip(array.shape, shape, strict=True)):
        raise ValueError(f"weights has shape {array.shape}, but needs the projections' {shape}, with 1 on shared axes")
    low, high = extremes(finite_array("weights", array)) if array.size else (0, 1)
    if low < 0 or not high > 0:
        raise ValueError("weights must not be negative, nor all zero")
    return namespace(array).broadcast_to(array, shape)


def _initial_views(views: Views, custom: Parameterization) -> Views:
    return views.with_vectors(np.asarray(custom.function(np.array(custom.initial))))


def _share_one_standpoint(views: Views) -> bool:
    standpoints = views.source if views.cone else unit(views.beam)
    return bool(np.ptp(standpoints, axis=0).max() <= 1e-9 * np.abs(standpoints).max())


def _is_one_slice(views: Views) -> bool:
    """Whether a 3D scan's rays all keep to one slice, within a row, so that it is solved in 2D."""
    heights = views.centre[:, 2] / np.linalg.norm(views.v, axis=1)
    tilts = np.abs([unit(views.beam)[:, 2], unit(views.u)[:, 2]])
    return bool(views.rows <= 2 and tilts.max() < 2 / views.cols and np.ptp(heights) < 1)


def _check_mapping(free: Mapping[Any, Any]) -> None:
    """Earlier releases took a dict's keys, which still works. But a result must not seem to keep to bounds."""
    for name, value in free.items():
        is_scalar = name in KINDS and len(KINDS[name].components) == 1
        if is_scalar and isinstance(value, tuple | list) and len(value) == 2:
            raise TypeError(f"free gives {name!r} the bounds {value}, but geograd takes no bounds; list only the names")
    warnings.warn("free is a dict, of which only the names count; put starting values in the geometry", stacklevel=7)


def _split_components(entries: list[Any]) -> tuple[list[Any], frozenset[tuple[str, int]]]:
    """Entries such as "detector_shift.v" by their whole names, and the components that no entry frees."""
    whole, freed = [], set()
    for entry in entries:
        name, dot, label = entry.partition(".") if isinstance(entry, str) else ("", "", "")
        labels = KINDS[name].components if name in KINDS else ()
        if dot and labels and (not label or label not in labels):
            parts = f"its components are {', '.join(labels)}" if any(labels) else "it has no components"
            raise ValueError(f"free has {entry!r}, but {parts}")
        whole.append(name if labels else entry)
        freed |= {(name, index) for index, each in enumerate(labels) if not dot or each == label}
    return whole, frozenset(
        {(name, index) for name, _ in freed for index in range(len(KINDS[name].components))} - freed
    )


def _check_free(entries: list[Any], views: Views, grid: Grid) -> tuple[list[str], Parameterization | None]:
    custom = [entry for entry in entries if isinstance(entry, Parameterization)]
    names = [entry for entry in entries if not isinstance(entry, Parameterization)]
    if not entries:
        raise ValueError(f"free is empty; choose from {', '.join(KINDS)}")
    if len(custom) > 1:
        raise ValueError("free has several Parameterizations; each gives the whole geometry, so join them in one")
    if custom and custom[0].name in KINDS:
        raise ValueError(f"free has a Parameterization named {custom[0].name!r}, which is a built-in name")
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"free must list names or a Parameterization, not {name!r}")
        if name not in KINDS:
            close = difflib.get_close_matches(name, KINDS, 1)
            hint = f"did you mean {close[0]!r}? " if close else ""
            raise ValueError(f"free has the unknown parameter {name!r}; {hint}The known ones are {', '.join(KINDS)}")
        if KINDS[name].needs_source and not views.cone:
            raise ValueError(f"free has {name!r}, but a parallel beam has no source")
        if grid.ndim == 2 and not KINDS[name].in_plane:
            raise ValueError(f"free has {name!r}, which leaves the plane of a 2D scan")
    return list(dict.fromkeys(names)), custom[0] if custom else None


def _check_smooth(smooth: Smooth, names: list[str]) -> tuple[dict[str, float], tuple[str, ...]]:
    """The views between knots by name, and the names for which that is "auto"."""
    per_view = [name for name in names if KINDS[name].per_view]
    if smooth is None:
        return {}, ()
    lengths = dict(smooth) if isinstance(smooth, Mapping) else dict.fromkeys(per_view, smooth)
    if not per_view or set(lengths) - set(per_view):
        raise ValueError(
            f"smooth applies to the built-in per-view parameters in free, which are {per_view}; "
            "one that is named to have a value for each scan does not count"
        )
    if words := [each for each in lengths.values() if isinstance(each, str) and each != "auto"]:
        raise ValueError(f"smooth must be a number of views or 'auto', not {words[0]!r}")
    automatic = tuple(name for name, length in lengths.items() if isinstance(length, str))
    return {name: positive_number("smooth", each) for name, each in lengths.items() if name not in automatic}, automatic
