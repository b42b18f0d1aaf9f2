"""A scan on disk, as line integrals indexed [view, row, column] that are read on demand."""

from __future__ import annotations

import glob
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files import containers, images
from geograd.files.stored import Frames, Stored, blaming
from geograd.preprocessing.faults import PixelFaults, fill_gaps
from geograd.preprocessing.normalization import normalize
from geograd.preprocessing.reading import ViewReader, read_binned

AXES = ("view", "row", "column")
# Beyond any real scan, so that a damaged header or a wrong --axes is refused before it takes the memory.
MOST_VIEWS = 100_000
MOST_PIXELS = 2**27  # in one view
_DARKEST = 1e-5  # the transmission that a pixel with no counts is given
_SAMPLED_VIEWS = 12  # to tell intensities from line integrals: spread over the scan, and quick to read
_BACKGROUND = 0.1  # of the object's contrast; air further from zero than this is an offset, not noise or drift
_LEAST_LIT = 0.5  # the share of pixels where the flat must pass the dark; dead and shaded ones are fewer
# A view's air level is a high percentile of block means:
_AIR_BLOCKS = 24  # at least so many along each side, so that some lie wholly in a narrow margin
_WIDEST_AIR_BLOCK = 16  # pixels, which is enough to average the noise away
_AIR_PERCENTILE = 95  # short of the maximum, which a hot patch would set
_OPENERS = {
    (".npy",): containers.open_npy,
    (".npz",): containers.open_npz,
    (".mrc", ".mrcs", ".st", ".ali"): containers.open_mrc,
    (".h5", ".hdf5", ".hdf", ".nx", ".nxs"): containers.open_hdf5,
    images.SUFFIXES: lambda path, _: images.open_image(path),
}


@dataclass(frozen=True)
class Reading:
    """How to read a scan. Each field is a flag of the command line, and None leaves it to the file."""

    dataset: str | None = None
    axes: str | None = None
    horizontal_axis: bool | None = None
    data: str | None = None  # "intensities" or "line-integrals"
    flat: str | None = None
    dark: str | None = None
    air: float | None = None


def open_stored(name: str, dataset: str | None = None, skip: tuple[str | None, ...] = ()) -> Stored:
    """A file, a folder of images, or a pattern that matches images, except those that `skip` names."""
    path = Path(name)
    if path.is_file():
        opener = next((opener for suffixes, opener in _OPENERS.items() if path.suffix.lower() in suffixes), None)
        if opener is None:
            known = " ".join(suffix for suffixes in _OPENERS for suffix in suffixes)
            raise ValueError(f"{path} is of no known type; the known ones are {known}")
        with blaming(path):
            return opener(path, dataset)
    if not path.is_dir() and not glob.glob(name):
        raise FileNotFoundError(f"{name} does not exist")
    skipped = {Path(match).resolve() for other in skip if other for match in (other, *glob.glob(other))}
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(name))
    wanted = [
        p for p in found if p.suffix.lower() in images.SUFFIXES and p.name[0] != "." and p.resolve() not in skipped
    ]
    return images.open_series(wanted, name)


