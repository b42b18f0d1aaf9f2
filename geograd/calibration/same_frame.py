"""Putting a later scan of an object, at another time or energy, into the frame of the first."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from geograd.arrays import Array
from geograd.backends import on_device, thread_count
from geograd.calibration.estimate import SHARED_MARGIN, TOLERANCE
from geograd.calibration.overlaps.common_volume import Side
from geograd.calibration.overlaps.matching import Frame, match
from geograd.calibration.parameters.unknowns import NUDGE
from geograd.calibration.subset import evenly
from geograd.geometry import Orbit
from geograd.geometry.misalignments import KINDS
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.reading import Images, ViewReader, read_binned
from geograd.results.notices import Notice
from geograd.results.record import ScanRecord
from geograd.results.table import in_pixels

_SIZE = 4  # the work, against that on a calibration's first subset, at an effort of one
_VIEWS = 128  # of each turn, on that subset
_FAULT_VIEWS = 12
_PARTS = ("shift along x", "shift along y", "shift along z", "turn about x", "turn about y", "turn about z")


class Calibrated(NamedTuple):
    stack: Array  # [view, row, column] line integrals
    record: ScanRecord
    weights: Array | None = None  # of the stack's shape


def in_frame_of(first: Calibrated, later: Calibrated, effort: float, device: str) -> ScanRecord:
    """The later scan's calibration, moved onto the first one's object and grid."""
    size = max(_SIZE * effort, 1)
    fixed, moving = _side(first, size), _side(later, size)
    with threadpool_limits(1, "blas"):
        found = on_device(lambda backend: match(fixed, moving, size, backend), device)
    record = replace(later.record, grid=first.record.grid)
    if not first.record.reliable:
        text = "The first scan of the series is not reliable, so neither is this scan's place in its frame."
        record = replace(record, warnings=(*record.warnings, Notice("imprecise", text)))
    is_free = np.array([1, 1, 0, 0, 0, 1] if fixed.is_one_slice else [1] * 6, bool)
    is_placed = np.zeros(6, bool) if found is None else found.placed_among(is_free)
    if found is None or not is_placed.any():
        return replace(_too_unlike(record, "its place"), remaining_error=None)

    pose, noise = found.pose_of(is_placed), found.noise(is_placed)
    # A turn moves a typical point by half as much as the rim.
    error = float(np.linalg.norm(noise * np.repeat([1, 0.5], 3)))
    if left := [part for part, is_open in zip(_PARTS, is_free & ~is_placed, strict=True) if is_open]:
        record = replace(_too_unlike(record, f"its {', '.join(left)}"), remaining_error=None)
    elif SHARED_MARGIN * error >= TOLERANCE:
        record = _too_unlike(record, f"its place to better than {in_pixels(error, 1)}")
    point = Orbit.of(record.nominal, record.grid.centre_in_space).point
    values = _as_parameters(found.frame, pose, point)
    errors = (
        np.linalg.norm([_as_parameters(found.frame, pose + NUDGE * row, point) - values for row in noise], axis=0)
        / NUDGE
    )
    errors[~is_placed.reshape(2, 3)] = np.inf
    all_values, all_errors, units = dict(record.values), dict(record.errors), dict(record.units)
    for name, *both in zip(("object_shift", "object_rotation"), values, errors, strict=True):
        own = KINDS[name].components_in(record.grid.ndim)
        value, spread = (np.tile(each[own], (len(record.views), 1)).squeeze() for each in both)
        all_values[name], all_errors[name] = all_values.get(name, 0) + value, np.hypot(all_errors.get(name, 0), spread)
        units[name] = "rad" if KINDS[name].is_angle else "length"
    remaining = record.remaining_error and math.hypot(record.remaining_error, error)
    views = found.frame.moved(record.views, pose)
    return replace(
        record, views=views, values=all_values, errors=all_errors, units=units, remaining_error=remaining, estimates={}
    )


def _too_unlike(record: ScanRecord, what: str) -> ScanRecord:
    text = f"This scan has too little in common with the first to show {what}, so their volumes may not match."
    return replace(record, warnings=(*record.warnings, Notice("too-little-overlap", text)))


def _side(scan: Calibrated, size: float) -> Side:
    stack, record, weights = scan
    orbit = Orbit.of(record.views)
    in_turn = orbit.in_turn(record.used)
    numbers = np.sort(evenly(in_turn, round(_VIEWS * orbit.turns * math.sqrt(size))))
    faults = PixelFaults.find(ViewReader(stack, weights, np.sort(evenly(in_turn, _FAULT_VIEWS))).read(slice(None))[0])

    def read(binning: tuple[int, int], window: tuple[slice, slice]) -> Images:
        return read_binned(ViewReader(stack, weights, numbers, window), faults, binning, thread_count())

    return Side(record.views[numbers], read)


def _as_parameters(frame: Frame, pose: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The `object_shift`, and then the `object_rotation` about this `point`, that move the views as the pose does."""
    turn = pose[3:] * frame.pixel / frame.reach
    back = Rotation.from_rotvec(-turn).apply(point - frame.centre - pose[:3] * frame.pixel)
    return np.array([frame.centre - point + back, -turn])
