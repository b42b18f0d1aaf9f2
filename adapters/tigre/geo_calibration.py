"""Self-calibration on TIGRE's objects and layouts."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import vector_reader
from geograd.adapters.manual import with_shared_text
from geograd.adapters.tigre.conversion import from_world
from geograd.adapters.tigre.fields import Fields, read_scan
from geograd.adapters.tigre.writing import write_geometry
from geograd.arrays import Array, Placement
from geograd.calibration import Free, Labels, Request, Smooth, broadcast_weights, calibrate_scan
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.misalignments import KINDS, misalign
from geograd.results.findings import emit_warnings, fields_of
from geograd.results.result import ScanResult
from geograd.results.reuse import corrected
from geograd.results.storage import read_record

_TRIAL_VALUE = 0.4  # a length or an angle, far enough above rounding to show what a parameter does to the views


@with_shared_text
@dataclass(frozen=True, eq=False, repr=False)
class Calibration(ScanResult):
    """A calibrated scan in TIGRE's form, as `calibrate` and `load` return it. `print` it for a summary.

    Attributes
    ----------
    $tigre_result
    $findings
    $result_members

    Examples
    --------
    >>> from geograd.adapters import tigre
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(40, 1, 32, cone=False), {"cor": 1.5})
    >>> geo, angles = tigre.from_astra(scan.proj_geom, scan.vol_geom)
    >>> result = tigre.calibrate(tigre.from_astra_projections(scan.projections), geo, angles, progress=False)
    >>> round(abs(result.geo.COR), 1), result.angles.shape, result.volume.shape
    (1.5, (40,), (1, 32, 32))
    >>> "cor" in result.summary()
    True
    >>> result.verdict.start_share < 1  # the start was less sharp
    True
    >>> result.reliable
    True
    >>> round(result.axis.column), round(result.axis.degrees)
    (17, 0)
    >>> result.residual_after < result.residual_before, result.loss_history.ndim
    (True, 1)
    >>> next_geo, next_angles = result.apply(geo, angles[::2])
    >>> figure = result.figure()
    >>> result.save("calibration.json")
    """

    _written: tuple[Any, np.ndarray] | str  # or why TIGRE cannot express the result
    _placement: Placement

    @property
    def geo(self) -> Any:
        """The calibrated geometry. Raises ValueError if a Parameterization led to one that TIGRE cannot express."""
        return self._expressed()[0]

    @property
    def angles(self) -> np.ndarray:
        """The calibrated angles, which go with `geo`."""
        return self._expressed()[1]

    @with_shared_text
    def apply(self, geo: Any, angles: ArrayLike) -> tuple[Any, np.ndarray]:
        """Put the shared corrections on the geometry of another scan.

        $apply_summary

        Parameters
        ----------
        $tigre_geometry

        Returns
        -------
        $tigre_result

        Raises
        ------
        $apply_raises
            Also if TIGRE cannot express the result.

        Warns
        -----
        $apply_warns
        """
        fields, views = read_scan(geo, angles, measured=True)
        return _write(corrected(self._record, views, 3, "geo", stacklevel=2), fields, geo)

    def _expressed(self) -> tuple[Any, np.ndarray]:
        if isinstance(self._written, str):
            raise ValueError(self._written)
        return self._written

    @cached_property
    def volume(self) -> Array:
        """The object, as float32 attenuation per unit length of shape `geo.nVoxel`, reconstructed on first use.

        It is in the library (NumPy or CuPy) of the projections.

        Raises
        ------
        ValueError
            If the result was loaded from a file, or is on an MPI rank other than 0. Use `fdk` there.
        """
        return self._placement.put(self._record.volume())


@with_shared_text
def calibrate(
    projections: ArrayLike,
    geo: Any,
    angles: ArrayLike,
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
    projections : array_like, shape (views, rows, columns)
        Line integrals: after the flat field and -log. NumPy or CuPy; a memory map is read in batches.
    $tigre_geometry
        With `geo`, they are the starting geometry.
    $calibrate_options

    Returns
    -------
    Calibration
        `print` it for a summary. It has:

        $tigre_result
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
    fdk, prepare_fdk : Reconstruct with the calibrated geometry.

    Notes
    -----
    $parameters

    The names are geograd's, not TIGRE's fields, and x, y, z and a Parameterization's `Vectors` are those
    of `to_astra`. A name whose result TIGRE could not express, such as axis_tilt in a parallel beam,
    raises ValueError before the work starts.

    Examples
    --------
    >>> from geograd.adapters import tigre
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(40, 1, 32), {"cor": 1.5})
    >>> geo, angles = tigre.from_astra(scan.proj_geom, scan.vol_geom)
    >>> projections = tigre.from_astra_projections(scan.projections)
    >>> result = tigre.calibrate(projections, geo, angles, free=["cor"], progress=False)
    >>> round(result.values["cor"], 1)
    1.5
    >>> tigre.fdk(projections, result.geo, result.angles).shape
    (1, 32, 32)
    """

    def prepare() -> Request:
        fields, views = read_scan(geo, angles, measured=True)
        stack = fields.stack("projections", projections, finite=False, any_views=comm is not None)
        request = Request.check(
            stack,
            views,
            fields.grid,
            vector_reader(len(views), 3),
            free=free,
            weights=broadcast_weights(weights, stack.shape),
            smooth=smooth,
            groups=groups,
            volume=None if volume is None else fields.volume(volume),
            basis=basis,
            effort=effort,
            method=method,
        )
        _refuse_the_inexpressible(request, fields, geo)
        return request

    record = calibrate_scan(prepare, progress=progress, device=device, comm=comm)
    emit_warnings(record)
    written: tuple[Any, np.ndarray] | str
    try:
        written = _write(record.views, Fields.read(geo, angles), geo)
    except ValueError as error:
        written = f"{error}, so the result has no geo. Save it, and load that with the ASTRA adapter"
        warnings.warn(written, stacklevel=2)
    return Calibration(**fields_of(record), _record=record, _written=written, _placement=Placement.of(projections))