class Scan:
    """`scan[a:b]` reads and corrects those views. `notes` says how, for the user."""

    def __init__(self, name: str, reading: Reading) -> None:
        self.name = name
        self.stored = open_stored(name, reading.dataset, skip=(reading.flat, reading.dark))
        source = self.stored.images
        if len(source.shape) not in (2, 3) or 0 in source.shape or source.dtype.kind not in "uif":
            raise ValueError(
                f"{name} holds {source.dtype} of shape {source.shape}, not a 2D or 3D array of real numbers"
            )
        self._axes = _axis_order(reading, self.stored)
        self.shape = tuple(source.shape[self._axes.index(axis)] if axis in self._axes else 1 for axis in AXES)
        if self.shape[0] > MOST_VIEWS or math.prod(self.shape[1:]) > MOST_PIXELS:
            raise ValueError(
                f"{name} has {self.shape[0]} views of {self.shape[1]} x {self.shape[2]} pixels, "
                f"past the limit of {MOST_VIEWS} views or {MOST_PIXELS} pixels in a view"
            )
        with blaming(name):
            self._images = source.spooled() if isinstance(source, Frames) and self._axes[0] != "view" else source
        self._flat, self._dark = (
            self._reference(path, stored)
            for path, stored in ((reading.flat, self.stored.flats), (reading.dark, self.stored.darks))
        )
        self._air = reading.air
        self._take_log = reading.data == "intensities" if reading.data else self._flat is not None or self._looks_raw()
        self._check(reading)

    @property
    def is_sinogram(self) -> bool:
        return len(self._axes) == 2

    @property
    def notes(self) -> str:
        if not self._take_log:
            return "line integrals" + (f", less a background of {self._air:g}" if self._air else "")
        level = (
            "the flat field"
            if self._flat is not None
            else "each view's own air level"
            if self._air is None
            else f"an air level of {self._air:g}"
        )
        return f"intensities; {'less the dark field, ' * (self._dark is not None)}over {level}, then -log"

    def __getitem__(self, views: slice) -> np.ndarray:
        block = self._raw(views)
        if not self._take_log:
            return _mended(block - np.float32(self._air or 0), np.isinf(block))
        dark = 0 if self._dark is None else self._dark
        block -= dark
        if self._flat is not None:
            beam = self._flat - dark
        else:
            beam = _air_levels(block) if self._air is None else np.float32(self._air) - dark
        transmission = np.divide(block, beam, out=np.ones_like(block), where=beam > 0)
        return _mended(-np.log(np.maximum(transmission, _DARKEST)), (beam <= 0) | (transmission <= 0) | np.isinf(block))

    def _raw(self, views: slice) -> np.ndarray:
        with blaming(self.name):
            block = self._images[tuple(views if axis == "view" else slice(None) for axis in self._axes)]
        block = self._ordered(block)
        missing = np.isnan(block).any(axis=(1, 2))
        if missing.any():
            raise ValueError(
                f"{self.name} contains NaN, first in view {range(self.shape[0])[views][np.argmax(missing)]}"
            )
        return block

    def _ordered(self, block: np.ndarray) -> np.ndarray:
        block = np.transpose(block, [self._axes.index(axis) for axis in AXES if axis in self._axes])
        return np.array(block[:, None] if self.is_sinogram else block, np.float32, order="C")

    def _reference(self, path: str | None, stored: Any) -> np.ndarray | None:
        """The mean of the flat or dark frames, which have the scan's own axes or those of one view."""
        frames = stored if path is None else open_stored(path).images
        if frames is None or 0 in frames.shape:
            return None
        position = self._axes.index("view")
        origin = path or f"a reference image in {self.name}"
        with blaming(origin):
            if len(frames.shape) == len(self._axes) - 1:
                frames = np.expand_dims(frames[:], position)
            wanted = np.delete(self.stored.images.shape, position).tolist()
            if len(frames.shape) != len(self._axes) or np.delete(frames.shape, position).tolist() != wanted:
                raise ValueError(
                    f"{origin} has shape {frames.shape}, but needs images of {tuple(wanted)}, ordered as --axes says"
                )
            count = frames.shape[position]
            before = (slice(None),) * position
            mean = sum(self._ordered(frames[(*before, slice(i, i + 1))])[0].astype(float) for i in range(count)) / count
        if not np.isfinite(mean).all():
            raise ValueError(f"{origin} contains NaN or infinity")
        return np.asarray(mean, np.float32)

    def _looks_raw(self) -> bool:
        """Judged on a few views. Line integrals on a background get its level as their air."""
        chosen = np.unique(np.linspace(0, self.shape[0] - 1, _SAMPLED_VIEWS).astype(int))
        sample = np.concatenate([self._raw(slice(view, view + 1)) for view in chosen.tolist()])
        reader = ViewReader(sample, None, range(len(sample)))
        radiographs = normalize(read_binned(reader, PixelFaults.find(sample), (1, 1)))
        if not radiographs.has_air:
            raise ValueError(
                f"{self.name} shows no air, so it may hold intensities or line integrals; say which with --data"
            )
        level = float(np.median(radiographs.air))
        if radiographs.gain < 0 and not radiographs.looks_raw and abs(level) > -_BACKGROUND * radiographs.gain:
            raise ValueError(
                f"{self.name} has a dark object on a level of {level:g}: intensities with an offset, which need "
                "--data intensities and --dark, or negative contrast, which needs --data line-integrals"
            )
        if not radiographs.looks_raw and self._air is None and abs(level) > _BACKGROUND * abs(radiographs.gain):
            self._air = level
        return radiographs.looks_raw

    def _check(self, reading: Reading) -> None:
        if not self._take_log and (reading.flat or reading.dark):
            raise ValueError(
                f"--flat and --dark correct intensities, but {self.name} is taken for line integrals; see --data"
            )
        if self._take_log and reading.air is not None and (self._flat is not None or reading.air <= 0):
            raise ValueError("--air must be a positive intensity, and is for scans that have no flat field")
        if (
            self._take_log
            and self._flat is not None
            and np.mean(self._flat > (0 if self._dark is None else self._dark)) < _LEAST_LIT
        ):
            raise ValueError(f"the flat field of {self.name} is no brighter than its dark field")


def _axis_order(reading: Reading, stored: Stored) -> tuple[str, ...]:
    needed = AXES if len(stored.images.shape) == 3 else ("view", "column")
    axes = tuple(name.strip() for name in reading.axes.split(",")) if reading.axes else stored.axes or needed
    if sorted(axes) != sorted(needed):
        raise ValueError(f"--axes must list {', '.join(needed)} in some order, not {reading.axes!r}")
    if reading.horizontal_axis and len(axes) == 2:
        raise ValueError(
            "--horizontal-axis is for a stack of images; for a sinogram on its side, use --axes column,view"
        )
    swap = {"row": "column", "column": "row"} if reading.horizontal_axis else {}
    return tuple(swap.get(axis, axis) for axis in axes)


def _mended(block: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """Faulty pixels take their neighbours' values. Those in larger patches stay as they are."""
    if not faulty.any():
        return block
    filled = np.where(faulty, np.float32(np.nan), block)
    usable = fill_gaps(filled)
    return filled if usable is None else np.where(usable, filled, block)


def _air_levels(block: np.ndarray) -> np.ndarray:
    """The brightness of each view's brightest parts, from block means so that noise does not raise it."""
    down, across = (int(np.clip(count // _AIR_BLOCKS, 1, _WIDEST_AIR_BLOCK)) for count in block.shape[1:])
    rows = block.shape[1] // down
    cols = block.shape[2] // across
    means = block[:, : rows * down, : cols * across].reshape(len(block), rows, down, cols, across).mean(axis=(2, 4))
    return np.percentile(means, _AIR_PERCENTILE, axis=(1, 2), keepdims=True).astype(np.float32)
