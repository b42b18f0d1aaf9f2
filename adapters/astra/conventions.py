"""ASTRA's geometry dicts and array layouts, to and from geograd's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from geograd.arrays import Array, contiguous_copy, finite_array, finite_host, positive_count, real_array, require_shape
from geograd.geometry import Grid, Views
from geograd.geometry.views import V
from geograd.lazy import real_or_lazy_array, rearranged

AstraDict = Mapping[str, Any]

# Each type's dimension, whether its rays diverge, and the numbers in a row of Vectors (None for angles).
_TYPES = {
    "parallel": (2, False, None),
    "fanflat": (2, True, None),
    "parallel3d": (3, False, None),
    "cone": (3, True, None),
    "parallel_vec": (2, False, 6),
    "fanflat_vec": (2, True, 6),
    "parallel3d_vec": (3, False, 12),
    "cone_vec": (3, True, 12),
    "cyl_cone_vec": (3, True, 13),
}


@dataclass(frozen=True)
class Setup:
    """A projection geometry with its volume geometry, and the array layouts that go with them."""

    views: Views
    grid: Grid

    @classmethod
    def read(cls, proj_geom: AstraDict, vol_geom: AstraDict) -> Setup:
        views, ndim = read_views(proj_geom)
        grid = read_grid(vol_geom)
        if ndim != grid.ndim:
            raise ValueError(f"proj_geom of type {proj_geom['type']!r} is {ndim}D, but vol_geom is {grid.ndim}D")
        return cls(views, grid)

    @property
    def projection_shape(self) -> tuple[int, ...]:
        count, rows, cols = self.views.shape
        return (count, cols) if self.grid.ndim == 2 else (rows, count, cols)

    def stack(self, name: str, projections: object, finite: bool = True, any_views: bool = False) -> Array:
        """The caller's projections, checked, as a view indexed [view, row, column]."""
        array = (real_array if finite else real_or_lazy_array)(name, projections)
        refuse_data_id(name, array, self.grid.ndim)
        shape = list(self.projection_shape)
        if any_views and array.ndim == len(shape):
            shape[-2] = array.shape[-2]
        axes = "views, columns" if self.grid.ndim == 2 else "rows, views, columns"
        require_shape(name, array, tuple(shape), f"proj_geom's ({axes})")
        return to_stack(finite_array(name, array) if finite else array, self.grid.ndim)

    def volume_in(self, volume: object) -> Array:
        array = finite_array("volume", volume)
        refuse_data_id("volume", array, self.grid.ndim)
        require_shape("volume", array, self.grid.shape, "vol_geom's shape")
        return array[::-1] if self.grid.ndim == 2 else array

    def volume_out(self, volume: Array) -> Array:
        """A volume of ours in ASTRA's layout, where 2D images have y falling with the row."""
        return contiguous_copy(volume[::-1]) if self.grid.ndim == 2 else volume


def refuse_data_id(name: str, array: Array, ndim: int) -> None:
    if array.ndim == 0 and array.dtype.kind in "iu":
        raise TypeError(
            f"{name} must be an array, but {int(array)} looks like one of ASTRA's data ids. "
            f"Pass astra.data{ndim}d.get_shared({int(array)}), or for a linked id the array that you linked"
        )


def to_stack(projections: Array, ndim: int) -> Array:
    return rearranged(projections, (0, None, 1) if ndim == 2 else (1, 0, 2))


def from_stack(stack: Array, ndim: int) -> Array:
    return rearranged(stack, (*((0, 2) if ndim == 2 else (1, 0, 2)), *range(3, stack.ndim)))


def read_views(proj_geom: AstraDict) -> tuple[Views, int]:
    """The views of a projection geometry, and whether it is 2D or 3D."""
    kind = _entry("proj_geom", proj_geom, "type")
    if not isinstance(kind, str) or kind not in _TYPES:
        raise ValueError(f"proj_geom has the unknown type {kind!r}; the known ones are {', '.join(_TYPES)}")
    ndim, cone, width = _TYPES[kind]
    keys = ["DetectorCount"] if ndim == 2 else ["DetectorRowCount", "DetectorColCount"]
    rows, cols = [1, *(_count("proj_geom", proj_geom, key) for key in keys)][-2:]
    if width is None:
        return Views(_circle(proj_geom, ndim, cone), rows, cols, cone).checked("proj_geom"), ndim
    numbers = finite_host("proj_geom['Vectors']", _entry("proj_geom", proj_geom, "Vectors"))
    if numbers.ndim != 2 or numbers.shape[1] != width:
        raise ValueError(f"proj_geom['Vectors'] must have shape (views, {width}) for {kind}, not {numbers.shape}")
    radius = numbers[:, 12] if width == 13 else None
    return Views(from_rows(numbers), rows, cols, cone, radius).checked("proj_geom"), ndim


