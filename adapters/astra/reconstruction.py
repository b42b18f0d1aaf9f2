"""FDK on ASTRA's dicts and layouts."""

from __future__ import annotations

from numpy.typing import ArrayLike

from geograd.adapters.astra.conventions import AstraDict, Setup
from geograd.arrays import Array
from geograd.reconstruction.fdk import fdk_volume


def fdk(
    projections: ArrayLike,
    proj_geom: AstraDict,
    vol_geom: AstraDict,
    *,
    filter: str = "ram-lak",
    progress: bool = False,
    device: str = "auto",
) -> Array:
    """Attenuation per unit length, by FDK or, in a fan or parallel beam, filtered backprojection.

    The weights follow each view's own vectors, so uneven angles, short scans and offset detectors
    need no option. `filter` is "ram-lak", "shepp-logan", "cosine", "hamming" or "hann".
    """
    setup = Setup.read(proj_geom, vol_geom)
    stack = setup.stack("projections", projections, finite=False)
    return setup.volume_out(fdk_volume(stack, setup.views, setup.grid, filter, progress, device))
