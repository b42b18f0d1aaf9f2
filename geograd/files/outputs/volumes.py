"""Writing a volume slice by slice, so that it never has to fit in memory."""

from __future__ import annotations

import io
import math
import re
import shutil
import textwrap
import warnings
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from geograd.atomic import PARTIAL, NoRoomError, folder_for, replacing
from geograd.files.formats.images import SOFTWARE, is_our_own
from geograd.files.instrument import METRES
from geograd.optional import require

_LARGEST_TIFF = 2**32 - 2**27  # bytes of pixels, which leaves room for the tags; a larger file is a BigTIFF
_WHITE = 2**16 - 1
_MRC_LABEL = 80  # characters
_SLICE = re.compile(r"slice_\d+\.tif")


@dataclass(frozen=True, eq=False)
class Volume:
    shape: tuple[int, ...]  # [z, y, x], or [y, x]
    spacing: tuple[float, ...]  # x, y and z
    metres: float | None  # in the unit of the spacing, if that is known
    slices: Iterator[np.ndarray]  # float32
    _: KW_ONLY
    origin: tuple[float, ...] = (0, 0, 0)  # x, y and z of the first voxel's centre
    unit: str = ""  # of the values
    history: str = ""  # how it was made
    first_number: int = 0  # of its slices, in the whole volume
    limits: tuple[float, float] | None = None  # the values that 0 and 65535 stand for, if it is to be stored so
    degrees: np.ndarray | None = None  # of the slices, if they are views

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype("<f4" if self.limits is None else "<u2")

    @property
    def size(self) -> int:
        """In bytes."""
        return self.dtype.itemsize * math.prod(self.shape)

    @property
    def scale(self) -> tuple[float, float]:
        """A value is the first plus the second times what is stored."""
        return (0, 1) if self.limits is None else (self.limits[0], (self.limits[1] - self.limits[0]) / _WHITE)

    def stored(self) -> Iterator[np.ndarray]:
        offset, step = self.scale
        for image in self.slices:
            numbers = image if self.limits is None else np.clip(np.rint((image - offset) / step), 0, _WHITE)
            yield np.ascontiguousarray(numbers, self.dtype)

    def voxel(self, unit: str) -> list[float]:
        """Its size along x, y and z."""
        return self.lengths((*self.spacing, self.spacing[0])[:3], unit)

    def lengths(self, lengths: tuple[float, ...], unit: str) -> list[float]:
        """As they are, if the spacing's unit is not known."""
        scale = 1 if self.metres is None else self.metres / METRES[unit]
        return [float(f"{scale * length:.12g}") for length in lengths]


def holds_angles(path: Path) -> bool:
    return _WRITERS.get(path.suffix.lower(), (None,))[0] is _write_hdf5


def writer_for(path: Path, overwrite: bool) -> Callable[[Volume], None]:
    """By the suffix; a path without one is a folder of slices. Raises now if its package is missing."""
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"--out must end in {', '.join(filter(None, _WRITERS))} or be a folder, not {path.name!r}")
    write, package = _WRITERS[suffix]
    module = require(package, f"writing {path.name}")

    def write_whole(volume: Volume) -> None:
        with replacing(path, overwrite) as temporary:
            write(module, temporary, volume)

    return write_whole


def require_place(path: Path, shape: tuple[int, ...], itemsize: int = 4) -> None:
    """There must be room, and a folder may hold nothing but the slices of an earlier volume."""
    if path.is_dir():
        for each in path.iterdir():
            if each.suffix != PARTIAL and not (_SLICE.fullmatch(each.name) and is_our_own(each)):
                raise FileExistsError(
                    f"{path} holds other files than geograd's slices, such as {each.name}; name a new folder"
                )
    elif path.exists() and not path.suffix:
        raise FileExistsError(f"{path} is a file, but a name with no suffix is for a folder of slices")
    size, free = itemsize * math.prod(shape), shutil.disk_usage(folder_for(path)).free
    if size > free:
        sizes = f"it needs {size / 2**20:,.1f} MiB, and {folder_for(path)} has {free / 2**20:,.1f} MiB"
        raise NoRoomError(f"there is not enough free space for {path}: {sizes}")


def _write_npy(numpy: Any, path: Path, volume: Volume) -> None:
    with path.open("wb") as file:
        header = {"descr": volume.dtype.str, "fortran_order": False, "shape": volume.shape}
        numpy.lib.format.write_array_header_1_0(file, header)
        for image in volume.stored():
            file.write(image.data)


