"""A scan on disk, as line integrals indexed [view, row, column] that are read on demand."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np

from geograd.files.corrections.arrangement import Arranged, axis_order
from geograd.files.corrections.inspection import lit_window, radiographs_of, strange_ends
from geograd.files.corrections.references import Reference, read_reference
from geograd.files.opening import header_or_itself, open_stored, unused_fields
from geograd.files.options import Reading, listed
from geograd.files.stored import warn
from geograd.lazy import three_slices
from geograd.preprocessing.faults import fill_gaps

_DARKEST = 1e-5  # the transmission that a pixel with no counts is given
_SAMPLED_VIEWS = 12  # to tell intensities from line integrals: spread over the scan, and quick to read
_BACKGROUND = 0.1  # of the object's contrast; air further from zero than this is an offset, not noise or drift
_LEAST_LIT = 0.5  # the share of pixels where the flat must pass the dark; dead and shaded ones are fewer
# A view's air level is a high percentile of block means:
_AIR_BLOCKS = 24  # at least so many along each side, so that some lie wholly in a narrow margin
_WIDEST_AIR_BLOCK = 16  # pixels, which is enough to average the noise away
_AIR_ROWS = 48  # evenly spread, which stand for all of a large view
_AIR_PERCENTILE = 95  # short of the maximum, which a hot patch would set
_MENDING_REACH = 2  # rows


class Scan:
    """`scan[views]` and `scan[views, rows, columns]` read and correct those slices. `notes` says how."""

    dtype = np.dtype(np.float32)
    # Where it is joined with other scans: for each length that a table for them all may have, its own views' entries.
    among_joined: Mapping[int, np.ndarray] = MappingProxyType({})

    def __init__(self, name: str, reading: Reading, is_part: bool = False) -> None:
        """`is_part` says that the sample's other parts are read too."""
        self.name = name = header_or_itself(name, reading)
        self.reading = reading
        self.stored = stored = open_stored(name, reading, skip=(reading.flat, reading.dark))
        if stored.is_one_of_parts and not is_part:
            warn(stored.is_one_of_parts)
        source = stored.images
        if source is None:
            raise ValueError(f"{name} has no projections, only flats or darks")
        if len(source.shape) == 4:
            raise ValueError(f"{name} holds a series of {source.shape[0]} scans; choose one with --index")
        if reading.index is not None and stored.series_length is None:
            warn(f"--index has no effect on {name}, which holds one scan")
        if len(source.shape) not in (2, 3) or 0 in source.shape or source.dtype.kind not in "uif":
            raise ValueError(
                f"{name} holds {source.dtype} of shape {source.shape}, not a 2D or 3D array of real numbers"
            )
        for field in unused_fields(name, reading):
            hint = "; it describes raw input, and --out-type a volume" * (field == "dtype")
            warn(f"--{field.replace('_', '-')} has no effect on {name} ({stored.description}){hint}")
        axes = axis_order(reading, stored)
        if stored.are_axes_guessed and not reading.axes:
            order = ",".join(stored.axes or ())
            warn(f"{name} has no angles that show which axis is the view, so it is read as --axes {order}")
        self.is_sinogram = len(axes) == 2
        self.raw = Arranged(name, source, axes, reading.crop, reading.views)
        self.shape = self.raw.shape
        self.excluded = listed("--exclude", reading.exclude, self.raw.uncropped[0])[self.raw.window[0]]
        if self.excluded.all():
            raise ValueError("--exclude leaves no view")
        self._dark = read_reference("dark", reading, stored, self.raw, axes)
        self._flat = read_reference("flat", reading, stored, self.raw, axes)
        self._white: float | None = None  # from which the values are subtracted, in a negative
        self._air = reading.air
        self._own_air = np.full(self.shape[0], np.nan, np.float32)
        self._has_warned = False
        self._take_log = self._is_intensities()
        if self._take_log and self._air is None and self._flat is None:
            self._air = stored.instrument.air
        self._check()
        vars(self).pop("_sample", None)  # many scans may be open at once

    @property
    def notes(self) -> str:
        if self._white is not None and not self._take_log:
            return f"logarithms of intensities, subtracted from an air level of {self._white:g}"
        if not self._take_log:
            return "line integrals" + (f", less a background of {self._air:g}" if self._air else "")
        level = "each view's own air level" if self._air is None else f"an air level of {self._air:g}"
        if self._flat is not None:
            level = "the flat field" + f", interpolated between {len(self._flat.places)} times" * (
                len(self._flat.places) > 1
            )
        return f"intensities; {'less the dark field, ' * (self._dark is not None)}divided by {level}, then -log"

    def entries_of(self, origin: str, count: int, what: str, is_own: bool = False) -> np.ndarray:
        """Its views' entries in a table for those that are read, stored, listed by the scanner, or joined.

        A table that `is_own` came with this scan, and so cannot be for others too.
        """
        window = np.array(self.raw.window[0])
        own = {len(window): np.arange(len(window)), self.raw.uncropped[0]: window}
        if among := self.stored.among_listed:
            own[among[0]] = among[1][window]
        joined = {} if is_own else self.among_joined
        if count in own and count in joined:
            raise ValueError(
                f"{origin} has {count} {what}, which could be for {self.name} alone or for all the scans. "
                f"Give {max(joined)}, one for each view that they store"
            )
        if count not in own and count not in joined:
            together = f" ({self.name}), and all together {min(joined)}" if joined else ""
            raise ValueError(f"{origin} has {count} {what}, but the scan has {self.shape[0]} views{together}")
        return own[count] if count in own else joined[count]

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        views, rows, cols = three_slices(index)
        lines = range(self.shape[1])[rows]
        numbers = range(self.shape[0])[views]
        block = np.zeros((len(numbers), len(lines), len(range(self.shape[2])[cols])), np.float32)
        if block.size:
            band = slice(max(min(lines) - _MENDING_REACH, 0), max(lines) + 1 + _MENDING_REACH)
            kept = np.flatnonzero(~self.excluded[views])
            for run in np.split(kept, 1 + np.flatnonzero(np.diff(kept) * numbers.step != 1)) if kept.size else ():
                corrected = self._corrected(slice(numbers[run[0]], numbers[run[-1]] + 1), band)
                block[run[0] : run[-1] + 1] = corrected[:, lines.start - band.start :: lines.step][
                    :, : len(lines), cols
                ]
        return block

    def _corrected(self, views: slice, rows: slice) -> np.ndarray:
        block = self._values(views, rows)
        faulty = ~np.isfinite(block)
        has_nan = faulty.any() and np.isnan(block).any()
        if self._take_log:
            dark = 0 if self._dark is None else self._dark.images[:, rows]
            if self._dark is not None:
                block -= dark
            if self._flat is not None:
                beam = self._flat.at(np.arange(views.start, views.stop), rows) - dark
            else:
                beam = self._air_of(views, block) if self._air is None else np.float32(self._air) - dark
            with np.errstate(invalid="ignore", divide="ignore"):  # in place: fresh arrays cost more than the logarithm
                block /= beam
            if np.any(unlit := beam <= 0):
                faulty |= unlit
                np.copyto(block, 1, where=unlit)
            faulty |= block <= 0
            np.negative(np.log(np.maximum(block, _DARKEST, out=block), out=block), out=block)
        else:
            block -= np.float32(self._air or 0)
        block = _mended(block, faulty)
        if has_nan:
            self._about_nan(views, block)
        return block

    def _values(self, views: slice, rows: slice = slice(None)) -> np.ndarray:
        block = self.raw.read(views, rows)
        return block if self._white is None else np.float32(self._white) - block

    def _air_of(self, views: slice, block: np.ndarray) -> np.ndarray:
        """From all over each view, also where only some of its rows are wanted."""
        rows = slice(None, None, max(self.shape[1] // _AIR_ROWS, 1))
        for view in range(views.start, views.stop):
            if np.isnan(self._own_air[view]):
                image = block[view - views.start][None, rows]
                if block.shape[1] < self.shape[1]:
                    dark = 0 if self._dark is None else self._dark.images[:, rows]
                    image = self._values(slice(view, view + 1), rows) - dark
                self._own_air[view] = _air_level(image[0])
        return self._own_air[views, None, None]

    def _about_nan(self, views: slice, mended: np.ndarray) -> None:
        left = np.isnan(mended).any(axis=(1, 2))
        if left.any():
            view = self.raw.window[0][views][int(np.argmax(left))]
            raise ValueError(f"{self.name} contains NaN in patches, first in view {view}; see --crop and --exclude")
        if not self._has_warned:
            self._has_warned = True
            warn(f"{self.name} has NaN in lone pixels, which take their neighbours' values")

    @cached_property
    def _sample(self) -> np.ndarray:
        usable = np.flatnonzero(~self.excluded)
        chosen = usable[np.unique(np.linspace(0, len(usable) - 1, _SAMPLED_VIEWS).astype(int))]
        sample = np.concatenate([self.raw.read(slice(view, view + 1)) for view in chosen.tolist()])
        if np.isnan(sample).mean() > 0.5:
            raise ValueError(f"{self.name} contains NaN in most of its pixels")
        return sample

    def _is_intensities(self) -> bool:
        """By the flag, the flat field, the header or the images."""
        reading = self.reading
        if reading.data == "line-integrals":
            return False
        if sign := self.stored.logarithm:
            measured = sign * float(np.median([_air_level(sign * image) for image in self._sample]))
            level = measured if reading.air is None else reading.air
            self._white, self._air = (level, None) if sign > 0 else (None, level)
            return False
        if self._flat is not None and reading.flat is None and self._is_dummy(self._flat):
            self._flat = None
            self._dark = self._dark if self._dark is not None and self._dark.images.any() else None
        if self.stored.is_negative and self.raw.dtype.kind == "u" and self._flat is None and self._shows_dark_air():
            self._white = float(np.iinfo(self.raw.dtype).max)
            self._sample[:] = self._white - self._sample
            warn(f"{self.name} says that zero is white, so its values are inverted; --data line-integrals keeps them")
        if self._flat is not None:
            self._about_border(self._flat.images[0] - (0 if self._dark is None else self._dark.images[0]))
            return True
        if ends := strange_ends(self._sample):
            warn(
                f"the {' and the '.join(ends)} image of {self.name} is unlike the rest. If flats or darks lie "
                "among the views, choose the projections with --views, and give --flat and --dark"
            )
        if reading.data or self.stored.instrument.has_intensities:
            self._about_border(self._sample.max(axis=0))
            return True
        return self._looks_raw()

    def _is_dummy(self, flat: Reference) -> bool:
        """Converters of corrected images fill the flat with zeros, or with ones."""
        level = flat.images.max()
        if level > flat.images.min() or level not in (0, 1):
            return False
        return bool(level == 0 or np.nanpercentile(self._sample, 90) > 2 or self._shows_dark_air())

    def _shows_dark_air(self) -> bool:
        radiographs = radiographs_of(self._sample)
        return radiographs.has_air and radiographs.gain > 0

    def _about_border(self, brightest: np.ndarray) -> None:
        if (window := lit_window(brightest)) is not None:
            warn(self._border_text(window))

    def _border_text(self, window: tuple[slice, slice]) -> str:
        crop = ",".join(
            f"{whole[part].start}:{whole[part].stop}" for whole, part in zip(self.raw.window[1:], window, strict=True)
        )
        return f"{self.name} has an unlit border, as a collimator leaves; cut it off with --crop {crop}"

    def _looks_raw(self) -> bool:
        window = lit_window(self._sample.max(axis=0))
        if window is not None and radiographs_of(self._sample[(slice(None), *window)]).looks_raw:
            raise ValueError(f"{self._border_text(window)}, or say with --data what it holds")
        radiographs = radiographs_of(self._sample)
        if not radiographs.has_air:
            raise ValueError(
                f"{self.name} shows no air, so it may hold intensities or line integrals; say which with --data"
            )
        level = float(np.median(radiographs.air))
        if radiographs.gain < 0 and not radiographs.looks_raw and abs(level) > -_BACKGROUND * radiographs.gain:
            raise ValueError(
                f"{self.name} has a dark object on a level of {level:g}: intensities with an offset, which need "
                "--data intensities and --dark, or negative contrast, which needs --data line-integrals"
            )
        if not radiographs.looks_raw and self._air is None and abs(level) > _BACKGROUND * abs(radiographs.gain):
            self._air = level
        return radiographs.looks_raw

    def _check(self) -> None:
        reading = self.reading
        if not self._take_log and (reading.flat or reading.dark):
            raise ValueError(
                f"--flat and --dark correct intensities, but {self.name} is taken for line integrals; see --data"
            )
        if self._take_log and reading.air is not None and (self._flat is not None or reading.air <= 0):
            raise ValueError("--air must be a positive intensity, and is for scans that have no flat field")
        if (
            self._take_log
            and self._flat is not None
            and np.mean(self._flat.images > (0 if self._dark is None else self._dark.images)) < _LEAST_LIT
        ):
            raise ValueError(f"the flat field of {self.name} is no brighter than its dark field")


def _mended(block: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """Faulty pixels take their neighbours' values. Those in larger patches stay as they are."""
    if not faulty.any():
        return block
    filled = np.where(faulty, np.float32(np.nan), block)
    usable = fill_gaps(filled)
    return filled if usable is None else np.where(usable, filled, block)


def _air_level(image: np.ndarray) -> float:
    """The brightness of a view's brightest parts, from block means so that noise does not raise it."""
    down, across = (int(np.clip(count // _AIR_BLOCKS, 1, _WIDEST_AIR_BLOCK)) for count in image.shape)
    rows = image.shape[0] // down
    cols = image.shape[1] // across
    means = image[: rows * down, : cols * across].reshape(rows, down, -1).mean(axis=1)
    means = means.reshape(rows, cols, across).mean(axis=2)
    return float(np.percentile(np.nan_to_num(means, posinf=0, neginf=0), _AIR_PERCENTILE))
