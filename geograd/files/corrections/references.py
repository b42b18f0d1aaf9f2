"""Flat and dark fields."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from geograd.files.corrections.arrangement import AXES, Arranged, as_read
from geograd.files.opening import open_stored
from geograd.files.options import Reading
from geograd.files.stored import Stored, frames_for_scan, warn

_LOST = 0.3  # of the brightest flat's mean, below which a frame was lost, or taken with the shutter closed
_MOST_TIMES = 64  # at which flats are kept apart; more are pooled with their neighbours


@dataclass(frozen=True, eq=False)
class Reference:
    """Mean images, each at its place among the views. Between them the beam is taken to drift evenly."""

    images: np.ndarray
    places: np.ndarray

    def at(self, views: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """It broadcasts to these views."""
        images = self.images[:, rows]
        if len(images) == 1:
            return images
        index = np.interp(views, self.places, np.arange(len(images)))
        before = np.minimum(index.astype(int), len(images) - 2)
        share = (index - before).astype(np.float32)[:, None, None]
        return images[before] + share * (images[before + 1] - images[before])


def read_reference(
    kind: str, reading: Reading, stored: Stored, scan: Arranged, axes: tuple[str, ...]
) -> Reference | None:
    """`kind` is "flat" or "dark". They are where `reading` says, or else the scan's own, which has these `axes`."""
    path = getattr(reading, kind)
    frames, other = getattr(stored, f"{kind}s"), None
    if path is not None:
        other = open_beside(path, replace(reading, index=None))
        frames = getattr(other, f"{kind}s")
        if frames is None and (other.images is None or (other.angles is not None and np.ptp(other.angles) > 0)):
            raise ValueError(f"{path} holds no {kind}s" + ", only a scan's projections" * (other.images is not None))
        frames = other.images if frames is None else frames
        if stored.turn and not other.turn and len(frames.shape) in (2, 3):
            frames = stored.turn(frames)
    if frames is None or 0 in frames.shape:
        return None
    origin = path or f"the {kind} field in {scan.name}"
    if stored.series_length is not None:
        frames = frames_for_scan(frames, reading.index or 0, stored.series_length, origin)
    arranged = arranged_like(scan, axes, reading, frames, origin, other)
    count = arranged.shape[0]
    places = stored.flat_places if kind == "flat" and path is None else None
    places = np.zeros(count) if places is None or len(places) != count else places - scan.window[0].start
    kept = np.arange(count)
    if kind == "flat" and count > 1:
        means = np.array([np.nanmean(arranged.read(slice(frame, frame + 1))) for frame in kept])
        if means.max() > 0 and (means < _LOST * means.max()).any():
            kept = np.flatnonzero(means >= _LOST * means.max())
            warn(f"{count - len(kept)} of the {count} frames of {origin} are dark, and are left out")
    times = np.unique(places[kept])
    groups = [kept[np.isin(places[kept], near)] for near in np.array_split(times, min(len(times), _MOST_TIMES))]
    images = np.empty((len(groups), *arranged.shape[1:]), np.float32)
    for image, group in zip(images, groups, strict=True):
        image[:] = sum(arranged.read(slice(frame, frame + 1))[0].astype(float) for frame in group) / len(group)
    if not np.isfinite(images).all():
        raise ValueError(f"{origin} contains NaN or infinity")
    return Reference(images, np.array([places[group].mean() for group in groups]))


def open_beside(path: str, reading: Reading) -> Stored:
    """A further file of images like the scan's."""
    return open_stored(
        path, replace(reading, dataset=None, shape=reading.shape and ",".join(reading.shape.split(",")[-2:]))
    )


def arranged_like(
    scan: Arranged, axes: tuple[str, ...], reading: Reading, frames: Any, origin: str, other: Stored | None
) -> Arranged:
    """`frames` are the scan's own, or else those of the `other` file, whose format may order its axes otherwise."""
    orders = [axes]
    if other is not None:
        own = as_read(tuple(axis for axis in other.axes or AXES if axis in axes), reading)
        is_like_the_scan = reading.axes or Path(origin).suffix.lower() == Path(scan.name).suffix.lower()
        orders = [axes, own] if is_like_the_scan else [own, axes]
    order = next((order for order in orders if _sides(frames.shape, order) == scan.uncropped[1:]), None)
    if order is None:
        raise ValueError(
            f"{origin} has shape {frames.shape}, but needs images of {scan.uncropped[1:]}, ordered as --axes says"
        )
    return Arranged(origin, frames, order, reading.crop)


def _sides(shape: tuple[int, ...], axes: tuple[str, ...]) -> tuple[int, ...] | None:
    """The rows and columns of an array that has these axes, or all of them but the view."""
    present = [axis for axis in axes if axis != "view" or len(shape) == len(axes)]
    if len(present) != len(shape):
        return None
    return tuple(shape[present.index(axis)] if axis in present else 1 for axis in AXES[1:])
