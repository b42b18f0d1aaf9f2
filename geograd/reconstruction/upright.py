"""Resampling projections onto a flat detector whose rows run across the axis, as a ramp filter needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geograd.arrays import Array, extremes, to_host
from geograd.backends import Backend
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.geometry.views import centred
from geograd.numerics.linear_algebra import rms

_TOLERATED_ROLL = np.radians(2)  # below this, interpolation would cost more than it mends
_STEEPEST_SHEAR = 0.75  # the sine of a roll past which each image is turned instead
_BENT_ALONG = "FDK needs a curved detector to bend round the axis of rotation, not along it"
_WIDEST_FAN = np.radians(65)  # to either side; the flat detector grows with its tangent
_ROUNDING = 1e-6  # pixels by which a corner may pass the edge without adding a row or column


class Upright:
    """`views` is the new detector; `take` gives a batch of projections on it.

    `numbers` are the views' places in the stack, if it holds others too. The first and last rows are repeated `added`
    times.
    """

    def __init__(self, views: Views, orbit: Orbit, numbers: np.ndarray | None = None, added: int = 0) -> None:
        self._numbers = np.arange(len(views)) if numbers is None else numbers
        self._added = added
        self._transposed = orbit.across_rows
        if self._transposed:
            if views.radius is not None:
                raise ValueError(_BENT_ALONG)
            views = views.transposed()
        self._given = views
        u = views.u
        v = views.v
        rolls = np.abs(dot(unit(u), orbit.axis)) * (views.rows > 2)
        rolled = rms(rolls) > _TOLERATED_ROLL
        self._turns = rolls.max() > _STEEPEST_SHEAR
        self.resamples = bool(rolled or self._turns or views.radius is not None)
        if not self.resamples:
            self.views = replace(views, rows=views.rows + 2 * added)
            return
        flat = replace(views, radius=None)
        if self._turns:
            if views.radius is not None:
                raise ValueError(_BENT_ALONG)
            level = unit(np.cross(orbit.axis, views.normal)) * views.pitch.min()
            flat = flat.with_detector(u=level, v=np.cross(views.normal, level))
        elif rolled:  # shearing along the columns levels the rows without blurring them
            flat = flat.with_detector(u=u - (dot(u, orbit.axis) / dot(v, orbit.axis))[:, None] * v)
        corners = views.rays(centred(views.rows)[[0, -1]], centred(views.cols)[[0, -1]])
        intercepts, directions = (part.reshape(-1, 4, 3) for part in corners)
        if views.radius is not None and dot(unit(directions), views.normal[:, None]).min() < np.cos(_WIDEST_FAN):
            raise ValueError("FDK takes curved detectors with a fan of up to 130°")
        reach = np.abs(flat.locate(intercepts + directions)).max(axis=(0, 1))
        cols, rows = np.ceil(reach - (np.array([views.cols, views.rows]) - 1) / 2 - _ROUNDING).astype(int).tolist()
        self.views = replace(flat, rows=views.rows + 2 * (rows + added), cols=views.cols + 2 * cols)

    def take(self, stack: Array, batch: slice, backend: Backend, band: slice = slice(None)) -> Array:
        """A `band` of the new rows, for which no more of `stack` is read than it takes."""
        if not self.resamples:
            if not self._added:
                return self._read(stack, batch, band, backend)
            wanted = np.clip(np.arange(self.views.rows)[band] - self._added, 0, self._given.rows - 1)
            images = self._read(stack, batch, slice(int(wanted[0]), int(wanted[-1]) + 1), backend)
            return images.take(backend.asarray(wanted - wanted[0], np.int64), axis=1)
        xp = backend.xp
        new = self.views[batch]
        old = self._given[batch]
        # Each new column is a straight line on the old detector, so two of its points place the rest.
        base, above = (old.locate(new.columns() + row * new.v[:, None]) for row in (0, 1))
        lines = centred(new.rows)[band, None]
        start, step = base[:, None] + (np.array([old.cols, old.rows]) - 1) / 2, (above - base)[:, None]
        ends = start[..., 1] + lines[[0, -1]] * step[..., 1]
        top, bottom = np.clip([ends.min(), ends.max() + 1], 0, old.rows - 1).astype(int).tolist()
        images = self._read(stack, batch, slice(top, bottom + 1), backend)
        count, rows, cols = images.shape
        framed = xp.zeros((count, rows + 3, cols + 3), np.float32)
        framed[:, 1 : rows + 1, 1 : cols + 1] = images

        def in_frame(axis: int, first: int, length: int, slopes: bool) -> tuple[Array, Array]:
            """Whole pixels and fractions. Only single rows are made on the host."""
            place = backend.asarray(start[..., axis] + 1 - first)
            place = place + backend.asarray(lines) * backend.asarray(step[..., axis]) if slopes else place
            place = xp.clip(place, 1, length) if axis and self._added else xp.clip(place, 0, length + 1)
            whole = xp.floor(place)
            return whole.astype(np.int64), place - whole

        (col, across), (row, down) = in_frame(0, 0, cols, self._turns), in_frame(1, top, rows, True)
        index = (row + (rows + 3) * xp.arange(count)[:, None, None]) * (cols + 3) + col
        upper, lower = (
            framed.take(at) * (1 - across) + framed.take(at + 1) * across for at in (index, index + cols + 3)
        )
        return upper + down * (lower - upper)

    def _read(self, stack: Array, batch: slice, band: slice, backend: Backend) -> Array:
        numbers = self._numbers[batch]
        runs = (
            slice(int(run[0]), int(run[-1]) + 1) for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
        )
        parts = [
            backend.asarray(stack[run, :, band].swapaxes(1, 2) if self._transposed else stack[run, band])
            for run in runs
        ]
        images = parts[0] if len(parts) == 1 else backend.xp.concatenate(parts)
        if images.size and not np.isfinite(extremes(images)).all():
            view = numbers[np.argmin(np.isfinite(to_host(images)).all(axis=(1, 2)))]
            raise ValueError(f"projections contains NaN or infinity, first in view {view}")
        return images