def _write_tiff(tifffile: Any, path: Path, volume: Volume) -> None:
    """With ImageJ's description, from which Fiji and IMOD take the voxel's size."""
    x, y, z = sizes = volume.voxel("um")
    fields: dict[str, Any] = {"axes": "ZYX"[-len(volume.shape) :], "spacing": z, "Info": volume.history}
    fields |= {} if volume.metres is None else {"unit": "um"}
    # ImageJ's origin is the voxel at which the coordinates are zero.
    for name, place, size in zip("xyz", volume.lengths(volume.origin, "um"), sizes, strict=False):
        fields[f"{name}origin"] = -place / size + 0.0
    fields |= {} if volume.limits is None else {"cf": 0, "c0": volume.scale[0], "c1": volume.scale[1]}
    with warnings.catch_warnings(action="ignore"):  # ImageJ itself writes no BigTIFF, but Bio-Formats reads this
        tifffile.imwrite(
            path,
            # As bytes, since NumPy's own writing can miss that the disk is full.
            (image.tobytes() for image in volume.stored()),
            shape=volume.shape,
            dtype=volume.dtype,
            byteorder="<",
            bigtiff=volume.size > _LARGEST_TIFF,
            imagej=True,
            resolution=(1 / x, 1 / y),
            metadata=fields | {"vunit": volume.unit},
            software=SOFTWARE,
        )


def _write_slices(tifffile: Any, folder: Path, volume: Volume) -> None:
    folder.mkdir()
    for number, image in enumerate(volume.slices):
        origin = np.add(volume.origin, np.array([0, 0, number * volume.spacing[-1]])[: len(volume.origin)])
        one = replace(volume, shape=image.shape, slices=iter([image]), origin=tuple(origin))
        _write_tiff(tifffile, folder / f"slice_{volume.first_number + number:05}.tif", one)


def _write_mrc(mrcfile: Any, path: Path, volume: Volume) -> None:
    with mrcfile.new(path, np.zeros((1, 1, 1), volume.dtype)) as template:
        header = template.header.copy()
    counts = (*volume.shape[::-1], 1)[:3]
    header.nx, header.ny, header.nz = header.mx, header.my, header.mz = counts
    header.cella = tuple(np.multiply(counts, volume.voxel("angstrom")))
    header.origin = tuple(volume.lengths((*volume.origin, 0)[:3], "angstrom"))
    values = volume.unit if volume.limits is None else "{:.7g} + {:.7g} * stored, ".format(*volume.scale) + volume.unit
    labels = textwrap.wrap(f"Values: {values}", _MRC_LABEL) + textwrap.wrap(volume.history, _MRC_LABEL)
    header.nlabl = min(len(labels), len(header.label))
    header.label[: header.nlabl] = [label.encode("ascii", "replace") for label in labels[: header.nlabl]]
    figures = []
    with path.open("wb") as file:
        file.seek(header.nbytes)
        for image in volume.stored():
            file.write(image.data)
            figures.append((image.min(), image.max(), image.mean(dtype=float), image.var(dtype=float)))
        lows, highs, means, variances = np.array(figures).T
        header.dmin, header.dmax, header.dmean = lows.min(), highs.max(), means.mean()
        header.rms = np.sqrt(variances.mean() + means.var())
        file.seek(0)
        file.write(header.tobytes())


def _write_hdf5(h5py: Any, path: Path, volume: Volume) -> None:
    """HDF5 crashes on a full disk, so it only makes the header, in memory. The voxels follow that plainly."""
    header = io.BytesIO()
    with h5py.File(header, "w") as layout:
        if volume.degrees is not None:
            layout["implements"] = "exchange"
            layout["exchange/theta"] = volume.degrees
            layout["exchange/theta"].attrs["units"] = "degrees"
        dataset = layout.create_dataset(
            "volume" if volume.degrees is None else "exchange/data", volume.shape, volume.dtype
        )
        attributes: dict[str, Any] = {"units": volume.unit, "history": volume.history}
        in_array_order = slice(len(volume.shape) - 1, None, -1)
        attributes["voxel_size" if volume.metres is None else "element_size_um"] = volume.voxel("um")[in_array_order]
        if volume.degrees is None:
            attributes["origin" + "_um" * (volume.metres is not None)] = volume.lengths(volume.origin, "um")[
                in_array_order
            ]
        else:
            attributes["axes"] = "theta:y:x"
        if volume.limits is not None:
            attributes["add_offset"], attributes["scale_factor"] = volume.scale
        dataset.attrs.update(attributes)
        dataset[(0,) * len(volume.shape)] = 0  # which gives it a place, at the end of the file
        start = dataset.id.get_offset()
    with path.open("wb") as file:
        file.write(header.getvalue())
        file.seek(start)
        for image in volume.stored():
            file.write(image.data)


_WRITERS = {
    ".npy": (_write_npy, "numpy"),
    **dict.fromkeys([".tif", ".tiff"], (_write_tiff, "tifffile")),
    **dict.fromkeys([".mrc", ".rec"], (_write_mrc, "mrcfile")),
    **dict.fromkeys([".h5", ".hdf5"], (_write_hdf5, "h5py")),
    "": (_write_slices, "tifffile"),
}
