"""The .mdoc that SerialEM and Tomography 5 write beside a tilt series, and the titles that give its axis."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from geograd.files.stored import MOST_VIEWS, warn
from geograd.files.text.settings import Settings

_AXIS_TITLE = re.compile(r"tilt ?axis ?(?:rotation )?angle *= *([+-]?\d+(?:[.,]\d+)?)", re.I)
_ROUNDING = 0.11  # degrees: titles may have a single decimal


@dataclass(frozen=True, eq=False)
class Tilts:
    """In degrees. The axis's angle is IMOD's: anticlockwise from the direction of rising rows."""

    angles: np.ndarray | None = None
    axis: float | None = None
    pixel: float | None = None  # in metres


def read_mdoc(path: Path) -> Tilts:
    settings = Settings(path)
    sections = {}
    for section in settings.sections:
        if match := re.fullmatch(r"zvalue *= *([0-9]{1,9})", section.title, re.I):
            sections[int(match[1])] = section
    if not 0 < len(sections) <= MOST_VIEWS or max(sections) >= len(sections):
        raise ValueError(f"{path} must have a section [ZValue = n] for every view, from 0")
    titles = " ".join(section.title for section in settings.sections)
    axis = axis_in(titles)
    if "RotationAngle" in sections[0]:
        rotation = sections[0].number("RotationAngle")
        if axis is None:
            axis = rotation - 90
        elif "TiltAxisAngle" in titles and _are_alike(axis, -rotation - 90):  # as Tomography 5 spells and counts it
            axis = rotation
        elif "TiltAxisAngle" in titles and not _are_alike(axis, rotation - 90):
            warn(
                f"{path} has TiltAxisAngle={axis:g} and RotationAngle={rotation:g}, which do not agree on the tilt "
                "axis. The first is used; see --tilt-axis"
            )
    return Tilts(np.array([sections[view].number("TiltAngle") for view in range(len(sections))]), axis)


def axis_in(titles: str) -> float | None:
    match = _AXIS_TITLE.search(titles)
    return float(match[1][:20].replace(",", ".")) if match else None


def _are_alike(one: float, other: float) -> bool:
    return abs((one - other + 180) % 360 - 180) < _ROUNDING
