"""Getting at the items of an HDF5 file, which hides what is missing behind zeros or a vague error."""

from __future__ import annotations

from collections import deque
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.stored import MOST_VIEWS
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
    settings = data.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ImportError(
                f"{path} is compressed with filter {code} ({name.decode(errors='replace')[:40] or 'unnamed'}), "
                "which needs a plugin: pip install hdf5plugin"
            )
    if data.ndim == 3 and data.size and not (data.is_virtual or data.external or data.id.get_storage_size()):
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
