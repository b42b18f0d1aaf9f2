"""Calibration as an ASTRA algorithm. Needs astra-toolbox."""

import astra
from sample_scan import proj_geom, projections, vol_geom

from geograd.adapters.astra import CalibrationPlugin

astra.plugin.register(CalibrationPlugin)
config = astra.astra_dict("GEOGRAD")
config["ProjectionDataId"] = astra.data3d.create("-sino", proj_geom, projections)
config["ReconstructionDataId"] = astra.data3d.create("-vol", vol_geom)
config["option"] = {"free": "cor detector_roll"}  # spaces only: a comma would make ASTRA abort

algorithm = astra.algorithm.create(config)
astra.algorithm.run(algorithm)
plugin = astra.algorithm.get_plugin_object(algorithm)
print(plugin.result)
print("Reconstructed", astra.data3d.get(config["ReconstructionDataId"]).shape)

# For ASTRA's other algorithms to use the calibrated geometry:
astra.data3d.change_geometry(config["ProjectionDataId"], plugin.proj_geom)
