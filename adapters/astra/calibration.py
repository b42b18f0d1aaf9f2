"""Self-calibration on ASTRA's dicts and layouts."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import AstraDict, Setup, to_stack, vector_reader, write_grid, write_views
from geograd.arrays import Array, Placement, real_array
from geograd.calibration import Free, Request, Smooth, broadcast_weights, calibrate_scan
from geograd.results.findings import emit_warnings, fields_of
from geograd.results.result import ScanResult
from geograd.results.storage import read_record


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(ScanResult):
    """A calibrated scan in ASTRA's form. `print` it for a summary; docs/results.md lists all that it holds."""

    _placement: Placement

    @cached_property
    def proj_geom(self) -> dict[str, Any]:
        """The calibrated geometry, of the *_vec type."""
        return write_views(self._record.views, self._record.grid.ndim)

    @cached_property
    def vol_geom(self) -> dict[str, Any]:
        return write_grid(self._record.grid)

    @cached_property
    def volume(self) -> Array:
        """Voxel values on `vol_geom`, reconstructed on first use."""
        return self._placement.put(Setup(self._record.views, self._record.grid).volume_out(self._record.volume()))


def calibrate(
    projections: ArrayLike,
    proj_geom: AstraDict,
    vol_geom: AstraDict,
    *,
    free: Free = ("cor",),
    weights: ArrayLike | None = None,
    smooth: Smooth = None,
    volume: ArrayLike | None = None,
    basis: str | None = None,
    effort: float = 1.0,
    progress: bool = True,
    device: str = "auto",
    comm: Any = None,
) -> Calibration:
    """Find the true geometry of a scan from its own projections, which are line integrals.

    free: the parameters that may move: names from docs/conventions.md, and at most one `Parameterization`.
    weights: of the pixels, with the projections' axes and length 1 along shared ones. Zero leaves a pixel out.
    smooth: makes per-view parameters splines with knots this many views apart; or a dict of that by name.
    volume: the object, if it is known, on `vol_geom`. It is held fixed.
    basis: of the solver's volume (by default quadratic), and of `volume` (by default voxel values).
    effort: scales the work, and with it the resolution of the finest level.
    comm: an mpi4py communicator. Each rank passes the whole scan, of which it reads a part, or its own run of views.
    """

    def prepare() -> Request:
        setup = Setup.read(proj_geom, vol_geom)
        views, grid = setup.views, setup.grid
        array = real_array("projections", projections)
        mask = broadcast_weights(weights, array.shape)
        return Request.check(
            setup.stack("projections", array, finite=False, any_views=comm is not None),
            views,
            grid,
            vector_reader(len(views), grid.ndim),
            free=free,
            weights=None if mask is None else to_stack(mask, grid.ndim),
            smooth=smooth,
            volume=None if volume is None else setup.volume_in(volume),
            basis=basis,
            effort=effort,
        )

    record = calibrate_scan(prepare, progress=progress, device=device, comm=comm)
    emit_warnings(record)
    return Calibration(**fields_of(record), _record=record, _placement=Placement.of(projections))


def load(path: str | os.PathLike[str]) -> Calibration:
    """A calibration that either adapter or the command line saved."""
    record = read_record(path)
    return Calibration(**fields_of(record), _record=record, _placement=Placement())
