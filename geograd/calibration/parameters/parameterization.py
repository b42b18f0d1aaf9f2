"""Parameterizations that users write."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geograd.arrays import finite_host


@dataclass(frozen=True, eq=False)
class Parameterization:
    """Parameters of your own, to list in `calibrate`'s `free`. Built-in parameters act on top of them.

    Parameters
    ----------
    name : str
        Under which the result lists the values and errors. It must not be a built-in name.
    function : callable
        Takes a float64 array shaped like `initial`, and returns the whole geometry as ASTRA's `Vectors`:
        (views, 12), or (views, 6) in 2D. It must be smooth, since its derivatives are taken by
        differences, and is called many times. The parameters need no scaling.
    initial : array_like
        The starting values, of any shape. The result has the values themselves, not their change.
    unit : str, optional
        A label for the result's `units` and summary.

    Raises
    ------
    ValueError
        If `name` is empty, or `initial` is empty or not finite.
    TypeError
        If `function` is not callable.

    Examples
    --------
    A detector that sways along its rows three times per turn:

    >>> import numpy as np
    >>> from geograd import Parameterization
    >>> from geograd.adapters.astra import calibrate
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> proj_geom, vol_geom = circular_geometry(40, 1, 32)
    >>> def sway(amount):
    ...     vectors = proj_geom["Vectors"].copy()
    ...     vectors[:, 2:4] += amount * np.sin(6 * np.pi * np.arange(40) / 40)[:, None] * vectors[:, 4:6]
    ...     return vectors
    >>> projections = simulate_scan(proj_geom | {"Vectors": sway(1.0)}, vol_geom).projections
    >>> own = Parameterization("sway", sway, initial=[0.0], unit="pixels")
    >>> result = calibrate(projections, proj_geom, vol_geom, free=[own], progress=False)
    >>> result.values["sway"].round().tolist()
    [1.0]
    """

    name: str
    function: Callable[[np.ndarray], ArrayLike]
    initial: ArrayLike
    unit: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"name must be a string that is not empty, not {self.name!r}")
        if not callable(self.function):
            raise TypeError(f"function must be callable, not {type(self.function).__name__}")
        initial = finite_host("initial", self.initial)
        if not initial.size:
            raise ValueError("initial must hold at least one parameter")
        initial.flags.writeable = False
        object.__setattr__(self, "initial", initial)
