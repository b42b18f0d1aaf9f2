"""Scans in one file: NumPy, MRC and HDF5."""

from __future__ import annotations

import math
import warnings
import zipfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.geometry import unit_named_in
from geograd.files.stored import Frames, Stored
from geograd.optional import require


def open_npy(path: Path, dataset: str | None) -> Stored:
    return Stored(np.load(path, mmap_mode="r", allow_pickle=False), "NumPy array")


def open_npz(path: Path, dataset: str | None) -> Stored:
    archive = zipfile.ZipFile(path)
    arrays = {name[:-4]: _member(archive, name) for name in archive.namelist() if name.endswith(".npy")}
    flats, darks, angles = (
        next((name for name in names if name in arrays), "")
        for names in (("flat", "flats", "data_white"), ("dark", "darks", "data_dark"), ("angles", "theta"))
    )
    name = _choose({key: array for key, array in arrays.items() if key not in (flats, darks)}, dataset, path)
    listed = np.asarray(arrays[angles][:], float).ravel() if angles else None
    return Stored(arrays[name], f"array {name!r}", arrays.get(flats), arrays.get(darks), listed)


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
    if fortran or len(shape) < 3:
        return np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if fortran else "C")
    start = stream.tell()
    size = math.prod(shape[1:]) * dtype.itemsize

    def read(index: int) -> np.ndarray:
        stream.seek(start + index * size)
        return np.frombuffer(stream.read(size), dtype).reshape(shape[1:])

    return Frames(shape, dtype, read)


def open_mrc(path: Path, dataset: str | None) -> Stored:
    mrcfile = require("mrcfile", "reading MRC")
    # Older microscopes write headers that only the permissive mode takes.
    with warnings.catch_warnings(action="ignore"), mrcfile.mmap(path, permissive=True) as file:
        if file.data is None:
            raise ValueError(f"{path} is cut off, or is not an MRC file")
        layout = file.data.dtype, file.header.nbytes + int(file.header.nsymbt), file.data.shape
    return Stored(np.memmap(path, layout[0], "r", *layout[1:]), "MRC")


def open_hdf5(path: Path, dataset: str | None) -> Stored:
    h5py = require("h5py", "reading HDF5")
    with suppress(ImportError):
        import_module("hdf5plugin")  # registers the compression filters that detectors use
    file = h5py.File(path, "r")
    if dataset is not None:
        if not isinstance(file.get(dataset), h5py.Dataset):
            raise ValueError(f"{path} has no dataset {dataset!r}")
        group = file[dataset].parent
        if "image_key" in group and "sample" in group.parent.parent:
            return _nxtomo(group.parent.parent, path)
        return _data_exchange(group, file[dataset])
    if "exchange/data" in file:
        return _data_exchange(file["exchange"], file["exchange/data"])
    groups = [entry for entry in file.values() if isinstance(entry, h5py.Group)]
    groups += [entry for group in groups for entry in group.values() if isinstance(entry, h5py.Group)]
    entries = [group for group in groups if "instrument/detector/image_key" in group]
    if len(entries) > 1:
        raise ValueError(
            f"{path} holds {len(entries)} scans; choose one, as in --dataset {entries[0].name}/instrument/detector/data"
        )
    if entries:
        return _nxtomo(entries[0], path)
    datasets: dict[str, Any] = {}
    file.visititems(lambda name, item: datasets.update({name: item} if isinstance(item, h5py.Dataset) else {}))
    name = _choose(datasets, None, path)
    _require_sources(datasets[name])
    return Stored(datasets[name], f"HDF5 dataset {name!r}")


def _data_exchange(group: Any, data: Any) -> Stored:
    _require_sources(data)
    theta = group.get("theta")
    order = _text(data.attrs.get("axes", "")).split(":")
    names = {"theta": "view", "y": "row", "x": "column"}
    return Stored(
        data,
        f"HDF5 dataset {data.name!r}",
        group.get("data_white"),
        group.get("data_dark"),
        None if theta is None else np.asarray(theta, float).ravel(),
        None if theta is None else _unit(theta),
        tuple(names[name] for name in order) if sorted(order) == sorted(names) else None,
    )


def _nxtomo(entry: Any, path: Path) -> Stored:
    detector = entry["instrument/detector"]
    data = detector["data"]
    angles = entry.get("sample/rotation_angle")
    # The control key also marks the views taken to check alignment, with -1.
    keys = np.asarray(detector.get("image_key_control", detector["image_key"])).ravel()
    if len(keys) != len(data) or (angles is not None and angles.size != len(data)):
        raise ValueError(f"{path} has {len(data)} frames, but another number of image keys or angles")
    _require_sources(data)

    def frames(key: int) -> Frames | None:
        chosen = np.flatnonzero(keys == key)
        return Frames((len(chosen), *data.shape[1:]), data.dtype, lambda i: data[chosen[i]]) if chosen.size else None

    if frames(0) is None:
        raise ValueError(f"{path} has no frame marked as a projection")
    listed = None if angles is None else np.asarray(angles, float).ravel()[keys == 0]
    return Stored(
        frames(0),
        f"NXtomo entry {entry.name!r}",
        frames(1),
        frames(2),
        listed,
        None if angles is None else _unit(angles),
    )


def _require_sources(data: Any) -> None:
    """HDF5 fills in zeros for a virtual dataset's source that is gone."""
    path = Path(data.file.filename)
    for source in data.virtual_sources() if data.is_virtual else ():
        if source.file_name != "." and not (path.parent / source.file_name).exists():
            raise FileNotFoundError(f"{path} keeps its frames in {source.file_name}, which is missing")


def _choose(arrays: dict[str, Any], wanted: str | None, path: Path) -> str:
    if wanted is not None:
        if wanted not in arrays:
            raise ValueError(f"{path} has no array {wanted!r}, only {', '.join(arrays)}")
        return wanted
    ranked = {name: len(array.shape or ()) for name, array in arrays.items()}
    names = [name for name, rank in ranked.items() if rank == 3] or [name for name, rank in ranked.items() if rank == 2]
    if len(names) != 1:
        choice = f"; choose one of {', '.join(names)} with --dataset" if names else ""
        raise ValueError(f"{path} has {len(names)} arrays that could be the scan{choice}")
    return names[0]


def _unit(dataset: Any) -> str | None:
    return unit_named_in(_text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))))


def _text(attribute: Any) -> str:
    parts = np.ravel(attribute).tolist()
    return ":".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts)
