"""TIFF stacks, and folders of TIFF or PNG images."""

from __future__ import annotations

import logging
import re
import struct
from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.stored import Frames, Stored, blaming
from geograd.optional import require

SUFFIXES = (".tif", ".tiff", ".png")
# A dash is a sign only where it cannot be a separator, as in tilt_-60.
_WHOLE = re.compile(r"((?:(?<![^_ ])[+-])?\d+)", re.ASCII)
_DECIMAL = re.compile(r"((?:(?<![^_ ])[+-])?\d+(?:\.\d+)?)", re.ASCII)


def open_series(paths: Sequence[Path], name: str) -> Stored:
    """One image per file, in natural order."""
    paths, by_value = (sorted(paths, key=partial(_sort_key, number)) for number in (_WHOLE, _DECIMAL))
    if not paths:
        raise ValueError(f"{name} has no TIFF or PNG images")
    # Flats and darks often share the folder, and must not pass for views.
    patterns = {_DECIMAL.sub("#", path.stem.lower()) + path.suffix.lower()[:4]: path.name for path in paths}
    if len(patterns) > 1:
        first, second = list(patterns.values())[:2]
        raise ValueError(
            f"{name} holds more than one series of images, such as {first} and {second}; "
            "choose one with a quoted pattern like 'scan/proj_*.tif'"
        )
    if paths != by_value:
        one, other = next((a, b) for a, b in zip(paths, by_value, strict=True) if a != b)
        raise ValueError(
            f"{name}: {one.name} or {other.name} may come first, as a point may be a decimal one; number the files"
        )
    layouts = [_layout(path) for path in paths]
    for path, (shape, dtype) in zip(paths, layouts, strict=True):
        if len(shape) != 2:
            raise ValueError(f"{path} holds {shape[0]} images; in a folder, each file must hold one")
        if (shape, dtype) != layouts[0]:
            sizes = [f"{rows} x {cols} of {kind}" for (rows, cols), kind in ((shape, dtype), layouts[0])]
            raise ValueError(
                f"the images are of mixed sizes or types: {path} is {sizes[0]}, but {paths[0].name} is {sizes[1]}"
            )

    def read(index: int) -> np.ndarray:
        with blaming(paths[index]):
            return np.array(open_image(paths[index]).images[:])

    shape, dtype = layouts[0]
    description = f"{len(paths)} images, {paths[0].name} to {paths[-1].name}"
    return Stored(Frames((len(paths), *shape), dtype, read), description)


def _sort_key(number: re.Pattern[str], path: Path) -> list[str | Decimal]:
    return [Decimal(part) if position % 2 else part for position, part in enumerate(number.split(path.stem.lower()))]


def open_image(path: Path) -> Stored:
    if path.suffix.lower() != ".png":
        return Stored(_open_tiff(path), "TIFF")
    with require("PIL.Image", "reading PNG", "pillow").open(path) as image:
        return Stored(_grey(np.asarray(image.convert("RGB") if image.mode == "P" else image), path), "PNG")


def _layout(path: Path) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """From the header alone."""
    with blaming(path):
        if path.suffix.lower() == ".png":
            with require("PIL.Image", "reading PNG", "pillow").open(path) as image:
                return image.size[::-1], np.dtype("u2" if image.mode.startswith("I") else "u1")
        with _tifffile().TiffFile(path) as file:
            _refuse_cut_off(file, path)
            pages = _full_pages(file)
            first = file.pages[0]
            return (len(pages),) * (len(pages) > 1) + (first.imagelength, first.imagewidth), first.dtype


def _tifffile() -> Any:
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what it would log is checked here, and raised
    return require("tifffile", "reading TIFF")


def _open_tiff(path: Path) -> Any:
    with _tifffile().TiffFile(path) as file:
        _refuse_cut_off(file, path)
        pages = _full_pages(file)
        series = file.series[0]
        first = file.pages[0]
        if len({(page.shape, page.dtype) for page in pages}) > 1:
            raise ValueError(f"the images in {path} are of mixed sizes or types")
        claimed = (file.imagej_metadata or {}).get("images", 0) if file.is_imagej else 0
        if len(pages) == 1 and series.dataoffset is not None and "S" not in series.axes:
            # ImageJ stores a large stack as one page followed by the other images.
            if claimed > 1 and series.size < claimed * first.size:
                raise ValueError(f"{path} is cut off: it should hold {claimed} images")
            return np.memmap(path, series.dtype.newbyteorder(file.byteorder), "r", series.dataoffset, series.shape)
        if len(pages) == 1:
            image = first.asarray()
            return image if first.axes == "SYX" else _grey(image, path)  # tifffile takes a short stack for colours
        indices = [page.index for page in pages]
        shape = (len(pages), first.imagelength, first.imagewidth)
    reader = _KeptOpen(path)
    return Frames(shape, first.dtype, lambda index: _grey(reader.file.pages[indices[index]].asarray(), path))


class _KeptOpen:
    def __init__(self, path: Path) -> None:
        self.file = _tifffile().TiffFile(path)

    def __del__(self) -> None:
        self.file.close()


def _full_pages(file: Any) -> list[Any]:
    return [
        page for page in (frame.aspage() for frame in file.pages) if not page.is_reduced
    ]  # thumbnails are not views


def _refuse_cut_off(file: Any, path: Path) -> None:
    """tifffile stops quietly at the last page that it can reach."""
    handle = file.filehandle
    pages = [page.aspage() for page in file.pages]
    ends = [
        start + length for page in pages for start, length in zip(page.dataoffsets, page.databytecounts, strict=True)
    ]
    if pages:
        handle.seek(file.pages.next_page_offset)
    link = handle.read(file.tiff.offsetsize)
    if (
        not ends
        or max(ends) > handle.size
        or len(link) < file.tiff.offsetsize
        or struct.unpack(file.tiff.offsetformat, link)[0]
    ):
        raise ValueError(f"{path} is cut off")


def _grey(image: np.ndarray, path: Path) -> np.ndarray:
    if image.ndim == 2:
        return image
    if image.shape[-1] >= 3 and (image[..., 1:3] != image[..., :1]).any():
        raise ValueError(f"{path} is a colour image; projections must be grey")
    return image[..., 0]
