"""Calibrate, and keep the reconstruction code that you have."""

from sample_scan import proj_geom, projections, vol_geom
from scipy.sparse.linalg import lsqr

from geograd.adapters.astra import OpTomo, calibrate


def reconstruct(proj_geom):
    """Your own code. geograd's OpTomo stands in for ASTRA's here, since it needs no GPU."""
    operator = OpTomo(proj_geom, vol_geom)
    volume, _, _, residual, *_ = lsqr(operator, projections.ravel(), iter_lim=15)
    return volume.reshape(operator.vshape), residual


result = calibrate(projections, proj_geom, vol_geom, free=["cor", "detector_roll"])
print(result)
print(f"LSQR's residual: {reconstruct(proj_geom)[1]:.1f} before, {reconstruct(result.proj_geom)[1]:.1f} after")
