"""Getting at the items of an HDF5 file, which hides what is missing behind zeros or a vague error."""

from __future__ import annotations

import math
from collections import deque
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from geograd.atomic import NoRoomError
from geograd.files.inputs import note_input
from geograd.files.spool import Spool
from geograd.files.stored import MOST_VIEWS, warn
from geograd.files.text.angles import unit_named_in

_DEEPEST = 16  # groups, or virtual datasets, behind one another; more would be a loop
_MOST_LINKS = 100_000


def datasets_in(file: Any) -> dict[str, Any]:
    """By every path that leads to one, short paths first. A link that leads nowhere gives None."""
    found: dict[str, Any] = {}
    groups: deque[tuple[str, Any, tuple[Any, ...]]] = deque([("", file, (file,))])
    links = 0
    while groups:
        path, group, ancestors = groups.popleft()
        links += len(group)
        if links > _MOST_LINKS:
            raise ValueError(f"{file.filename} has over {_MOST_LINKS} links, which is past the limit")
        for name in group:
            try:
                item = group.get(name)
            except (RuntimeError, OSError):  # links that lead in a circle
                item = None
            if item is None or hasattr(item, "ndim"):
                found[f"{path}/{name}"] = item
            elif hasattr(item, "keys") and item not in ancestors and len(ancestors) < _DEEPEST:
                groups.append((f"{path}/{name}", item, (*ancestors, item)))
    return found


def get(group: Any, name: str) -> Any:
    """The item, or None if it has no link. A link that leads nowhere is an error."""
    item = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        link = item.get(part, getlink=True) if hasattr(item, "keys") else None
        if link is None:
            return None
        parent, item = item, item.get(part)
        if item is None and hasattr(link, "filename"):
            raise FileNotFoundError(
                f"{parent.file.filename} keeps {part} in {link.filename}, which is missing or lacks {link.path}"
            )
        if item is None:
            if parent.name.rstrip("/") + f"/{part}" != link.path:
                get(parent, link.path)
            raise ValueError(f"{parent.file.filename} links {part} to {link.path}, which it does not have")
    return item


def readable(data: Any, depth: int = 0) -> Any:
    """`data`, if all of it can be read: HDF5 fills in zeros for a virtual dataset's source that is gone."""
    if data is None:
        return None
    h5py = import_module("h5py")
    path = Path(data.file.filename)
    for holder in (path, *(path.parent / name for name, _, _ in data.external or ())):
        note_input(holder)
    settings = data.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ImportError(
                f"{path} is compressed with filter {code} ({name.decode(errors='replace')[:40] or 'unnamed'}), "
                "which needs a plugin: pip install hdf5plugin"
            )
    if data.ndim >= 3 and data.size and not (data.is_virtual or data.external or data.id.get_storage_size()):
        raise ValueError(f"{path} declares {data.name} as {data.shape}, but nothing was ever written to it")
    sources = {(source.file_name, source.dset_name) for source in data.virtual_sources()} if data.is_virtual else ()
    for file_name, name in sorted(sources):
        places = [path] if file_name == "." else [path.parent / file_name, path.parent / Path(file_name).name]
        found = next((place for place in places if place.is_file()), None)
        if found is None:
            raise FileNotFoundError(f"{path} keeps the frames of {data.name} in {file_name}, which is missing")
        with h5py.File(found, "r") as file:
            if depth > _DEEPEST or readable(get(file, name), depth + 1) is None:
                raise ValueError(f"{path} keeps the frames of {data.name} in {found}, which has no {name}")
    return data


def frames_in(data: Any) -> Any:
    """Images from a dataset, or None for None."""
    is_packed = readable(data) is not None and data.chunks and data.id.get_create_plist().get_nfilters()
    return _Packed(data) if is_packed else data


class _Packed:
    """A compressed dataset, whose chunks may reach across many views.

    Once reading has wasted as much work as it takes to unpack it all, it is unpacked to a temporary file.
    """

    def __init__(self, data: Any) -> None:
        self.shape = data.shape
        self.dtype = data.dtype
        self._data = self._source = data
        self._allowance = float(data.size)

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        parts = (*(index if isinstance(index, tuple) else [index]), *[slice(None)] * len(self.shape))
        wanted = [np.arange(count)[part] for count, part in zip(self.shape, parts, strict=False)]
        unpacked = [len(np.unique(each // side)) * side for each, side in zip(wanted, self._data.chunks, strict=True)]
        self._allowance -= np.minimum(unpacked, self.shape).prod() - math.prod(map(len, wanted))
        if self._allowance < 0:
            self._allowance = math.inf
            try:
                self._source = Spool.of_chunks(self._data)
            except NoRoomError as error:
                warn(f"{self._data.file.filename} is slow to read, as its chunks are unpacked again and again: {error}")
        return self._source[index]


def listed(data: Any) -> np.ndarray:
    """A dataset with a number for each frame."""
    if data.size > 2 * MOST_VIEWS:
        raise ValueError(
            f"{data.file.filename} has {data.size} entries in {data.name}, past the limit of {MOST_VIEWS} views"
        )
    return np.asarray(readable(data), float).ravel()


def angles_in(data: Any) -> tuple[np.ndarray | None, str | None]:
    """With their unit, if that is named."""
    return (None, None) if data is None else (listed(data), unit_named_in(unit_of(data)))


def unit_of(data: Any) -> str:
    return text_of(data.attrs.get("units", data.attrs.get("unit", "")))


def text_of(attribute: Any) -> str:
    parts = np.ravel(attribute).tolist()
    return ":".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts)
