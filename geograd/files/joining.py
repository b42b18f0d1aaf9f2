"""Several scans of one object as one: their views in a row, and their geometries in one frame."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from geograd.files.corrections.line_integrals import Scan
from geograd.files.nominal import Nominal, Overrides, nominal_geometry
from geograd.files.opening import holds_only_parts, parts_of
from geograd.files.options import Reading, listed
from geograd.files.stored import require_size, warn
from geograd.geometry import Box, Grid, Orbit, Views
from geograd.lazy import Concatenated

_SAME_LENGTH = 0.02  # relative


class Scans(Concatenated):
    """One scan or several, sliced as one `Scan` is."""

    parts: list[Scan]

    def __init__(self, names: Sequence[str], reading: Reading, join: bool = False) -> None:
        """`join` takes all the parts that a name stands for, as a folder of nothing but parts does by itself."""
        join = join or len(names) > 1 or holds_only_parts(names[0], reading)
        paths = [part for name in names for part in parts_of(name, reading)] if join else list(names)
        if twice := [path for path in paths if [*map(os.path.realpath, paths)].count(os.path.realpath(path)) > 1]:
            raise ValueError(f"{twice[0]} is named twice among the scans to join")
        own = reading if len(paths) == 1 else replace(reading, exclude=None)
        parts = [Scan(path, own, is_part=join) for path in paths]
        self.first = first = parts[0]
        for part in parts[1:]:
            require_same_images(first, part)
        super().__init__(parts)
        self.reading = reading
        self.name = first.name if len(parts) == 1 else names[0] if len(names) == 1 else " + ".join(names)
        self.numbers = np.repeat(np.arange(len(parts)), np.diff(self.starts))  # of each view's scan
        if len(parts) > 1:
            require_size(self.name, *self.shape)
            *starts, total = accumulate((part.raw.uncropped[0] for part in parts), initial=0)
            excluded = listed("--exclude", reading.exclude, total)
            for number, part in enumerate(parts):
                among_stored = starts[number] + np.array(part.raw.window[0])
                part.among_joined = {self.shape[0]: np.flatnonzero(self.numbers == number), total: among_stored}
                part.excluded = excluded[among_stored]
                if part.excluded.all():
                    raise ValueError(f"--exclude leaves no view of {part.name}")
        self.excluded = np.concatenate([part.excluded for part in parts])

    @property
    def has_own_heights(self) -> bool:
        """Whether the scanner's headers say how high the sample stood in each."""
        return len(self.parts) > 1 and all(part.stored.instrument.height is not None for part in self.parts)

    def geometry(self, given: Overrides) -> Nominal:
        """The starting one."""
        if given.heights is not None and len(self.parts) == 1:
            raise ValueError(f"--heights is for scans that are joined, but {self.name} is alone; see --join")
        if given.heights is not None and len(given.heights) != len(self.parts):
            raise ValueError(
                f"--heights has {len(given.heights)} numbers, but needs {len(self.parts)}, one for each scan"
            )
        if len(self.parts) == 1:
            return nominal_geometry(self.first, given)
        is_raised = given.heights is not None or (self.has_own_heights and given.whole is None)
        each = [
            nominal_geometry(part, replace(given, reverse_feed=False) if is_raised else given) for part in self.parts
        ]
        for part, nominal in zip(self.parts[1:], each[1:], strict=True) if given.whole is None else ():
            require_same_instrument((self.first.name, each[0]), (part.name, nominal))
        heights = self._heights(given, each[0].metres) if is_raised else np.zeros(len(each))
        if heights.any() and self.first.is_sinogram:
            raise ValueError(f"--heights is for stacks of images, but {self.first.name} is a sinogram")
        lifts = np.outer(heights, [0, 0, 1])
        views = _in_a_row([nominal.views.translated(lift) for nominal, lift in zip(each, lifts, strict=True)])
        if not is_raised and any(part.stored.instrument.height is not None for part in self.parts) and not given.whole:
            warn(f"not all scans of {self.name} say how high the sample stood, so they start level; give --heights")
        description = each[0].description + f"; at the heights {', '.join(f'{z:g}' for z in heights)}" * is_raised
        return replace(
            each[0], views=views, grid=_holding([nominal.grid for nominal in each], lifts), description=description
        )

    def _heights(self, given: Overrides, metres: float | None) -> np.ndarray:
        """Of each scan's beam, in the frame of the sample."""
        if given.heights is not None:
            heights = np.array(given.heights, float)
        else:
            instruments = [part.stored.instrument for part in self.parts]
            heights = np.array(
                [-(each.height or 0) * (each.metres or 1) / (metres or each.metres or 1) for each in instruments]
            )
            heights -= (heights.min() + heights.max()) / 2
        return (-heights if given.reverse_feed else heights) + 0.0


def require_same_images(first: Scan, other: Scan) -> None:
    if (first.raw.uncropped[1:], first.is_sinogram) != (other.raw.uncropped[1:], other.is_sinogram):
        sizes = [" x ".join(map(str, each.raw.uncropped[1:])) for each in (other, first)]
        raise ValueError(
            f"{other.name} does not belong with {first.name}: its detector has {sizes[0]} pixels, not {sizes[1]}"
        )


def require_same_instrument(first: tuple[str, Nominal], other: tuple[str, Nominal]) -> None:
    """Each is a scan's name and its geometry."""
    for what, theirs in _traits(first[1]).items():
        own = _traits(other[1])[what]
        are_lengths = isinstance(own, float) and isinstance(theirs, float)
        if not (math.isclose(own, theirs, rel_tol=_SAME_LENGTH) if are_lengths else own == theirs):  # type: ignore[arg-type]
            shown = [f"{each:g}" if isinstance(each, float) else each for each in (own, theirs)]
            raise ValueError(f"{other[0]} does not belong with {first[0]}: its {what} is {shown[0]}, not {shown[1]}")


def _traits(nominal: Nominal) -> dict[str, str | float]:
    views = nominal.views
    width, height = np.median(views.pitch, axis=0).tolist()
    traits: dict[str, str | float] = {
        "unit of length": "unknown" if nominal.metres is None else f"{nominal.metres:g} m",
        "beam": "a cone" if views.cone else "parallel",
        "detector": "flat" if views.radius is None else "curved",
        "detector's pitch across the columns": width,
        "detector's pitch down the rows": height,
    }
    if views.cone:
        to_axis, to_detector = Orbit.of(views).distances(views).tolist()
        traits |= {"beam's length to the axis": to_axis, "beam's length to the detector": to_detector}
    return traits


def _in_a_row(parts: list[Views]) -> Views:
    radii = [views.radius for views in parts if views.radius is not None]
    vectors = np.concatenate([views.vectors for views in parts])
    return replace(parts[0], vectors=vectors, radius=np.concatenate(radii) if radii else None)


def _holding(grids: list[Grid], lifts: np.ndarray) -> Grid:
    """With the first one's voxels, and room for all of them once they are lifted."""
    low, high = np.array(
        [(Box.of(grid).low + lift, Box.of(grid).high + lift) for grid, lift in zip(grids, lifts, strict=True)]
    ).swapaxes(0, 1)
    return Box(low.min(axis=0), high.max(axis=0)).grid(np.resize(grids[0].spacing, 3), grids[0].ndim)
