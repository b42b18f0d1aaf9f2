"""Simulated scans on ASTRA's dicts and layouts."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import AstraDict, Setup, from_stack, read_views, write_grid, write_views
from geograd.arrays import finite_host, positive_count, positive_number
from geograd.backends import choose_backend
from geograd.geometry import Orbit, Views
from geograd.geometry.misalignments import KINDS, misalign
from geograd.simulation.accuracy import geometry_error, in_true_frame
from geograd.simulation.acquisition import circular_scan, in_realistic_beam, with_noise
from geograd.simulation.phantoms import Phantom, random_ellipsoids
from geograd.simulation.seeds import Seed, generator

_BODY = (0.35, 0.28, 0.35)  # radii, of the volume's extent: it stays in view when the axis is a tenth off
_MOST_PHOTONS = 1e15  # NumPy's Poisson numbers end near 1e19, and voids can be brighter than air


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    """What `simulate_scan` returns: the arguments of the ASTRA adapter's `calibrate`, and the truth.

    Attributes
    ----------
    projections : ndarray of float32, shape (rows, views, columns), or (views, columns) in 2D
        Line integrals along the true geometry.
    proj_geom, vol_geom : dict
        Copies of the geometries that were given. `proj_geom` is the nominal one, to start from.
    true_proj_geom : dict
        The geometry that made the projections, of the ``*_vec`` type.

    Examples
    --------
    >>> import numpy as np
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(20, 8, 16, cone=False), {"cor": 2})
    >>> scan.projections.shape, scan.true_volume.shape
    ((8, 20, 16), (8, 16, 16))
    >>> round(scan.geometry_error(scan.proj_geom), 1)
    2.0

    Raising the whole instrument is only a move of the object, and so no error:

    >>> raised = scan.true_proj_geom | {"Vectors": scan.true_proj_geom["Vectors"] + np.eye(12)[5]}
    >>> round(scan.geometry_error(raised), 3)
    0.0
    >>> np.allclose(scan.in_true_frame(raised)["Vectors"][:, 5], 0, atol=1e-3)
    True
    """

    projections: np.ndarray
    proj_geom: dict[str, Any]
    vol_geom: dict[str, Any]
    true_proj_geom: dict[str, Any]
    _truth: Setup = field(repr=False)
    _phantom: Phantom = field(repr=False)

    @cached_property
    def true_volume(self) -> np.ndarray:
        """The object on `vol_geom`, as float32 attenuation per unit length in ASTRA's layout, computed on first use."""
        return self._truth.volume_out(self._phantom.values(self._truth.grid))

    def geometry_error(self, proj_geom: AstraDict) -> float:
        """Measure how far a geometry is from the truth.

        Parameters
        ----------
        proj_geom : dict
            Such as a calibration's `proj_geom`, or the nominal one.

        Returns
        -------
        float
            The RMS distance, in detector pixels, between where it and the true geometry show the
            centres of the object's solids, after `in_true_frame`.

        Raises
        ------
        ValueError
            If `proj_geom` is not valid, or has another beam, detector size or number of views than the scan.
        """
        return geometry_error(self._read(proj_geom), self._truth.views, self._phantom)

    def in_true_frame(self, proj_geom: AstraDict) -> dict[str, Any]:
        """Move a geometry as a whole, so that what it reconstructs lies on `true_volume`.

        No data can tell the object's position and orientation, nor its size in a cone beam, so a
        calibration may be right and still differ from the truth in these.

        Parameters
        ----------
        proj_geom : dict
            Such as a calibration's `proj_geom`.

        Returns
        -------
        dict
            It, of the ``*_vec`` type, under the shift, turn and scale that best match the truth.

        Raises
        ------
        ValueError
            As for `geometry_error`.
        """
        posed = in_true_frame(self._read(proj_geom), self._truth.views, self._phantom)
        return write_views(posed, self._truth.grid.ndim)

    def _read(self, proj_geom: AstraDict) -> Views:
        views, ndim = read_views(proj_geom)
        true = self._truth.views
        if (ndim, views.cone, views.shape) != (self._truth.grid.ndim, true.cone, true.shape):
            raise ValueError(
                f"proj_geom is {proj_geom['type']} with {views.shape} views, rows and columns, "
                f"but the scan is {self.true_proj_geom['type']} with {true.shape}"
            )
        return views