def write_views(views: Views, ndim: int) -> dict[str, Any]:
    """The *_vec projection geometry of `views`."""
    numbers = to_rows(views.vectors, ndim)
    if views.radius is not None:
        numbers = np.column_stack([numbers, views.radius])
    kind = next(name for name, traits in _TYPES.items() if traits == (ndim, views.cone, numbers.shape[1]))
    if ndim == 2:
        return {"type": kind, "DetectorCount": views.cols, "Vectors": numbers}
    return {"type": kind, "DetectorRowCount": views.rows, "DetectorColCount": views.cols, "Vectors": numbers}


def from_rows(numbers: np.ndarray) -> np.ndarray:
    """Rows of `Vectors` as (views, 4, 3). In 2D, the row step is along z and as long as the column step."""
    if numbers.shape[1] != 6:
        return numbers[:, :12].reshape(-1, 4, 3)
    vectors = np.zeros((len(numbers), 4, 3))
    vectors[:, :3, :2] = numbers.reshape(-1, 3, 2)
    vectors[:, V, 2] = np.linalg.norm(numbers[:, 4:], axis=1)
    return vectors


def vector_reader(count: int, ndim: int) -> Callable[[object], np.ndarray]:
    """Checks what a user's parameterization returns, and gives it as (views, 4, 3)."""

    def read(rows: object) -> np.ndarray:
        name = "what the Parameterization's function returns"
        numbers = finite_host(name, rows)
        require_shape(name, numbers, (count, 6 if ndim == 2 else 12), "the shape of ASTRA's Vectors")
        return from_rows(numbers)

    return read


def to_rows(vectors: np.ndarray, ndim: int) -> np.ndarray:
    """A fresh array in the layout of `Vectors`, from 12 numbers per view."""
    return vectors.reshape(-1, 4, 3)[:, : ndim + 1, :ndim].reshape(len(vectors), -1).copy()


def read_grid(vol_geom: AstraDict) -> Grid:
    keys = ["GridColCount", "GridRowCount"]
    counts = [_count("vol_geom", vol_geom, key) for key in keys]
    if "GridSliceCount" in vol_geom:
        counts.append(_count("vol_geom", vol_geom, "GridSliceCount"))
    # create_vol_geom writes "option"; the dicts that ASTRA hands back have "options".
    window = {**(vol_geom.get("options") or {}), **(vol_geom.get("option") or {})}
    spacing = []
    centre = []
    for axis, count in zip("XYZ", counts, strict=False):
        defaults = {f"WindowMin{axis}": -count / 2, f"WindowMax{axis}": count / 2}
        low, high = (_number("vol_geom", defaults | window, key) for key in defaults)
        if not low < high:
            raise ValueError(f"vol_geom: WindowMin{axis} ({low}) must be below WindowMax{axis} ({high})")
        spacing.append((high - low) / count)
        centre.append((high + low) / 2)
    return Grid(counts[::-1], spacing, centre)


def write_grid(grid: Grid) -> dict[str, Any]:
    counts = zip(("GridColCount", "GridRowCount", "GridSliceCount"), grid.shape[::-1], strict=False)
    window = {
        f"Window{end}{axis}": float(centre + sign * extent / 2)
        for axis, centre, extent in zip("XYZ", grid.centre, grid.extent, strict=False)
        for end, sign in (("Min", -1), ("Max", 1))
    }
    return {**dict(counts), "option": window}


def _circle(proj_geom: AstraDict, ndim: int, cone: bool) -> np.ndarray:
    angles = finite_host("proj_geom['ProjectionAngles']", _entry("proj_geom", proj_geom, "ProjectionAngles"))
    if np.squeeze(angles).ndim > 1:
        raise ValueError(f"proj_geom['ProjectionAngles'] must have one angle per view, not shape {angles.shape}")
    sin = np.sin(angles.ravel())
    cos = np.cos(angles.ravel())
    zero = np.zeros(angles.size)
    keys = ["DetectorWidth"] * 2 if ndim == 2 else ["DetectorSpacingX", "DetectorSpacingY"]
    width, height = (_number("proj_geom", proj_geom, key) for key in keys)
    source = 1.0
    detector = 0.0
    if cone:
        source, detector = (_number("proj_geom", proj_geom, f"DistanceOrigin{to}") for to in ("Source", "Detector"))
    outward, sideways, up = (np.stack(v, axis=1) for v in ([sin, -cos, zero], [cos, sin, zero], [zero, zero, zero + 1]))
    return np.stack([source * outward, -detector * outward, width * sideways, height * up], axis=1)


def _entry(name: str, geometry: AstraDict, key: str) -> Any:
    if not isinstance(geometry, Mapping):
        raise TypeError(f"{name} must be an ASTRA geometry dict, not {type(geometry).__name__}")
    if key not in geometry:
        raise ValueError(f"{name} has no {key!r}")
    return geometry[key]


def _count(name: str, geometry: AstraDict, key: str) -> int:
    return positive_count(f"{name}[{key!r}]", _entry(name, geometry, key))


def _number(name: str, geometry: AstraDict, key: str) -> float:
    value = finite_host(f"{name}[{key!r}]", _entry(name, geometry, key))
    if value.size != 1:
        raise ValueError(f"{name}[{key!r}] must be one number, not an array of shape {value.shape}")
    return value.item()
