"""What every reader gives: an array that stays in its file until it is sliced."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from geograd.atomic import NoRoomError
from geograd.files.instrument import Instrument
from geograd.files.options import Reading
from geograd.files.spool import Spool

# Beyond any real scan, so that a damaged header or a wrong --axes is refused before it takes the memory.
MOST_VIEWS = 100_000
MOST_PIXELS = 2**27  # in one view
_DISTANCE = re.compile(r"sod|sdd|dso|dsd|distance_?source\w*|source_?(to_?)?(origin|object|detector)\w*", re.I)


@dataclass(frozen=True, eq=False)
class Frames:
    """An array that can only be read one index of its first axis at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int], Any]  # gives an array, or what gives one when it is sliced

    @classmethod
    def among(cls, frames: Any, chosen: np.ndarray) -> Frames:
        return cls((len(chosen), *frames.shape[1:]), frames.dtype, lambda index: _Layer(frames, int(chosen[index])))

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index, slice(None))
        return np.stack([self.read(frame)[tuple(rest)] for frame in range(self.shape[0])[first]])

    def spooled(self) -> Spool:
        """A copy that can be sliced along any axis without reading it all again."""
        frames = (self[frame : frame + 1].astype(self.dtype).tobytes() for frame in range(self.shape[0]))
        return Spool(self.shape, self.dtype, frames)


@dataclass(frozen=True, eq=False)
class _Layer:
    """One index of an array's first axis."""

    whole: Any
    number: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.whole.shape[1:])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        return self.whole[(slice(self.number, self.number + 1), *(index if isinstance(index, tuple) else (index,)))][0]


@dataclass(frozen=True, eq=False)
class Raw:
    """An array that lies plainly in a file. It is mapped anew for each read, so that no pages stay in memory."""

    path: Path
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    is_fortran: bool = False

    def __post_init__(self) -> None:
        if self.offset + math.prod(self.shape) * self.dtype.itemsize > self.path.stat().st_size:
            raise ValueError(f"{self.path} is cut off: it should hold an array of {self.shape}")

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        order: Any = "F" if self.is_fortran else "C"
        return np.array(np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order)[index])


@dataclass(frozen=True, eq=False)
class Stored:
    """Images have `shape`, `dtype` and slicing, as HDF5 datasets, `Raw` and `Frames` do."""

    images: Any  # None in a file of flats or darks alone
    description: str
    flats: Any = None
    darks: Any = None
    angles: np.ndarray | None = None
    angle_unit: str | None = None
    axes: tuple[str, ...] | None = None  # if the file names them
    _: KW_ONLY
    customary_unit: str | None = None  # of the angles, for where nothing else shows it
    angles_beside: Path | None = None  # a text file that has them
    flat_places: np.ndarray | None = None  # among the views, at which each flat was taken
    steps: np.ndarray | None = None  # from the first view to each, by the files' numbers, if some are missing
    is_negative: bool = False  # whether the file says that zero is white
    logarithm: int = 0  # 1 or -1 if the values rise or fall with the logarithm of the intensity, at some scale
    are_axes_guessed: bool = False
    unread_distances: tuple[str, ...] = ()  # the names of numbers that look like a cone beam's
    is_inverted_in_imod: bool = False  # whether IMOD counts its Y from the last row
    # Where the scanner's tables list further views: how many they list, and which of them the images are.
    among_listed: tuple[int, np.ndarray] | None = None
    turn: Callable[[Any], Any] | None = None  # what the reader did to the images, which other files of flats need too
    is_one_of_parts: str | None = None  # the warning for a part of a sample that is read without the others
    series_length: int | None = None  # of the 4D array that the images are one scan of
    instrument: Instrument = field(default_factory=Instrument)


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    open: Callable[[Path, Reading], Stored]
    _: KW_ONLY
    # Where a folder may have one such file for each view. It takes the files, and what the user called them.
    open_series: Callable[[Sequence[Path], str, Reading], Stored] | None = None
    recognizes: Callable[[Path], bool] | None = None  # a file by its contents, where it may have any suffix
    # Where the file is a scanner's header: the scan that it belongs to, or None for another file of that suffix.
    scan_of: Callable[[Path], str | None] | None = None
    # Where a sample may be scanned in parts: those that a folder or a file stands for, in order, or none.
    parts_of: Callable[[Path], list[Path]] | None = None
    may_be_series: bool = False  # whether it can hold several scans as a 4D array
    takes: tuple[str, ...] = ()  # of the reading's fields that only some formats have a use for