def circular_geometry(
    views: int, rows: int, columns: int, *, cone: bool = True, arc: float = 2 * np.pi
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Make ASTRA's dicts for an ideal scan about z, whose pixels are of length one at the axis.

    Parameters
    ----------
    views, rows, columns : int
        The scan's size. One row makes it a 2D scan.
    cone : bool, optional
        A cone or fan beam that magnifies twice, with its source ``3 * columns`` from the axis.
        Otherwise the beam is parallel.
    arc : float, optional
        In radians. The views take even steps from 0, and end a step short of it.

    Returns
    -------
    proj_geom : dict
        Of the ``*_vec`` type.
    vol_geom : dict
        Unit voxels about the origin, of shape (rows, columns, columns), or (columns, columns) in 2D.

    Raises
    ------
    ValueError
        If a size is not a positive whole number, or `arc` is not positive.

    Examples
    --------
    >>> from geograd.simulation import circular_geometry
    >>> proj_geom, vol_geom = circular_geometry(60, 24, 40)
    >>> proj_geom["type"], proj_geom["Vectors"].shape, vol_geom["GridSliceCount"]
    ('cone_vec', (60, 12), 24)
    """
    shape = (positive_count("views", views), positive_count("rows", rows), positive_count("columns", columns))
    nominal, grid = circular_scan(shape, bool(cone), positive_number("arc", arc))
    return write_views(nominal, grid.ndim), write_grid(grid)


def simulate_scan(
    proj_geom: AstraDict,
    vol_geom: AstraDict,
    misalignment: Mapping[str, ArrayLike] | None = None,
    *,
    phantom: Phantom | None = None,
    beam: str = "ideal",
    photons: float | None = None,
    seed: Seed = 0,
    device: str = "auto",
) -> SimulatedScan:
    """Simulate a scan on an instrument that is not quite where its geometry says.

    Each pixel is the mean of two rays along each of its sides.

    Parameters
    ----------
    proj_geom, vol_geom : dict
        The nominal geometry, of any type that the ASTRA adapter takes. `circular_geometry` makes a pair.
    misalignment : dict, optional
        The true value of each parameter that is off. Names, units, signs and shapes are those of
        `values` in `geograd.adapters.astra.calibrate`. Values are broadcast to those shapes.
    phantom : object, optional
        From `random_ellipsoids` or `made_part`. It is placed at the centre of `vol_geom`. By default it is of
        ellipsoids, and spans 0.7 of the volume.
    beam : {"ideal", "realistic"}, optional
        A realistic one is a laboratory's: it hardens, scatters and flickers, and the panel adds blur, lag and rings.
    photons : float, optional
        The mean count of a pixel in air, for Poisson noise, up to 1e15. By default there is no noise.
    seed : int, numpy.random.Generator or None, optional
        For the default phantom and the noise, as for `numpy.random.default_rng`.
    device : {"auto", "cpu", "cuda"}, optional
        Where the integrals are computed. The results are NumPy arrays either way.

    Returns
    -------
    SimulatedScan
        With `projections`, `proj_geom` and `vol_geom` to calibrate, and `true_proj_geom`,
        `true_volume`, `geometry_error` and `in_true_frame` to judge the result.

    Raises
    ------
    ValueError
        If a geometry is not valid, a parameter is unknown, of the wrong shape or meaningless in this
        scan, the phantom is 3D and the scan 2D, `beam` is unknown, or a number is out of range.
    TypeError
        If a geometry or `misalignment` is not a dict, or `phantom` is not a phantom.
    RuntimeError
        If `device` is "cuda" and no GPU works.

    Examples
    --------
    >>> from geograd.adapters.astra import calibrate
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(40, 1, 32), {"cor": 1.5}, photons=1e5)
    >>> result = calibrate(scan.projections, scan.proj_geom, scan.vol_geom, progress=False)
    >>> round(scan.geometry_error(scan.proj_geom), 1), round(scan.geometry_error(result.proj_geom), 1)
    (1.5, 0.0)
    """
    nominal = Setup.read(proj_geom, vol_geom)
    grid = nominal.grid
    true = _misaligned(nominal, {} if misalignment is None else misalignment)
    if photons is not None and positive_number("photons", photons) > _MOST_PHOTONS:
        raise ValueError(f"photons must be at most {_MOST_PHOTONS:g}, not {photons:g}; None gives no noise")
    if not isinstance(beam, str) or beam not in ("ideal", "realistic"):
        raise ValueError(f"beam must be 'ideal' or 'realistic', not {beam!r}")
    rng = generator(seed)
    if phantom is None:
        phantom = random_ellipsoids(grid.extent * _BODY[: grid.ndim], seed=rng)
    if not isinstance(phantom, Phantom):
        raise TypeError(
            f"phantom must come from random_ellipsoids or made_part, but is of type {type(phantom).__name__}"
        )
    if grid.ndim == 2 and phantom.centres[:, 2].any():
        raise ValueError("phantom is 3D, but the scan is 2D; give random_ellipsoids two radii")
    phantom = replace(phantom, centres=phantom.centres + grid.centre_in_space)

    backend = choose_backend(device)
    with backend.activate():
        stack = phantom.scan(true, backend.xp.zeros(0))
    if beam == "realistic":
        stack = in_realistic_beam(stack, rng)
    if photons is not None:
        stack = with_noise(stack, rng, photons)
    return SimulatedScan(
        projections=np.ascontiguousarray(from_stack(stack, grid.ndim)),
        proj_geom=copy.deepcopy(dict(proj_geom)),
        vol_geom=copy.deepcopy(dict(vol_geom)),
        true_proj_geom=write_views(true, grid.ndim),
        _truth=Setup(true, grid),
        _phantom=phantom,
    )


def _misaligned(nominal: Setup, misalignment: Mapping[str, ArrayLike]) -> Views:
    if not isinstance(misalignment, Mapping):
        raise TypeError(f"misalignment must be a dict of values by name, not {type(misalignment).__name__}")
    values = {name: _per_view(name, value, nominal) for name, value in misalignment.items()}
    orbit = Orbit.of(nominal.views, nominal.grid.centre_in_space)  # as calibrate takes it, so that the pivots agree
    return misalign(nominal.views, orbit, values).checked("the misaligned geometry")


def _per_view(name: str, value: ArrayLike, nominal: Setup) -> np.ndarray:
    """A value of the shape that `calibrate` reports, as (views, components)."""
    if name not in KINDS:
        raise ValueError(f"misalignment has the unknown parameter {name!r}; the known ones are {', '.join(KINDS)}")
    kind = KINDS[name]
    components = kind.components_in(nominal.grid.ndim)
    if kind.needs_source and not nominal.views.cone:
        raise ValueError(f"misalignment has {name!r}, but a parallel beam has no source")
    if not components:
        raise ValueError(f"misalignment has {name!r}, which leaves the plane of a 2D scan")
    count = len(nominal.views)
    shape = (count,) * kind.per_view + (len(components),) * (len(components) > 1)
    numbers = finite_host(f"misalignment[{name!r}]", value)
    try:
        numbers = np.broadcast_to(numbers, shape)
    except ValueError:
        raise ValueError(f"misalignment[{name!r}] has shape {numbers.shape}, but needs {shape}") from None
    spread = np.zeros((count, len(kind.components)))
    spread[:, components] = numbers.reshape(-1, len(components))
    return spread
