"""From a calibrated geometry to ASTRA's own FDK_CUDA."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import AstraDict, Setup, write_views
from geograd.adapters.manual import with_shared_text
from geograd.geometry.views import centred
from geograd.reconstruction.handoff import preweight, widened

_CUBIC = 1e-5  # the relative difference of a voxel's sides that float32 windows can leave


@with_shared_text
def prepare_fdk(projections: ArrayLike, proj_geom: AstraDict, vol_geom: AstraDict) -> tuple[np.ndarray, dict[str, Any]]:
    """Prepare a calibrated cone-beam scan for ASTRA's own FDK_CUDA.

    $prepare_fdk_summary

    Parameters
    ----------
    projections : array_like, shape (rows, views, columns)
        Line integrals.
    $astra_geometries

    Returns
    -------
    projections : ndarray of float32, shape (rows, views, columns or more)
        For FDK_CUDA, with `ShortScan` off and the same `vol_geom`.
    proj_geom : dict
        Their cone_vec geometry.

    Raises
    ------
    ValueError
        If the projections do not match the geometry or are not finite. Also unless the scan is a cone
        beam about z, on a flat detector whose columns run along z, with cubic voxels; `fdk` takes the rest.

    Warns
    -----
    $fdk_warns

    Examples
    --------
    An axis 2 pixels off centre adds 4 columns:

    >>> from geograd.adapters.astra import prepare_fdk
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(20, 8, 16), {"cor": 2})
    >>> weighted, wide_geom = prepare_fdk(scan.projections, scan.true_proj_geom, scan.vol_geom)
    >>> weighted.shape, wide_geom["DetectorColCount"]
    ((8, 20, 20), 20)
    """
    setup = Setup.read(proj_geom, vol_geom)
    stack = setup.stack("projections", projections, finite=False)
    grid = setup.grid
    if grid.ndim != 3 or np.ptp(grid.spacing) > _CUBIC * grid.spacing[0]:
        raise ValueError("FDK_CUDA needs a 3D vol_geom with cubic voxels; use geograd's fdk")
    wide, first = widened(setup.views)

    # ASTRA takes its cosine weight and its scale from the first view alone, about the volume's centre.
    source, centre, u, v = wide.translated(-grid.centre_in_space).vectors[0]
    radius = np.hypot(*source[:2])
    pitch = np.hypot(*u[:2])
    distance = radius + np.hypot(*centre[:2])
    heights = centred(wide.rows)[:, None] * abs(v[2]) + centre[2] - source[2]
    cosine = distance / np.sqrt(distance**2 + (pitch * centred(wide.cols)) ** 2 + heights**2)
    weights = cosine * np.pi / len(wide) * distance / (radius * pitch)
    demagnification = wide.matrices()[:, 2] @ (*grid.centre, 1)
    out = np.zeros((wide.rows, len(wide), wide.cols), np.float32)
    preweight(stack, setup.views, out.swapaxes(0, 1), first, lambda view: weights * demagnification[view] ** 2)
    return out, write_views(wide, 3)
