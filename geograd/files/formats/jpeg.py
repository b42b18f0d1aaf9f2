"""JPEG, as from a camera behind a screen. Colour counts by its brightness."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.formats.series import one_series, series_of
from geograd.files.options import Reading
from geograd.files.stored import Format, Stored, blaming, require_size, warn_unapplied
from geograd.optional import require

_ORIENTATION = 274  # Exif's tag


def _open(path: Path, reading: Reading) -> Stored:
    _about_orientation(path)
    return Stored(_brightness(path), "JPEG", is_inverted_in_imod=True)


def _open_series(paths: Sequence[Path], name: str, reading: Reading) -> Stored:
    paths = one_series(paths, name)
    with blaming(paths[0]):
        _about_orientation(paths[0])
    return replace(series_of(paths, name, _layout, _brightness), is_inverted_in_imod=True)


def _image(path: Path) -> Any:
    return require("PIL.Image", "reading JPEG", "pillow").open(path)


def _layout(path: Path) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with _image(path) as image:
        return image.size[::-1], np.dtype("u1")


def _brightness(path: Path) -> np.ndarray:
    with _image(path) as image:
        require_size(path, 1, *image.size)
        image.draft("L", image.size)  # the file's own luminance, which it keeps at full resolution
        return np.asarray(image.convert("L"))


def _about_orientation(path: Path) -> None:
    with _image(path) as image:
        orientation = image.getexif().get(_ORIENTATION, 1)
    if orientation not in (0, 1):
        advice = "the pixels are taken as they are stored; see --horizontal-axis and --flip"
        warn_unapplied(path, {f"Orientation={orientation}": advice})


FORMAT = Format((".jpg", ".jpeg"), _open, open_series=_open_series)
