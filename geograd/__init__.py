"""Geometry gradients and self-calibration for tomography.

To calibrate a scan, see `calibrate` in `geograd.adapters.astra` or `geograd.adapters.tigre`. The names here
work on any rays, `geograd.adapters.torch` has autograd operations, and `geograd.simulation` makes scans with
a known answer. The public names are those in the `__all__` of these modules, and ASTRA's `CalibrationPlugin`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from geograd.calibration.parameters.parameterization import Parameterization
    from geograd.calibration.pet.modules import calibrate_modules
    from geograd.files.public import open_scan
    from geograd.geometry import Grid
    from geograd.projector.rays import backproject, project, ray_gradients
    from geograd.projector.splines import to_coefficients, to_values
    from geograd.results.findings import CalibrationWarning

    __version__: str

# Each name is imported when it is first used, since SciPy takes most of a second to load.
_HOMES = {
    "CalibrationWarning": "results.findings",
    "Grid": "geometry",
    "Parameterization": "calibration.parameters.parameterization",
    "calibrate_modules": "calibration.pet.modules",
    "open_scan": "files.public",
    **dict.fromkeys(["backproject", "project", "ray_gradients"], "projector.rays"),
    **dict.fromkeys(["to_coefficients", "to_values"], "projector.splines"),
}
_MODULES = ("adapters", "simulation")
__all__ = [
    "CalibrationWarning",
    "Grid",
    "Parameterization",
    "backproject",
    "calibrate_modules",
    "open_scan",
    "project",
    "ray_gradients",
    "to_coefficients",
    "to_values",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("geograd")
    if name in _MODULES:
        return import_module(f"geograd.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'geograd' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"geograd.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_MODULES, "__version__"})