def one_of_series(stored: Stored, index: int | None, path: Path) -> Stored:
    """Of a 4D array, whose first axis is the time or the energy. The angles may have that axis too."""
    if stored.images is None or len(stored.images.shape) != 4 or index is None:
        return stored
    count, *sides = stored.images.shape
    if not 0 <= index < count:
        raise ValueError(f"--index is {index}, but {path} holds the scans 0 to {count - 1}")
    views = sides[stored.axes.index("view") if stored.axes else 0]
    if stored.angles is not None and len(stored.angles) == count * views:
        stored = replace(stored, angles=stored.angles.reshape(count, views)[index], flat_places=None)
    description = f"scan {index} of the {count} in {stored.description}"
    return replace(stored, images=_Layer(stored.images, index), description=description, series_length=count)


def frames_for_scan(frames: Any, index: int, count: int, origin: str) -> Any:
    """The flats or darks of one of a series' `count` scans. They may be for all, or have a first axis for the scans."""
    if len(frames.shape) == 4 and frames.shape[0] not in (1, count):
        raise ValueError(f"{origin} has {frames.shape[0]} sets of images, but the series has {count} scans")
    # Should these be repeats for all the scans, taking one of them only costs a little noise.
    is_one_for_each = len(frames.shape) == 3 and frames.shape[0] == count
    return _Layer(frames, index % frames.shape[0]) if len(frames.shape) == 4 or is_one_for_each else frames


def require_size(name: Path | str, views: int, *sides: int) -> None:
    if not 0 < views <= MOST_VIEWS or min(sides, default=1) < 1 or math.prod(sides) > MOST_PIXELS:
        raise ValueError(
            f"{name} has {views} views of {' x '.join(map(str, sides))} pixels, "
            f"which is none, or past the limit of {MOST_VIEWS} views or {MOST_PIXELS} pixels in a view"
        )


def warn(text: str) -> None:
    warnings.warn(text, stacklevel=3)


def warn_unapplied(path: Path | str, keys: Mapping[str, str]) -> None:
    """Name the keys that change the geometry or the values, and that a reader leaves out. Each has its advice."""
    if keys:
        by_advice = {advice: [key for key in keys if keys[key] == advice] for advice in keys.values()}
        listed = "; ".join(f"{', '.join(names)} ({advice})" for advice, names in by_advice.items())
        warn(f"{path} has {'a setting that is' if len(keys) == 1 else 'settings that are'} not applied: {listed}")


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Libraries raise all manner of errors on a damaged file. This names the file in one kind."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError, NoRoomError):
        raise
    except Exception as error:
        if "imagecodecs" in str(error):
            raise ImportError(
                f"the compression of {path} needs the package imagecodecs: pip install imagecodecs"
            ) from error
        if isinstance(error, ValueError) and str(path) in str(error):
            raise
        raise ValueError(f"{path} cannot be read; it may be cut off or damaged ({error})") from error


def among_arrays(arrays: dict[str, Any], wanted: str | None, path: Path) -> Stored:
    """The scan in a file of named arrays, with the flats, darks and angles that their names give away."""
    flats, darks, angles = (
        next((name for word in words for name in arrays if name.lower().rpartition(".")[2] == word), "")
        for words in (("flat", "flats", "data_white"), ("dark", "darks", "data_dark"), ("angles", "theta", "angle"))
    )
    others = {key: array for key, array in arrays.items() if key not in (flats, darks) or key == wanted}
    if (flats or darks) and wanted is None and all(len(array.shape) < 2 for array in others.values()):
        return Stored(None, "no projections", arrays.get(flats), arrays.get(darks))
    name = choose_array(others, wanted, path)
    listed = np.asarray(arrays[angles][:], float).ravel() if angles else None
    distances = tuple(key for key in arrays if _DISTANCE.fullmatch(key.rpartition(".")[2]))
    return Stored(
        arrays[name], f"array {name!r}", arrays.get(flats), arrays.get(darks), listed, unread_distances=distances
    )


def choose_array(arrays: dict[str, Any], wanted: str | None, path: Path) -> str:
    if wanted is not None:
        if wanted not in arrays:
            raise ValueError(f"{path} has no array {wanted!r}, only {', '.join(arrays)}")
        return wanted
    ranked = {name: len(array.shape or ()) for name, array in arrays.items()}
    best = next((rank for rank in (3, 2, 4) if rank in ranked.values()), None)
    names = [name for name, rank in ranked.items() if rank == best]
    if len(names) != 1:
        choice = f"; choose one of {', '.join(names)} with --dataset" if names else ""
        raise ValueError(f"{path} has {len(names)} arrays that could be the scan{choice}")
    return names[0]
