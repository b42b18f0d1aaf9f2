"""Weighting projections so that a toolbox's FDK, which assumes an ideal orbit, gives what ours does."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from geograd.arrays import Array, finite_array, to_host
from geograd.backends import CpuBackend
from geograd.geometry import Orbit, Views
from geograd.geometry.circles import circles_in
from geograd.reconstruction.weights import FdkWeights, warn_unless_circular


def widened(views: Views) -> tuple[Views, int]:
    """A detector that reaches equally far to both sides of the axis, and how many columns it adds in front.

    The toolboxes cut a filtered view off at the detector's edges, which loses the far side of an offset scan.
    """
    if not views.cone:
        raise ValueError("the toolboxes' FDK needs a cone beam; use geograd's fdk for a parallel one")
    orbit = Orbit.of(views)
    if orbit.axis[2] != 1 or orbit.across_rows or views.radius is not None:
        raise ValueError(
            "the toolboxes' FDK needs an orbit about z and a flat detector whose columns run along z; use geograd's fdk"
        )
    if circles_in(views, orbit).any():
        raise ValueError("the toolboxes' FDK needs a single orbit, and this geometry has several; use geograd's fdk")
    warn_unless_circular(views, orbit, stacklevel=4)
    added = int(np.clip(round(2 * orbit.axis_pixel(views)), -views.cols, views.cols))
    wide = views.with_detector(centre=views.centre + added / 2 * views.u, cols=views.cols + abs(added))
    return wide, max(-added, 0)


def preweight(stack: Array, views: Views, out: np.ndarray, first: int, theirs: Callable[[int], np.ndarray]) -> None:
    """Fill `out` from column `first` on. `theirs` gives the toolbox's own counterpart of `FdkWeights`."""
    ours = FdkWeights(views, Orbit.of(views))
    host = CpuBackend()
    columns = slice(first, first + views.cols)
    for view in range(len(views)):
        image = to_host(finite_array("projections", stack[view]))
        out[view, :, columns] = image * ours.of(slice(view, view + 1), slice(None), host)[0] / theirs(view)[:, columns]
