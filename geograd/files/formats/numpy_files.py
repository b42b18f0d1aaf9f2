"""NumPy's .npy and .npz files."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.options import Reading
from geograd.files.stored import Format, Frames, Raw, Stored, among_arrays, require_size


def _open(path: Path, reading: Reading) -> Stored:
    if path.suffix.lower() == ".npz":
        return _open_archive(path, reading.dataset)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return Stored(Raw(path, array.dtype, array.offset, array.shape, not array.flags.c_contiguous), "NumPy array")


def _open_archive(path: Path, dataset: str | None) -> Stored:
    archive = zipfile.ZipFile(path)
    arrays = {name[:-4]: _member(archive, name) for name in archive.namelist() if name.endswith(".npy")}
    return among_arrays(arrays, dataset, path)


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    """An array that is unpacked as it is read; `numpy.load` would unpack it whole."""
    stream = archive.open(name)
    header = np.lib.format
    version = header.read_magic(stream)
    shape, fortran, dtype = (header.read_array_header_1_0 if version == (1, 0) else header.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        return np.empty((), object)
    if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
        raise ValueError(f"{archive.filename} is cut off: {name} should hold an array of {shape}")
    if len(shape) < 3 and 0 not in shape:
        require_size(archive.filename or name, 1, *shape)
    if fortran or len(shape) < 3:
        return np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if fortran else "C")
    start = stream.tell()
    size = math.prod(shape[1:]) * dtype.itemsize

    def read(index: int) -> np.ndarray:
        stream.seek(start + index * size)
        return np.frombuffer(stream.read(size), dtype).reshape(shape[1:])

    return Frames(shape, dtype, read)


FORMAT = Format((".npy", ".npz"), _open, takes=("dataset",))
