"""Which scan each view belongs to, and the parameters that have one value for each scan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from geograd.arrays import on_gpu, to_host
from geograd.geometry import Orbit, Views
from geograd.geometry.circles import circles_in, covered_arc
from geograd.geometry.misalignments import KINDS

Labels: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

# What a group needs to be calibrated by itself:
_FEWEST_VIEWS = 24
_LEAST_ARC = 0.85  # of a half turn, or of what all the views cover if that is less


@dataclass(frozen=True, eq=False)
class Groups:
    """Each array has a number for every view, counted from 0 in the order in which they first appear."""

    scans: np.ndarray  # as the user labelled them, or else as the geometry shows them
    circles: np.ndarray  # the parts that can each be calibrated and reconstructed alone
    by_name: Mapping[str, np.ndarray] = field(default_factory=dict)  # of the parameters with one value for each

    @classmethod
    def check(cls, labels: Labels, views: Views, names: list[str], scans: ArrayLike | None = None) -> Groups:
        """`names` are the free parameters. `scans` labels the views without giving any of them a value for each."""
        orbit = Orbit.of(views)
        found = circles_in(views, orbit)
        known = found if scans is None else _told_apart(np.asarray(scans))
        if isinstance(labels, Mapping):
            if unknown := [name for name in labels if name not in names]:
                raise ValueError(f"groups has {unknown[0]!r}, which is not among the built-in names in free, {names}")
            by_name = {name: _numbered(each, f"groups[{name!r}]", known) for name, each in labels.items()}
            if by_name:  # the user's labels replace the geometry's, but add to the files'
                known = _told_apart(*by_name.values()) if scans is None else _told_apart(*by_name.values(), known)
        elif labels is not None:
            known = _numbered(labels, "groups", known)
            by_name = {name: known for name in names if KINDS[name].per_view}
        else:
            by_name = {}
        whole = (each for each in (_told_apart(known, found), found) if _are_whole(each, orbit))
        return cls(known, next(whole, 0 * found), by_name)

    @property
    def count(self) -> int:
        return int(self.scans.max()) + 1

    @property
    def members_of_circles(self) -> list[np.ndarray]:
        """The numbers of each circle's views, if there are several circles."""
        count = int(self.circles.max()) + 1
        return [np.flatnonzero(self.circles == number) for number in range(count)] if count > 1 else []

    def with_value_for_each(self, name: str) -> Groups:
        return replace(self, by_name={**self.by_name, name: self.scans})

    def without(self, *names: str) -> Groups:
        return replace(self, by_name={name: each for name, each in self.by_name.items() if name not in names})

    def of_circle(self, members: np.ndarray) -> Groups:
        by_name = {name: _told_apart(each[members]) for name, each in self.by_name.items()}
        return Groups(_told_apart(self.scans[members]), 0 * members, by_name)


def _numbered(labels: object, argument: str, automatic: np.ndarray) -> np.ndarray:
    if isinstance(labels, str) and labels == "auto":
        if not automatic.any():
            raise ValueError(f"{argument} is 'auto', but the geometry shows only one orbit; give a label for each view")
        return automatic
    try:
        array = to_host(labels) if on_gpu(labels) else np.asarray(labels)
        if array.shape == automatic.shape and (array == array).all():
            return _told_apart(array)
    except (TypeError, ValueError):
        raise TypeError(f"{argument} must hold labels of one kind, such as numbers or strings") from None
    fault = "has NaN" if array.shape == automatic.shape else f"has shape {array.shape}"
    raise ValueError(f"{argument} must be 'auto', or a label for each of the {len(automatic)} views, but {fault}")


def _told_apart(*labellings: np.ndarray) -> np.ndarray:
    """Numbers that differ wherever any of these labels do."""
    codes = np.column_stack([np.unique(each, return_inverse=True)[1] for each in labellings])
    _, first, inverse = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse.ravel()]


def _are_whole(numbers: np.ndarray, orbit: Orbit) -> bool:
    needed = _LEAST_ARC * min(covered_arc(orbit.azimuth), np.pi)
    return np.bincount(numbers).min() >= _FEWEST_VIEWS and all(
        covered_arc(orbit.azimuth[numbers == number]) >= needed for number in range(numbers.max() + 1)
    )
