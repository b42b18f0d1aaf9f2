"""HDF5 files: Data Exchange, NXtomo, or a lone dataset."""

from __future__ import annotations

from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files import nxtomo
from geograd.files.hdf5_items import angles_in, get, readable, text_of
from geograd.files.stored import Stored, choose_array
from geograd.optional import require

_AXES = {"theta": "view", "y": "row", "x": "column"}


def open_hdf5(path: Path, dataset: str | None) -> Stored:
    h5py = require("h5py", "reading HDF5")
    with suppress(ImportError):
        import_module("hdf5plugin")  # registers the compression filters that detectors use
    file = h5py.File(path, "r")
    groups = [entry for entry in file.values() if isinstance(entry, h5py.Group)]
    groups += [entry for group in groups for entry in group.values() if isinstance(entry, h5py.Group)]
    entries = list(dict.fromkeys(group for group in groups if nxtomo.is_entry(group)))
    if dataset is not None:
        data = get(file, dataset)
        if not isinstance(data, h5py.Dataset):
            raise ValueError(f"{path} has no dataset {dataset!r}")
        # The dataset may be named by any link to it.
        owner = next((entry for entry in entries if entry.get(nxtomo.DATA) == data), None)
        if owner is not None:
            return nxtomo.read_entry(owner)
        parent = file["exchange"] if file.get("exchange/data") == data else file[dataset.rpartition("/")[0] or "/"]
        return _data_exchange(parent, data)
    if any(f"exchange/{name}" in file for name in ("data", "data_white", "data_dark")):
        return _data_exchange(get(file, "exchange"), get(file, "exchange/data"))
    if len(entries) > 1:
        raise ValueError(
            f"{path} holds {len(entries)} scans; choose one, as in --dataset {entries[0].name}/{nxtomo.DATA}"
        )
    if entries:
        return nxtomo.read_entry(entries[0])
    names: list[str] = []
    file.visit_links(names.append)
    datasets = {item: name for name in names[::-1] if isinstance(item := file.get(name), h5py.Dataset)}
    if not any(item.ndim == 3 for item in datasets):
        for name in names:
            get(file, name)  # a broken link is the likely cause
    name = choose_array({name: item for item, name in datasets.items()}, None, path)
    return Stored(readable(file[name]), f"HDF5 dataset {name!r}")


def _data_exchange(group: Any, data: Any) -> Stored:
    angles, unit = angles_in(get(group, "theta"))
    order = text_of(data.attrs.get("axes", "")).split(":") if data is not None else []
    flats = readable(get(group, "data_white"))
    at = angles_in(get(group, "theta_white"))[0]
    places = None
    if angles is not None and at is not None and np.isfinite(at).all() and len(angles) * len(at) < 10**8:
        places = np.abs(angles - at[:, None]).argmin(axis=1)
    return Stored(
        readable(data),
        f"HDF5 dataset {getattr(data, 'name', '')!r}",
        flats,
        readable(get(group, "data_dark")),
        angles,
        unit,
        tuple(_AXES[name] for name in order) if sorted(order) == sorted(_AXES) else None,
        customary_unit="deg",
        flat_places=places,
    )
