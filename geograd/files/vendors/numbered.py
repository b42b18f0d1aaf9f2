"""The numbered images that a header belongs to."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.series import open_series
from geograd.files.stored import Stored, warn


def numbered_images(
    header: Path, prefixes: list[str], first: int, count: int, shape: tuple[float, float], folder: Path | None = None
) -> tuple[Stored, np.ndarray]:
    """The images named by the first prefix that has any, and each one's place among the header's `count` views.

    A further view, with which scanners close the turn, is left out. `shape` is the rows and columns.
    """
    folder = header.parent if folder is None else folder
    names = [path.name for path in folder.iterdir()]
    numbers: dict[int, str] = {}
    for prefix in [*prefixes, header.stem]:
        pattern = re.compile(re.escape(prefix) + r"_?([0-9]{1,9})\.(tiff?|png)", re.I)
        numbers = numbers or {int(match[1]): name for name in names if (match := pattern.fullmatch(name))}
    if not numbers:
        raise FileNotFoundError(f"{header} has no projections beside it, named like {prefixes[0]}0001.tif")
    first = 1 if min(numbers) == 1 and len(numbers) >= count else min(first, *numbers)
    if max(numbers) > first + count:
        raise ValueError(f"{header} is for {count} views, but the images go on to {numbers[max(numbers)]}")
    places = np.array(sorted(number - first for number in numbers if number < first + count), int)
    stored = open_series([folder / numbers[first + place] for place in places], str(header))
    if stored.images.shape[1:] != shape:
        sizes = [f"{rows:g} x {cols:g}" for rows, cols in (shape, stored.images.shape[1:])]
        raise ValueError(f"{header} is for images of {sizes[0]} pixels, but those beside it have {sizes[1]}")
    if len(places) < count:
        lost = first + int(np.setdiff1d(range(count), places)[0])
        warn(f"{count - len(places)} of the {count} images of {header} are missing, the first being number {lost}")
    return replace(stored, steps=None, angle_unit="deg"), places
