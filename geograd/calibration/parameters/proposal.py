"""A geometry that one method puts forward."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

GIVEN = "the given geometry"
TRACKS = "tracked patches"
JOINT = "the joint fit"
FOCUS = "the focus stage"


@dataclass(frozen=True, eq=False)
class Proposal:
    method: str
    point: np.ndarray
    is_precise: bool = False  # whether a start has fitted every unknown, closely enough to stand as the result
    errors: np.ndarray | None = None  # one per unknown, if the method gives them
    spread: float = 0  # pixels by which fits to halves of its data differ from it, if it makes any
