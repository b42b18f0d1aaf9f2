"""The numbered images that a header belongs to."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.formats.images import open_images
from geograd.files.stored import Stored, warn


def numbered_images(
    header: Path,
    prefixes: list[str],
    first: int,
    count: int,
    shape: tuple[float, float] | None,
    digits: int = 0,
    folder: Path | None = None,
) -> tuple[Stored, np.ndarray]:
    """The images named by the first prefix that has any, and each one's place among the header's `count` views.

    A further view, with which scanners close the turn, is left out. `shape` is the rows and columns, and
    `digits` the length of a number, if the header gives them.
    """
    folder = header.parent if folder is None else folder
    numbers = _first_series(folder, [*prefixes, header.stem], digits, first + count)
    if not numbers:
        raise FileNotFoundError(f"{header} has no projections beside it, named like {prefixes[0]}0001.tif")
    first = 1 if min(numbers) == 1 and len(numbers) >= count else min(first, *numbers)
    if max(numbers) > first + count:
        raise ValueError(f"{header} is for {count} views, but the images go on to {numbers[max(numbers)]}")
    places = np.array(sorted(number - first for number in numbers if number < first + count), int)
    stored = open_images([folder / numbers[first + place] for place in places], str(header))
    if shape is not None and stored.images.shape[1:] != shape:
        sizes = [f"{rows:g} x {cols:g}" for rows, cols in (shape, stored.images.shape[1:])]
        raise ValueError(f"{header} is for images of {sizes[0]} pixels, but those beside it have {sizes[1]}")
    if len(places) < count:
        lost = first + int(np.setdiff1d(range(count), places)[0])
        warn(f"{count - len(places)} of the {count} images of {header} are missing, the first being number {lost}")
    return replace(stored, steps=None, angle_unit="deg"), places


def has_numbered_images(folder: Path, prefixes: list[str]) -> bool:
    return bool(_first_series(folder, prefixes, 0, 0))


def _first_series(folder: Path, prefixes: list[str], digits: int, last: int) -> dict[int, str]:
    names = [path.name for path in folder.iterdir()]
    series = (_numbered(names, prefix + end, digits, last) for prefix, end in itertools.product(prefixes, ("", "_")))
    return next(filter(None, series), {})


def _numbered(names: list[str], prefix: str, digits: int, last: int) -> dict[int, str]:
    """The scan tooth10 has names that start as tooth1's do. Their numbers then seem to have a digit too many."""
    pattern = re.compile(re.escape(prefix) + r"([0-9]{1,12})\.(tiff?|png)", re.I)
    texts = {match[1]: name for name in names if (match := pattern.fullmatch(name))}
    digits = digits or min((len(text) for text in texts if text[0] == "0" != text), default=0)
    return {
        int(text): name
        for text, name in texts.items()
        if len(text) == digits or not digits or (text == text.lstrip("0").zfill(digits) and int(text) <= last)
    }
