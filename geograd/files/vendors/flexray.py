"""An orbit of CWI's FleX-ray scanner, as the walnuts of Der Sarkissian et al. (Sci Data 6, 215, 2019) are stored."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.formats.images import open_images
from geograd.files.inputs import note_input
from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import Format, Frames, Stored, warn
from geograd.files.text.tables import read_table

_GEOMETRIES = ("scan_geom_original.geom", "scan_geom_corrected.geom")  # the scanner's own record comes first
_ORBIT = re.compile(r"tubeV([0-9]{1,3})")


def _geometry_in(folder: Path) -> Path | None:
    return next((folder / name for name in _GEOMETRIES if (folder / name).is_file()), None)


def _images_in(folder: Path, prefix: str) -> dict[int, Path]:
    matches = {path: re.fullmatch(prefix + r"([0-9]{6})\.tiff?", path.name, re.I) for path in sorted(folder.iterdir())}
    return {int(match[1]): path for path, match in matches.items() if match}


def _scan_of(path: Path) -> str | None:
    """Without the scanner's flats and darks, a folder holds plain images that someone may have turned already."""
    folder = path.parent
    is_header = path == _geometry_in(folder) and _images_in(folder, "scan_") and _images_in(folder, "(?:io|di)")
    return folder.name if is_header else None


def _parts_of(path: Path) -> list[Path]:
    """A walnut's orbits, each with the source at another height."""
    folder = path / "Projections" if (path / "Projections").is_dir() else path
    matches = {each: _ORBIT.fullmatch(each.name) for each in folder.glob("tubeV*") if each.is_dir()}
    orbits = [each for _, each in sorted((int(match[1]), each) for each, match in matches.items() if match)]
    bare = [orbit for orbit in orbits if _geometry_in(orbit) is None]
    if len(bare) == len(orbits):
        return []
    if bare:
        raise FileNotFoundError(f"the orbit {bare[0]} has neither {' nor '.join(_GEOMETRIES)}")
    return orbits


def _open(path: Path, reading: Reading) -> Stored:
    vectors = read_table(path, "12 numbers per line", lambda rows, _: rows if rows.shape[1] == 12 else None).numbers
    images = _images_in(path.parent, "scan_")
    if not images.keys() - {0}:
        raise FileNotFoundError(f"{path} has no projections beside it, named like scan_000001.tif")
    if max(images) > len(vectors):
        raise ValueError(
            f"{path} has {len(vectors)} lines of vectors, but the images go on to {images[max(images)].name}; "
            "it may be cut off"
        )
    if 0 in images:
        note_input(images[0])  # it is not read, but must not be written over
    if 0 in images and max(images) == len(vectors):
        warn(f"{path} has one line fewer than there are images; unless that is the last, views get another's vectors")
    # The lines run against the files' numbers. The last line, with image 0, closes the turn and is left out.
    count = max(len(vectors) - 1, *images)
    numbers = np.array(sorted(images.keys() - {0}))
    if len(numbers) < count:
        lost = np.setdiff1d(range(1, count + 1), numbers)
        warn(f"{len(lost)} of the {count} images of {path} are missing, the first being number {lost[0]}")
    stored = open_images([images[number] for number in numbers], str(path))
    if reading.horizontal_axis:
        warn(f"the images of {path} are turned upright already, so --horizontal-axis lays their axis down again")
    flats, darks = _references(path, "io"), _references(path, "di")
    if flats is None and not (reading.flat or reading.air or reading.data):
        warn(f"{path} has no flat field beside it, named like io000000.tif; see --flat")
    lines = count - numbers[::-1]
    return Stored(
        _upright(Frames.among(stored.images, np.arange(len(numbers))[::-1])),
        f"FleX-ray, {stored.description}, in reverse order and turned upright",
        flats,
        darks,
        steps=lines,
        among_listed=(count + 1, lines),
        turn=_upright,
        instrument=_instrument(vectors[lines], path),
    )


def _instrument(vectors: np.ndarray, path: Path) -> Instrument:
    across, along = np.median(np.linalg.norm(vectors[:, 6:].reshape(-1, 2, 3), axis=2), axis=0).tolist()
    if not min(across, along) > 0:
        raise ValueError(f"{path} gives the pixels no size: the last six numbers of a line are their two sides")
    vectors = vectors / np.repeat([1, 1, across, along], 3)
    return Instrument(METRES["mm"], pitch=(across, along), has_intensities=True, vectors=vectors)


def _references(header: Path, prefix: str) -> Frames | None:
    if paths := list(_images_in(header.parent, prefix).values()):
        return _upright(open_images(paths, str(header)).images)
    return None


def _upright(frames: Any) -> Frames:
    """The panel stands on its side, and the vectors are for its images after a quarter turn."""
    *count, rows, cols = frames.shape

    def read(index: int) -> np.ndarray:
        return np.rot90(frames[index : index + 1][0] if count else frames[:], -1)

    return Frames((count[0] if count else 1, cols, rows), frames.dtype, read)


FORMAT = Format((".geom",), _open, scan_of=_scan_of, parts_of=_parts_of)
