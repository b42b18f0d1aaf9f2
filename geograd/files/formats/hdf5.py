"""HDF5 files: Data Exchange, NeXus, or a lone dataset."""

from __future__ import annotations

from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.formats import nexus
from geograd.files.formats.hdf5_items import angles_in, datasets_in, frames_in, get, text_of
from geograd.files.options import Reading
from geograd.files.stored import Format, Stored, choose_array, warn
from geograd.optional import require

_AXES = {"theta": "view", "y": "row", "x": "column"}


def _open(path: Path, reading: Reading) -> Stored:
    h5py = require("h5py", "reading HDF5")
    with suppress(ImportError):
        import_module("hdf5plugin")  # registers the compression filters that detectors use
    file = h5py.File(path, "r")
    if reading.dataset is None and any(f"exchange/{name}" in file for name in ("data", "data_white", "data_dark")):
        return _data_exchange(get(file, "exchange"), get(file, "exchange/data"))
    datasets = datasets_in(file)
    name = reading.dataset or _only_scan(file, datasets)
    data = get(file, name)
    if not isinstance(data, h5py.Dataset):
        raise ValueError(f"{path} has no dataset {name!r}")
    if file.get("exchange/data") == data:
        return _data_exchange(file["exchange"], data)
    beside = file[name.rpartition("/")[0] or "/"]
    if data.ndim == 4:
        if nexus.has_keys_beside(f"/{name.lstrip('/')}", datasets):
            raise ValueError(f"{path} has image keys for the 4D dataset {name!r}; save each of its scans by itself")
        return _data_exchange(beside, data)
    has_own = reading.dataset is not None and any(key in beside for key in ("data_white", "data_dark", "theta"))
    return (
        _data_exchange(beside, data)
        if has_own and not nexus.keys_of(data, datasets)
        else nexus.read(file, data, datasets)
    )


def _only_scan(file: Any, datasets: dict[str, Any]) -> str:
    """NXtomo's data; or else a stack that has image keys; or else the only stack, or the only image."""
    standard = [name for name in datasets if name.endswith(nexus.DATA) and nexus.has_keys_beside(name, datasets)]
    found = {datasets[name]: name for name in standard[::-1] if datasets[name] is not None}
    if len(found) > 1:
        raise ValueError(f"{file.filename} holds {len(found)} scans; choose one, as in --dataset {min(found.values())}")
    if standard:
        return next(iter(found.values()), standard[0])
    names = {item: name for name, item in reversed(datasets.items()) if item is not None}
    series = [item for item in names if item.ndim == 4]
    if series:
        names = {item: name for item, name in names.items() if not name.endswith(("data_white", "data_dark", "theta"))}
    stacks = [item for item in names if item.ndim == 3]
    keyed = [item for item in stacks if nexus.keys_of(item, datasets)]
    if not stacks:
        for name in datasets:
            get(file, name)  # a broken link is the likely cause
    chosen = choose_array({names[item].lstrip("/"): item for item in keyed or names}, None, Path(file.filename))
    if passed_over := [names[item] for item in series if item in names and file[chosen].ndim < 4]:
        warn(f"{file.filename} is read as its dataset {chosen}; for the 4D one, give --dataset {passed_over[0]}")
    return chosen


def _data_exchange(group: Any, data: Any) -> Stored:
    angles, unit = angles_in(theta := get(group, "theta"))
    order = text_of(data.attrs.get("axes", "")).split(":") if data is not None else []
    if data is not None and data.ndim == 4:
        if order[0] in _AXES:
            raise ValueError(
                f"{group.file.filename} has the axes {':'.join(order)}, but a series needs the time or the energy first"
            )
        order = order[1:]
        if angles is not None and theta.ndim == 2 and theta.shape[0] != theta.shape[1] == data.shape[0]:
            angles = angles.reshape(theta.shape).T.ravel()
    flats = frames_in(get(group, "data_white"))
    at = angles_in(get(group, "theta_white"))[0]
    places = None
    if angles is not None and at is not None and np.isfinite(at).all() and len(angles) * len(at) < 10**8:
        places = np.abs(angles - at[:, None]).argmin(axis=1)
    return Stored(
        frames_in(data),
        f"HDF5 dataset {getattr(data, 'name', '')!r}",
        flats,
        frames_in(get(group, "data_dark")),
        angles,
        unit,
        tuple(_AXES[name] for name in order) if sorted(order) == sorted(_AXES) else None,
        customary_unit="deg",
        flat_places=places,
    )


FORMAT = Format((".h5", ".hdf5", ".hdf", ".nx", ".nxs"), _open, takes=("dataset",), may_be_series=True)
