"""Parameterizations that users write."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geograd.arrays import finite_host


@dataclass(frozen=True, eq=False)
class Parameterization:
    """Parameters of your own, to list in `free`.

    `function` takes a float64 array shaped like `initial` and returns the whole geometry as ASTRA's
    `Vectors`, one row per view. It must be smooth; its derivatives are taken by differences.
    Built-in parameters act on top of what it returns. The result lists the values under `name`.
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
