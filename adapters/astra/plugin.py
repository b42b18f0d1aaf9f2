"""Calibration as an ASTRA algorithm."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from geograd.adapters.astra.calibration import Calibration, calibrate
from geograd.arrays import positive_number
from geograd.optional import require

astra = require("astra", "the ASTRA plugin", "astra-toolbox")


class CalibrationPlugin(astra.plugin.base):  # type: ignore[name-defined]
    """`calibrate` as the ASTRA algorithm GEOGRAD, in 2D or 3D. Needs astra-toolbox.

    It calibrates the data of `ProjectionDataId`, and fills `ReconstructionDataId` with the result's
    volume. After the run, `astra.algorithm.get_plugin_object` gives this object. Ids that are linked
    to a GPU's memory are refused: pass such an array to `calibrate` itself.

    The options are `free`, `smooth` (one number, or "auto"), `effort`, `progress` and `device`, as for `calibrate`.
    Let `config` write them: a comma or semicolon in any string option makes ASTRA abort the process.

    Attributes
    ----------
    result : Calibration or None
        The whole result, once the run has succeeded.
    proj_geom : dict
        The calibrated geometry, for `change_geometry`.

    Examples
    --------
    >>> import astra
    >>> from geograd.adapters.astra import CalibrationPlugin
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(40, 1, 32), {"cor": 1.5})
    >>> astra.plugin.register(CalibrationPlugin)
    >>> sinogram = astra.data2d.create("-sino", scan.proj_geom, scan.projections)
    >>> image = astra.data2d.create("-vol", scan.vol_geom)
    >>> config = CalibrationPlugin.config(sinogram, image, free=["cor"], progress=False)
    >>> algorithm = astra.algorithm.create(config)  # calls the plugin's .initialize
    >>> astra.algorithm.run(algorithm)
    >>> plugin = astra.algorithm.get_plugin_object(algorithm)
    >>> round(plugin.result.values["cor"], 1), plugin.proj_geom["type"]
    (1.5, 'fanflat_vec')
    """

    astra_name = "GEOGRAD"
    result: Calibration | None = None

    @classmethod
    def config(
        cls,
        projections: int,
        reconstruction: int,
        *,
        free: str | Iterable[str] = "cor",
        smooth: float | str | None = None,
        effort: float = 1.0,
        progress: bool = True,
        device: str = "auto",
    ) -> dict[str, Any]:
        """The dict for `astra.algorithm.create`, from two data ids and the options.

        Raises
        ------
        ValueError
            If an option is one that ASTRA could not pass on, such as a Parameterization.
        """
        names = free.replace(",", " ").split() if isinstance(free, str) else list(free)
        for option, words in (("free", names), ("device", [device])):
            if not words or not all(isinstance(word, str) and word.replace(".", "_").isidentifier() for word in words):
                raise ValueError(f"the plugin's {option} takes only names, not {words!r}")
        options = {"free": " ".join(names), "effort": positive_number("effort", effort), "device": device}
        if smooth is not None:
            options["smooth"] = smooth if smooth == "auto" else positive_number("smooth", smooth)
        ids = {"ProjectionDataId": int(projections), "ReconstructionDataId": int(reconstruction)}
        return {"type": cls.astra_name, **ids, "option": options | {"progress": bool(progress)}}

    def initialize(
        self,
        cfg: dict[str, Any],
        free: str = "cor",
        smooth: float | str | None = None,
        effort: float = 1.0,
        progress: bool = True,
        device: str = "auto",
    ) -> None:
        """Take the data ids and the options. `astra.algorithm.create` calls this.

        Raises
        ------
        ValueError
            If `cfg` lacks `ProjectionDataId` or `ReconstructionDataId`.
        """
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
        """Calibrate, raising what `calibrate` does. `astra.algorithm.run` calls this; `iterations` is ignored."""
        projections, reconstruction = self._ids
        data = _data_module(projections)
        geometries = data.get_geometry(projections), data.get_geometry(reconstruction)
        try:
            stack, _ = map(data.get_shared, self._ids)  # before the work, whose result could not be stored
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"the GEOGRAD algorithm cannot reach its data ({error}). ASTRA gives no access to ids that are linked "
                "to a GPU's memory; pass the array that you linked to geograd.adapters.astra.calibrate"
            ) from None
        self.result = calibrate(stack, *geometries, **self._options)
        data.store(reconstruction, self.result.volume)

    @property
    def proj_geom(self) -> dict[str, Any]:
        """The calibrated geometry, of the ``*_vec`` type. Raises RuntimeError until a run has succeeded."""
        if self.result is None:
            raise RuntimeError("there is no calibrated geometry until astra.algorithm.run has succeeded")
        return self.result.proj_geom


def _data_module(data_id: int) -> Any:
    try:
        astra.data3d.get_geometry(data_id)
    except astra.log.AstraError:
        return astra.data2d
    return astra.data3d
