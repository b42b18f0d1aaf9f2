"""What a file says of the instrument, in the terms of the images as they are stored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10}


@dataclass(frozen=True, eq=False)
class Instrument:
    """Lengths are in one unit, and angles in radians. None is what the file leaves open."""

    metres: float | None = None  # in that unit
    sod: float | None = None
    sdd: float | None = None
    pitch: tuple[float, float] | None = None  # of the columns and the rows
    sense: int = 1  # by which the angles are multiplied to be ASTRA's, with the columns as they are stored
    flip: str | None = None  # which of "rows" and "columns" run against ASTRA's, or "both" or "none"
    roll: float = 0  # as detector_roll
    lean: float = 0  # as axis_tilt
    nods: np.ndarray | None = None  # (views,) further leans
    stretch: np.ndarray | None = None  # (views, 2) factors of `sod` and `sdd`
    shifts: np.ndarray | None = None  # (2,) or (views, 2) columns and rows by which the images lie off the middle
    climb: np.ndarray | None = None  # (views,) lengths by which the sample has risen
    axis: tuple[str, float] | None = None  # the vendor's own offset of the axis: its name, and in columns
    has_intensities: bool = False  # whether the format holds nothing else
    air: float | None = None  # the intensity without an object
    # The whole geometry: ASTRA's vectors to the point (0, 0) of a detector, with steps of length one.
    vectors: np.ndarray | None = None
    corner: tuple[float, float] | None = None  # where the first pixel lies on that detector; None if they are centred
    # How far the sample stood raised throughout. It places the parts of a tall sample, and moves no single scan.
    height: float | None = None
