"""Self-calibration on ASTRA's dicts and layouts."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import (
    AstraDict,
    Setup,
    read_views,
    to_stack,
    vector_reader,
    write_grid,
    write_views,
)
from geograd.adapters.manual import with_shared_text
from geograd.arrays import Array, Placement
from geograd.calibration import Free, Labels, Request, Smooth, broadcast_weights, calibrate_scan
from geograd.lazy import real_or_lazy_array
from geograd.results.findings import emit_warnings, fields_of
from geograd.results.result import ScanResult
from geograd.results.reuse import corrected
from geograd.results.storage import read_record


@with_shared_text
@dataclass(frozen=True, eq=False, repr=False)
class Calibration(ScanResult):
    """A calibrated scan in ASTRA's form, as `calibrate` and `load` return it. `print` it for a summary.

    Attributes
    ----------
    proj_geom, vol_geom : dict
        The calibrated geometry, of the ``*_vec`` type, and the volume geometry.
    $findings
    $result_members

    Examples
    --------
    >>> from geograd.adapters.astra import calibrate
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(40, 1, 32), {"cor": 1.5})
    >>> result = calibrate(scan.projections, scan.proj_geom, scan.vol_geom, progress=False)
    >>> round(result.values["cor"], 1), result.units["cor"], result.warnings
    (1.5, 'length', ())
    >>> result.proj_geom["type"], result.vol_geom["GridColCount"], result.volume.shape
    ('fanflat_vec', 32, (32, 32))
    >>> "cor" in result.summary()
    True
    >>> result.verdict.start_share < 1  # the start was less sharp
    True
    >>> result.reliable
    True
    >>> result.residual_after < result.residual_before, result.loss_history.ndim
    (True, 1)
    >>> result.apply(circular_geometry(90, 1, 32)[0])["Vectors"].shape
    (90, 6)
    >>> round(result.axis.column), round(result.axis.degrees)
    (17, 0)
    >>> result.figure().savefig("report.png")
    >>> result.save("calibration.json")
    """

    _placement: Placement

    @cached_property
    def proj_geom(self) -> dict[str, Any]:
        """The calibrated geometry, of the ``*_vec`` type, for ASTRA or for this module's functions."""
        return write_views(self._record.views, self._record.grid.ndim)

    @cached_property
    def vol_geom(self) -> dict[str, Any]:
        """The volume geometry that was given, with its window written out."""
        return write_grid(self._record.grid)

    @with_shared_text
    def apply(self, proj_geom: AstraDict) -> dict[str, Any]:
        """Put the shared corrections on the geometry of another scan.

        $apply_summary

        Parameters
        ----------
        proj_geom : dict
            That scan's nominal geometry. It is not changed.

        Returns
        -------
        dict
            The corrected geometry, of the ``*_vec`` type.

        Raises
        ------
        $apply_raises

        Warns
        -----
        $apply_warns
        """
        views, ndim = read_views(proj_geom)
        return write_views(corrected(self._record, views, ndim, "proj_geom", stacklevel=2), ndim)

    @cached_property
    def volume(self) -> Array:
        """The object on `vol_geom`, as float32 attenuation per unit length, reconstructed on first use.

        It is [z, y, x], or in 2D [y, x] with y falling, in the library (NumPy or CuPy) of the projections.

        Raises
        ------
        ValueError
            If the result was loaded from a file, or is on an MPI rank other than 0. Use `fdk` there.
        """
        return self._placement.put(Setup(self._record.views, self._record.grid).volume_out(self._record.volume()))


@with_shared_text
def calibrate(
    projections: ArrayLike,
    proj_geom: AstraDict,
    vol_geom: AstraDict,
    *,
    free: Free = ("cor",),
    weights: ArrayLike | None = None,
    smooth: Smooth = None,
    groups: Labels = None,
    volume: ArrayLike | None = None,
    basis: str | None = None,
    method: str = "auto",
    effort: float = 1.0,
    progress: bool = True,
    device: str = "auto",
    comm: Any = None,
) -> Calibration:
    """Find the true geometry of a scan from its own projections.

    $calibrate_summary

    Parameters
    ----------
    projections : array_like, shape (rows, views, columns), or (views, columns) in 2D
        Line integrals: after the flat field and -log. NumPy or CuPy; a memory map is read in batches.
    $astra_geometries
        They are the starting geometry. `vol_geom` says where the result's volume and a known one lie, and may be a
        single slice. It changes the work only with method="joint".
    $calibrate_options

    Returns
    -------
    Calibration
        `print` it for a summary. It has:

        proj_geom, vol_geom : dict
            The calibrated geometry, of the ``*_vec`` type, and the volume geometry.
        $findings
        $result_members

    Raises
    ------
    $calibrate_raises

    Warns
    -----
    $calibrate_warns

    See Also
    --------
    fdk, prepare_fdk, OpTomo : Reconstruct with the calibrated geometry.

    Notes
    -----
    $parameters

    Examples
    --------
    A cone beam whose axis is 1.5 units off, and whose detector is rolled by 2°:

    >>> import numpy as np
    >>> from geograd.adapters.astra import calibrate, fdk
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> proj_geom, vol_geom = circular_geometry(30, 16, 24)
    >>> projections = simulate_scan(proj_geom, vol_geom, {"cor": 1.5, "detector_roll": np.radians(2)}).projections
    >>> result = calibrate(projections, proj_geom, vol_geom, free=["cor", "detector_roll"], progress=False)
    >>> print(f"{result.values['cor']:.1f}, {np.degrees(result.values['detector_roll']):.0f}°")
    1.5, 2°
    >>> fdk(projections, result.proj_geom, vol_geom).shape
    (16, 24, 24)
    """

    def prepare() -> Request:
        setup = Setup.read(proj_geom, vol_geom)
        views = setup.views
        grid = setup.grid
        array = real_or_lazy_array("projections", projections)
        mask = broadcast_weights(weights, array.shape)
        return Request.check(
            setup.stack("projections", array, finite=False, any_views=comm is not None),
            views,
            grid,
            vector_reader(len(views), grid.ndim),
            free=free,
            weights=None if mask is None else to_stack(mask, grid.ndim),
            smooth=smooth,
            groups=groups,
            volume=None if volume is None else setup.volume_in(volume),
            basis=basis,
            effort=effort,
            method=method,
        )

    record = calibrate_scan(prepare, progress=progress, device=device, comm=comm)
    emit_warnings(record)
    return Calibration(**fields_of(record), _record=record, _placement=Placement.of(projections))


@with_shared_text
def load(path: str | os.PathLike[str]) -> Calibration:
    """Read a calibration that either adapter or the command line saved.

    Parameters
    ----------
    $load_parameters

    Returns
    -------
    Calibration
        Without a `volume`, and so without slices in its figure.

    Raises
    ------
    $load_raises

    Examples
    --------
    >>> from geograd.adapters.astra import calibrate, load
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(40, 1, 32), {"cor": 1.5})
    >>> calibrate(scan.projections, scan.proj_geom, scan.vol_geom, progress=False).save("calibration.json")
    >>> round(load("calibration.json").values["cor"], 1)
    1.5
    """
    record = read_record(path)
    return Calibration(**fields_of(record), _record=record, _placement=Placement())