@with_shared_text
def load(path: str | os.PathLike[str]) -> Calibration:
    """Read a calibration that either adapter or the command line saved.

    Parameters
    ----------
    $load_parameters

    Returns
    -------
    Calibration
        With `geo` of the class that `from_astra` gives. It has no `volume`, and so no slices in its figure.

    Raises
    ------
    $load_raises
        Also if TIGRE cannot express its geometry.

    Examples
    --------
    >>> from geograd.adapters import astra, tigre
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(40, 1, 32), {"cor": 1.5})
    >>> astra.calibrate(scan.projections, scan.proj_geom, scan.vol_geom, progress=False).save("calibration.json")
    >>> result = tigre.load("calibration.json")
    >>> result.geo.mode, result.angles.shape
    ('cone', (40,))
    """
    record = read_record(path)
    had_offset = record.views.cone and _has_offset(record.nominal, record.grid)
    written = from_world(record.views, record.grid, avoid_offset=not had_offset)
    return Calibration(**fields_of(record), _record=record, _written=written, _placement=Placement())


def _has_offset(views: Views, grid: Grid) -> bool:
    """Whether the axis falls beside the detector's middle column, as in a half-fan scan."""
    return abs(Orbit.of(views, grid.centre_in_space).axis_pixel(views)) > 1e-6


def _write(views: Views, nominal: Fields, geo: Any) -> tuple[Any, np.ndarray]:
    origin = np.median(nominal.origin, axis=0)
    return write_geometry(views, nominal.grid, origin, geo, nominal.angles, avoid_offset=not nominal.offset.any())


def _refuse_the_inexpressible(request: Request, nominal: Fields, geo: Any) -> None:
    views = request.views
    _write(views, nominal, geo)
    trial = {name: np.full((len(views), len(KINDS[name].components)), _TRIAL_VALUE) for name in request.names}
    names = request.names
    if request.custom is not None:
        unknowns = request.unknowns()
        point = unknowns.zeros()
        point[unknowns.custom_span] = np.random.default_rng(0).uniform(1, 2, np.size(request.custom.initial))  # pixels
        views = unknowns.views(point)
        names = [*names, request.custom.name]
    try:
        _write(misalign(views, Orbit.of(views), trial), nominal, geo)
    except ValueError as error:
        raise ValueError(f"free={names}: {error}. The ASTRA adapter can, after to_astra") from None
