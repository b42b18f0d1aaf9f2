"""Calibrate, then reconstruct with geograd's FDK, or with a toolbox's own where it has a GPU."""

from importlib.util import find_spec

from sample_scan import proj_geom, projections, vol_geom

from geograd.adapters import astra as for_astra
from geograd.adapters import tigre as for_tigre

result = for_astra.calibrate(projections, proj_geom, vol_geom, free=["cor", "detector_roll"])
print(result)
print("geograd's FDK:", for_astra.fdk(projections, result.proj_geom, vol_geom, filter="shepp-logan").max())

weighted, wide_geom = for_astra.prepare_fdk(projections, result.proj_geom, vol_geom)
if find_spec("astra"):
    import astra

    if astra.use_cuda():
        config = astra.astra_dict("FDK_CUDA")
        config["ProjectionDataId"] = astra.data3d.create("-sino", wide_geom, weighted)
        config["ReconstructionDataId"] = astra.data3d.create("-vol", vol_geom)
        astra.algorithm.run(astra.algorithm.create(config))
        print("ASTRA's FDK:", astra.data3d.get(config["ReconstructionDataId"]).max())

geo, angles = for_tigre.from_astra(result.proj_geom, vol_geom)
arguments = for_tigre.prepare_fdk(for_tigre.from_astra_projections(projections), geo, angles)
if find_spec("tigre"):
    import tigre.algorithms
    from tigre.utilities.gpu import getGpuNames

    if getGpuNames():
        print("TIGRE's FDK:", tigre.algorithms.fdk(**arguments).max())
