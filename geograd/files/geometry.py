"""Text files of angles and of ASTRA vectors."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from geograd.files.tables import Table, read_table

# The span of a list of angles settles most units, since a scan is neither a few degrees nor sixteen turns long.
_RADIAN_SPANS = (1, 6.5)  # from a sixth of a turn to just over a whole one
_LEAST_DEGREES = 60  # a narrow tilt series
_LONGEST_HELIX = 100  # radians; up to here, a span of degrees might also be a helix
_COARSEST_HELIX_STEP = 0.35  # radians, or 18 views per turn


def read_angles(path: Path, unit: str | None) -> np.ndarray:
    """In radians. `unit` is "deg" or "rad"; without it, the file must show which."""
    table = read_table(path, "one angle per line", _as_angles)
    named = "deg" if path.suffix.lower() in (".rawtlt", ".tlt") else unit_named_in(table.remarks)
    return to_radians(table.numbers, unit or named, str(path))


def read_vectors(path: Path) -> Table:
    return read_table(path, "6, 12 or 13 numbers per line", lambda rows: rows if rows.shape[1] in (6, 12, 13) else None)


def unit_named_in(text: str) -> str | None:
    words = set(re.findall(r"[a-z]+|°", text.lower()))
    degrees = words & {"°", "deg", "degs", "degree", "degrees"}
    radians = words & {"rad", "rads", "radian", "radians"}
    return None if bool(degrees) == bool(radians) else "deg" if degrees else "rad"


def to_radians(angles: np.ndarray, unit: str | None, origin: str) -> np.ndarray:
    """Without a `unit`, the angles' span must show it."""
    if not angles.size or not np.isfinite(angles).all():
        raise ValueError(f"the angles in {origin} are missing, or contain NaN or infinity")
    span = float(np.ptp(angles))
    helix = span < _LONGEST_HELIX and span / len(angles) < _COARSEST_HELIX_STEP
    shortest, longest = _RADIAN_SPANS
    unit = unit or ("rad" if shortest < span < longest else "deg" if span >= _LEAST_DEGREES and not helix else None)
    if unit is None:
        raise ValueError(
            f"the angles in {origin} span {span:.4g}, which could be degrees or radians; say which with --angle-unit"
        )
    return np.radians(angles) if unit == "deg" else angles


def _as_angles(rows: np.ndarray) -> np.ndarray | None:
    """A column, a row, or a column beside the views' numbers."""
    if 1 in rows.shape:
        return rows.ravel()
    numbered = rows.shape[1] == 2 and rows[0, 0] in (0, 1) and (np.diff(rows[:, 0]) == 1).all()
    return rows[:, 1] if numbered and np.ptp(rows[:, 1]) > 0 else None
