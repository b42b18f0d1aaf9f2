"""The voxels that the full joint fit solves for, and the part of the detector that it uses."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from geograd.calibration.joint.sampling import Sampling
from geograd.calibration.parameters.tangents import Tangents
from geograd.calibration.subset import FEWEST_LINES
from geograd.geometry import Box, Grid, Orbit, Views
from geograd.geometry.field_of_view import seen_box
from geograd.geometry.views import CENTRE, U
from geograd.projector.resampling import SPLINE_REACH

# In the detector's pixels:
_FINEST_VOXEL = 0.7  # rays would pass between smaller voxels, so pixels take their place
_LEAST_BINNED = 1.3  # smaller voxels can match the views as they are


@dataclass(frozen=True, eq=False)
class Scene:
    """What is known of a scan's rays and of its object."""

    views: Views
    orbit: Orbit
    usable: np.ndarray  # the numbers of the views
    planar: bool
    support: Box  # of the object
    is_truncated: bool


@dataclass(frozen=True, eq=False)
class Extent:
    window: tuple[slice, slice]  # the detector's rows and columns that are read
    middle: np.ndarray  # of the window, as a column and a row from the detector's centre
    sampling: Sampling  # of the window
    grid: Grid

    @classmethod
    def of(cls, wanted: Grid, scene: Scene, coarseness: int = 1) -> Extent:
        """The lines of the detector that see the `wanted` grid, which is then padded to all that their rays meet.

        With a `coarseness`, the voxels are so many times as large, and only the object's own support is covered.
        """
        views, orbit, chosen, planar = scene.views, scene.orbit, scene.usable, scene.planar
        across = int(orbit.across_rows)
        pixel = orbit.pixel_size(views)
        is_along = np.abs(orbit.axis) > 0.99
        pixels = np.where(is_along, pixel[1 - across], pixel[across])
        voxels = np.append(wanted.spacing, pixels[2])[:3]
        spacing = coarseness * np.where(voxels < _FINEST_VOXEL * pixels, pixels, voxels)
        factors = np.empty(2)
        factors[across] = spacing[~is_along].max() / pixel[across]
        factors[1 - across] = spacing[is_along if is_along.any() else ~is_along].max() / pixel[1 - across]
        factors[factors < _LEAST_BINNED] = 1

        native = np.array([views.cols, views.rows])
        first, stop = np.zeros(2, int), native.copy()
        if not planar and (views.radius is None or not across):
            seen = Box.of(wanted) & seen_box(views[chosen], orbit[chosen], False, 0)
            fewest = math.ceil((FEWEST_LINES + 2) * factors[1 - across])
            first[1 - across], stop[1 - across] = _lines_under(seen, views[chosen], 1 - across, fewest)
        lines = stop - first
        counts = np.clip(np.round(lines / factors), np.minimum(lines, FEWEST_LINES), lines).astype(int)
        counts[1] = 1 if planar else counts[1]
        # The blur of the outermost pixels would need data from beyond the edge.
        cols, rows = (counts - 2 * ((counts < lines) & (counts > 4))).tolist()
        sampling = Sampling(rows, cols, lines / counts, chosen, keeps_pixels=True)

        middle = (first + stop - native) / 2
        cropped = views.centred_on(*middle).with_detector(cols=int(lines[0]), rows=int(lines[1]))
        # What is too faint to count as the object's support must still show in the user's volume.
        filled = scene.support | Box.of(wanted) if coarseness == 1 else scene.support
        box = seen_box(cropped[chosen], orbit[chosen], scene.is_truncated, 0) & filled
        window = slice(int(first[1]), int(stop[1])), slice(int(first[0]), int(stop[0]))
        return cls(window, middle, sampling, _on_lattice(box, wanted, spacing, 2 if planar else 3))

    @property
    def factor(self) -> float:
        """The detector's own pixels per pixel of the fit."""
        return float(self.sampling.factors[: self.grid.ndim - 1].max())

    @property
    def cells(self) -> int:
        """That the rays of all views cross."""
        return len(self.sampling.chosen) * self.sampling.cells_crossed(self.grid)

    def centred(self, tangents: Tangents) -> Tangents:
        """Those of a detector whose centre is the window's."""
        change = np.eye(4)
        change[CENTRE, U:] = self.middle
        return replace(tangents, vectors=change @ tangents.vectors, directions=change @ tangents.directions)


def _lines_under(box: Box, views: Views, axis: int, fewest: int) -> tuple[int, int]:
    """The first of the columns (axis 0) or rows that the box falls on in any view, and one past the last."""
    count = (views.cols, views.rows)[axis]
    corners = np.array(list(itertools.product(*zip(box.low, box.high, strict=True))))
    places = np.clip(views.locate(corners)[..., axis] + count / 2, 0, count)
    length = min(max(math.ceil(places.max()) - math.floor(places.min()), fewest), count)
    first = int(np.clip(round((places.min() + places.max() - length) / 2), 0, count - length))
    return first, first + length


def _on_lattice(box: Box, wanted: Grid, spacing: np.ndarray, ndim: int) -> Grid:
    """A grid over the box, with a voxel on the first of `wanted`. So no interpolation blurs the result."""
    origin, spacing = wanted.origin[:ndim], spacing[:ndim]
    first = np.ceil((box.low[:ndim] - origin) / spacing - SPLINE_REACH + 1e-3)
    last = np.floor((box.high[:ndim] - origin) / spacing + SPLINE_REACH - 1e-3)
    return Grid((last - first + 1)[::-1], spacing, origin + (first + last) / 2 * spacing)
