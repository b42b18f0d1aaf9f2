"""Calibration as an ASTRA algorithm. Needs astra-toolbox."""

import astra
from sample_scan import proj_geom, projections, vol_geom

from geograd.adapters.astra import CalibrationPlugin

astra.plugin.register(CalibrationPlugin)
projection_id = astra.data3d.create("-sino", proj_geom, projections)
volume_id = astra.data3d.create("-vol", vol_geom)
config = CalibrationPlugin.config(projection_id, volume_id, free=["cor", "detector_roll"])

algorithm = astra.algorithm.create(config)
astra.algorithm.run(algorithm)
plugin = astra.algorithm.get_plugin_object(algorithm)
print(plugin.result)
print("Reconstructed", astra.data3d.get(volume_id).shape)

# For ASTRA's other algorithms to use the calibrated geometry:
astra.data3d.change_geometry(projection_id, plugin.proj_geom)
