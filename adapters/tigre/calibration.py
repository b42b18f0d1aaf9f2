"""Self-calibration on TIGRE's objects and layouts."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import vector_reader
from geograd.adapters.tigre.conversion import from_world
from geograd.adapters.tigre.fields import Fields, read_scan
from geograd.adapters.tigre.writing import write_geometry
from geograd.arrays import Array, Placement
from geograd.calibration import Free, Request, Smooth, broadcast_weights, calibrate_scan
from geograd.geometry import Orbit, Views
from geograd.geometry.misalignments import KINDS, misalign
from geograd.results.findings import emit_warnings, fields_of
from geograd.results.result import ScanResult
from geograd.results.storage import read_record


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(ScanResult):
    """A calibrated scan in TIGRE's form. `print` it for a summary; docs/results.md lists all that it holds.

    `geo` is a copy of the geometry that was given, with the calibrated fields. It goes with `angles`.
    """

    geo: Any
    angles: np.ndarray
    _placement: Placement

    @cached_property
    def volume(self) -> Array:
        """Voxel values, reconstructed on first use."""
        return self._placement.put(self._record.volume())


def calibrate(
    projections: ArrayLike,
    geo: Any,
    angles: ArrayLike,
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
    """Find the true geometry of a scan from its own projections; see the ASTRA adapter's `calibrate`.

    A `Parameterization` returns vectors as `to_astra` does. Parameters whose result TIGRE could
    not express are refused before the work starts.
    """

    def prepare() -> Request:
        fields, views = read_scan(geo, angles)
        stack = fields.stack("projections", projections, finite=False, any_views=comm is not None)
        request = Request.check(
            stack,
            views,
            fields.grid,
            vector_reader(len(views), 3),
            free=free,
            weights=broadcast_weights(weights, stack.shape),
            smooth=smooth,
            volume=None if volume is None else fields.volume(volume),
            basis=basis,
            effort=effort,
        )
        _refuse_the_inexpressible(request, fields, geo)
        return request

    record = calibrate_scan(prepare, progress=progress, device=device, comm=comm)
    emit_warnings(record)
    new_geo, new_angles = _write(record.views, Fields.read(geo, angles), geo)
    return Calibration(
        **fields_of(record), _record=record, geo=new_geo, angles=new_angles, _placement=Placement.of(projections)
    )


def load(path: str | os.PathLike[str]) -> Calibration:
    """A calibration that either adapter or the command line saved. `geo` is as `from_astra` makes it."""
    record = read_record(path)
    geo, angles = from_world(record.views, record.grid)
    return Calibration(**fields_of(record), _record=record, geo=geo, angles=angles, _placement=Placement())


def _write(views: Views, nominal: Fields, geo: Any) -> tuple[Any, np.ndarray]:
    return write_geometry(views, nominal.grid, np.median(nominal.origin, axis=0), geo, nominal.angles[:, 0])


def _refuse_the_inexpressible(request: Request, nominal: Fields, geo: Any) -> None:
    views = request.views
    _write(views, nominal, geo)
    trial = {name: np.full((len(views), len(KINDS[name].components)), 0.1) for name in request.names}
    try:
        _write(misalign(views, Orbit.of(views), trial), nominal, geo)
    except ValueError as error:
        raise ValueError(f"free={request.names}: {error}. The ASTRA adapter can, after to_astra") from None
