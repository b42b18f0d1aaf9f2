"""Scans with a known answer, in ASTRA's form, for trying a calibration and measuring its error.

The data are closed-form integrals through simple solids, so no voxel or spline model is behind them.
Start with `simulate_scan`, or `simulate_pet` for detector modules. The public names are those in `__all__`.
"""

# The first release's examples import the names that are not in __all__, and people have copied them.
# ruff: noqa: F401

from geograd.simulation.accuracy import geometry_error, in_true_frame, position_error
from geograd.simulation.acquisition import circular_scan, misaligned, with_noise
from geograd.simulation.parts import made_part
from geograd.simulation.pet import SimulatedPet, lines_of_response, pet_ring, simulate_pet
from geograd.simulation.phantoms import Phantom, random_ellipsoids
from geograd.simulation.scans import SimulatedScan, circular_geometry, simulate_scan

__all__ = [
    "SimulatedPet",
    "SimulatedScan",
    "circular_geometry",
    "made_part",
    "random_ellipsoids",
    "simulate_pet",
    "simulate_scan",
]
