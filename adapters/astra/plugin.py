"""Calibration as an ASTRA algorithm."""

from __future__ import annotations

from typing import Any

from geograd.adapters.astra.calibration import Calibration, calibrate
from geograd.optional import require

astra = require("astra", "the ASTRA plugin", "astra-toolbox")


class CalibrationPlugin(astra.plugin.base):  # type: ignore[name-defined]
    """Calibrates ProjectionDataId and fills ReconstructionDataId, in 2D or 3D. The algorithm's name is GEOGRAD.

    Options: free, smooth, effort, progress and device, as for geograd's calibrate. Separate the
    names in free by spaces: a comma or semicolon in any string option makes ASTRA abort.
    After the run, astra.algorithm.get_plugin_object(id) has the calibrated proj_geom and the whole result.
    """

    astra_name = "GEOGRAD"
    result: Calibration | None = None

    def initialize(
        self,
        cfg: dict[str, Any],
        free: str = "cor",
        smooth: float | None = None,
        effort: float = 1.0,
        progress: bool = True,
        device: str = "auto",
    ) -> None:
        for key in ("ProjectionDataId", "ReconstructionDataId"):
            if key not in cfg:
                raise ValueError(f"the GEOGRAD algorithm needs {key}")
        self._ids = int(cfg["ProjectionDataId"]), int(cfg["ReconstructionDataId"])
        self._options: dict[str, Any] = {
            "free": str(free).split(),
            "smooth": None if smooth == "None" else smooth,  # ASTRA passes options through text
            "effort": effort,
            "progress": bool(progress),
            "device": device,
        }

    def run(self, iterations: int) -> None:
        """The solver sets its own number of iterations."""
        projections, reconstruction = self._ids
        data = _data_module(projections)
        geometries = data.get_geometry(projections), data.get_geometry(reconstruction)
        self.result = calibrate(data.get_shared(projections), *geometries, **self._options)
        data.store(reconstruction, self.result.volume)

    @property
    def proj_geom(self) -> dict[str, Any]:
        if self.result is None:
            raise RuntimeError("there is no calibrated geometry until astra.algorithm.run has succeeded")
        return self.result.proj_geom


def _data_module(data_id: int) -> Any:
    try:
        astra.data3d.get_geometry(data_id)
    except astra.log.AstraError:
        return astra.data2d
    return astra.data3d
