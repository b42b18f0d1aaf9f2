"""From a calibrated geometry to ASTRA's own FDK_CUDA."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import AstraDict, Setup, write_views
from geograd.geometry.views import centred
from geograd.reconstruction.handoff import preweight, widened


def prepare_fdk(projections: ArrayLike, proj_geom: AstraDict, vol_geom: AstraDict) -> tuple[np.ndarray, dict[str, Any]]:
    """The projections and the geometry to give to FDK_CUDA, with the same `vol_geom` and `ShortScan` off.

    The projections are a NumPy copy that carries the weights ASTRA leaves out: for uneven angles,
    short scans, offset detectors and distances that vary. They suit nothing but that algorithm.
    """
    setup = Setup.read(proj_geom, vol_geom)
    stack, grid = setup.stack("projections", projections, finite=False), setup.grid
    if grid.ndim != 3 or np.ptp(grid.spacing) > 1e-5 * grid.spacing[0]:
        raise ValueError("FDK_CUDA needs a 3D vol_geom with cubic voxels; use geograd's fdk")
    wide, first = widened(setup.views)

    # ASTRA takes its cosine weight and its scale from the first view alone, about the volume's centre.
    source, centre, u, v = wide.translated(-grid.centre_in_space).vectors[0]
    radius, pitch = np.hypot(*source[:2]), np.hypot(*u[:2])
    distance = radius + np.hypot(*centre[:2])
    heights = centred(wide.rows)[:, None] * abs(v[2]) + centre[2] - source[2]
    cosine = distance / np.sqrt(distance**2 + (pitch * centred(wide.cols)) ** 2 + heights**2)
    weights = cosine * np.pi / len(wide) * distance / (radius * pitch)
    demagnification = wide.matrices()[:, 2] @ (*grid.centre, 1)
    out = np.zeros((wide.rows, len(wide), wide.cols), np.float32)
    preweight(stack, setup.views, out.swapaxes(0, 1), first, lambda view: weights * demagnification[view] ** 2)
    return out, write_views(wide, 3)
