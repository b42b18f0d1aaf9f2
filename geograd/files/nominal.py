"""The starting geometry, from the scan's own file and the flags that override it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from geograd.adapters.astra.conventions import read_views
from geograd.arrays import finite_host, positive_number
from geograd.files.corrections.line_integrals import Scan
from geograd.files.instrument import METRES, Instrument
from geograd.files.stored import warn, warn_unapplied
from geograd.files.text.angles import beam_of, read_angles, read_matrices, read_vectors, to_radians
from geograd.files.vendors.rtk import read_rtk
from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.axis import with_axis_at
from geograd.geometry.matrices import are_matrices, are_vectors, views_of
from geograd.geometry.misalignments import misalign
from geograd.geometry.orbit import dot, unit

# The mirror of the world that puts each right.
FLIPS = {"none": (1, 1, 1), "rows": (1, 1, -1), "columns": (-1, 1, 1), "both": (-1, 1, -1)}
_GRAZING = 0.02  # the cosine between a ray and the detector's normal
_OFFSET_DETECTOR = 0.15  # of the width: an axis so far from the middle is there to widen the field
_FURTHEST = 50  # detector widths
CHOICES = {"flip": tuple(FLIPS), "beam": ("cone", "parallel"), "angle_unit": ("deg", "rad"), "unit": tuple(METRES)}


@dataclass(frozen=True)
class Overrides:
    """Each field is a flag of the command line. Angles are in degrees."""

    sod: float | None = None
    sdd: float | None = None
    pitch: tuple[float, float] | None = None
    unit: str | None = None
    arc: float | None = None
    endpoint: bool = False
    angles: Path | None = None
    angle_unit: str | None = None
    reverse: bool = False
    reverse_feed: bool = False
    vectors: Path | None = None
    matrices: Path | None = None
    beam: str | None = None
    flip: str | None = None
    tilt_axis: float | None = None
    lean: float | None = None
    center: float | None = None
    heights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise ValueError(
                    f"--{name.replace('_', '-')} must be one of {', '.join(choices)}, not {getattr(self, name)!r}"
                )
        for name in ("sod", "sdd", "arc", "pitch"):
            for number in np.ravel(np.array(getattr(self, name), object)):
                if number is not None:
                    positive_number(name, number)
        for name in ("tilt_axis", "lean", "center", "heights"):
            finite_host(name, getattr(self, name) or 0)
        if self.endpoint and self.arc is None:
            raise ValueError("--endpoint goes with --arc")
        if sum(source is not None for source in (self.arc, self.angles, self.vectors, self.matrices)) > 1:
            raise ValueError("give only one of --arc, --angles, --vectors and --matrices")

    @property
    def whole(self) -> Path | None:
        """The file that has the whole geometry."""
        return self.vectors or self.matrices


@dataclass(frozen=True, eq=False)
class Nominal:
    views: Views
    grid: Grid  # that fills their field
    description: str
    orientation: str
    metres: float | None  # in the unit of length


def nominal_geometry(scan: Scan, given: Overrides) -> Nominal:
    instrument = _overridden(scan, given)
    is_whole = given.whole is not None or (instrument.vectors is not None and not (given.arc or given.angles))
    proj_geom, description = (_from_vectors if is_whole else _from_circle)(scan, given, instrument)
    _, rows, cols = scan.raw.uncropped
    views, ndim = read_views({**proj_geom, "DetectorRowCount": rows, "DetectorColCount": cols, "DetectorCount": cols})
    if ndim == 2 and (instrument.roll or instrument.lean):
        raise ValueError("--tilt-axis and --lean are for a stack of images, not a sinogram")
    if not is_whole:
        views = _off_the_circle(views, instrument, scan)
    views = views.with_vectors(views.vectors * FLIPS[instrument.flip or "none"])
    if instrument.climb is not None and not is_whole and ndim == 3:
        views = views.translated(np.outer(instrument.climb[scan.raw.window[0]], [0, 0, -1]))
    elif given.reverse_feed:
        raise ValueError(
            f"--reverse-feed is for a file that gives the sample's height in each view, unlike {scan.name}"
        )
    views = _plausible(views.cropped(scan.raw.window[1], scan.raw.window[2]), scan.name)
    grid = _filling(views, ndim)
    if given.angle_unit and (is_whole or given.arc):
        warn("--angle-unit has no effect, since no angles are read from a file")
    if given.center is not None:
        orbit = Orbit.of(views)
        require_on_detector(given.center, views, orbit.across_rows)
        views = with_axis_at(views, given.center, orbit.across_rows)
        description += f"; axis at column {given.center:g}"
        # Near the middle it is only a correction, and the volume stays the one that a calibration would give.
        if abs(orbit.axis_pixel(views)) > _OFFSET_DETECTOR * views.shape[2 - orbit.across_rows]:
            grid = _filling(views, ndim)
    return Nominal(views, grid, description, _orientation(instrument.flip, is_whole), instrument.metres)


def require_on_detector(center: float, views: Views, across_rows: bool) -> None:
    count = views.rows if across_rows else views.cols
    if not 0 <= center <= count - 1:
        raise ValueError(
            f"--center is the axis's column, counted from 0, so it must lie within 0 to {count - 1}, not {center:g}"
        )


def _off_the_circle(views: Views, instrument: Instrument, scan: Scan) -> Views:
    chosen = scan.raw.window[0]
    orbit = Orbit.of(views)
    if instrument.stretch is not None and views.cone:
        to_axis, to_detector = instrument.stretch[chosen].T[..., None]
        source = to_axis * views.source
        views = views.with_vectors(np.stack([source, source + to_detector * views.beam, views.u, views.v], axis=1))
    leans = instrument.lean + (0 if instrument.nods is None else instrument.nods[chosen, None])
    turns = {"detector_roll": instrument.roll, "axis_tilt": leans}
    views = misalign(views, orbit, {name: np.full((len(views), 1), by) for name, by in turns.items() if np.any(by)})
    if instrument.shifts is None:
        return views
    return views.with_images_shifted(np.broadcast_to(instrument.shifts, (scan.raw.uncropped[0], 2))[chosen])


def _overridden(scan: Scan, given: Overrides) -> Instrument:
    own = scan.stored.instrument
    if scan.reading.horizontal_axis:  # which says where the axis lies, and swaps what the file says of the images
        shifts = None if own.shifts is None else own.shifts[..., ::-1]
        own = replace(own, roll=0, pitch=own.pitch and own.pitch[::-1], shifts=shifts, flip=None, axis=None)
    if given.beam == "parallel" and own.sod and own.sdd and own.pitch and not (given.sod or given.sdd):
        own = replace(
            own, sod=None, sdd=None, pitch=(own.pitch[0] * own.sod / own.sdd, own.pitch[1] * own.sod / own.sdd)
        )
    # Where the file has only its pixel's size as the unit, a pitch from the user is in some other.
    metres = None if given.pitch and own.pitch is None and own.vectors is None else own.metres
    if given.unit and own.pitch and own.metres:
        scale = own.metres / METRES[given.unit]
        pitch = own.pitch[0] * scale, own.pitch[1] * scale
        own = replace(own, sod=own.sod and own.sod * scale, sdd=own.sdd and own.sdd * scale, pitch=pitch)
        own = own if own.climb is None else replace(own, climb=own.climb * scale)
        if own.vectors is not None:
            factors = np.repeat([scale, 1, scale], [6, 6, 1])[: own.vectors.shape[1]]  # the steps keep length one
            corner = own.corner and (own.corner[0] * scale, own.corner[1] * scale)
            own = replace(own, vectors=own.vectors * factors, corner=corner)
    return replace(
        own,
        metres=METRES[given.unit] if given.unit else metres,
        sod=given.sod or own.sod,
        sdd=given.sdd or own.sdd,
        pitch=given.pitch or own.pitch,
        sense=-own.sense if given.reverse else own.sense,
        climb=-own.climb if given.reverse_feed and own.climb is not None else own.climb,
        flip=given.flip or (None if given.whole else own.flip),
        roll=own.roll if given.tilt_axis is None else -np.radians(given.tilt_axis),
        lean=own.lean if given.lean is None else np.radians(given.lean),
    )


def _plausible(views: Views, name: str) -> Views:
    """A damaged header can put the detector anywhere, and the search for an axis would then take all the memory."""
    views = views.checked(f"the geometry of {name}")
    orbit = Orbit.of(views)
    side = max(views.rows, views.cols)
    with np.errstate(all="ignore"):
        directions = views.rays(*(np.array([-0.5, 0.5]) * count for count in (views.rows, views.cols)))[1]
        cosines = dot(unit(directions), views.normal[:, None, None]) if views.radius is None else np.ones(1)
        strays = np.abs(views.locate(orbit.pivots(views)[:, None])).max() / side
        steps = np.abs(np.diff(orbit.pivots(views) @ orbit.axis)).max(initial=0) / orbit.pixel_size(views).max() / side
    faults = {
        "its rays nearly lie in the detector's plane": not np.abs(cosines).min() > _GRAZING,
        f"the axis falls {strays:.3g} detector widths from the images": not strays < _FURTHEST,
        f"the sample moves by {steps:.3g} detector widths between views": not steps < _FURTHEST,
    }
    for fault in filter(faults.get, faults):
        raise ValueError(f"the geometry of {name} cannot be right: {fault}. Check its distances, pitch and offsets")
    return views


def _orientation(flip: str | None, is_whole: bool) -> str:
    if flip is None and not is_whole:
        return "z rises with the row. If the top row is stored first, the volume is a mirror image: add --flip rows"
    return {
        "rows": "the top row is first, so z falls with the row",
        "columns": "the columns are flipped, and z rises with the row",
        "both": "the top row is first and the columns are flipped, so z falls with the row",
    }.get(flip or "", "as the vectors place them" if is_whole else "not flipped: z rises with the row")


def _filling(views: Views, ndim: int) -> Grid:
    orbit = Orbit.of(views)
    turning = int(orbit.across_rows)
    heights = orbit.pivots(views)[:, 2]
    sizes = orbit.pixel_size(views)
    counts = (views.cols, views.rows)
    across = counts[turning] + 2 * round(abs(orbit.axis_pixel(views)))
    along = round((counts[1 - turning] * sizes[1 - turning] + np.ptp(heights)) / sizes[turning])
    shape = (max(along, 1) if orbit.axis[2] == 1 else across, across, across)
    centre = np.round(orbit.pivots(views).mean(axis=0) / sizes[turning]) * sizes[turning] + 0.0
    return Grid(shape[-ndim:], sizes[turning], centre[:ndim])


def _from_circle(scan: Scan, given: Overrides, instrument: Instrument) -> tuple[dict[str, Any], str]:
    sod, sdd = instrument.sod, instrument.sdd
    cone = sod is not None or sdd is not None
    if given.beam not in (None, "cone" if cone else "parallel"):
        raise ValueError(
            f"--beam {given.beam} contradicts the distances: a cone has --sod and --sdd, a parallel beam neither"
        )
    across, along = instrument.pitch or (1.0, 1.0)
    proj_geom: dict[str, Any] = {
        "type": (("parallel3d", "cone"), ("parallel", "fanflat"))[scan.is_sinogram][cone],
        "DetectorWidth": across,
        "DetectorSpacingX": across,
        "DetectorSpacingY": along,
    }
    beam = "parallel beam"
    if not cone and given.beam is None:
        advice = "the beam is taken as parallel; give --sod, --sdd and --pitch"
        warn_unapplied(scan.name, dict.fromkeys(scan.stored.unread_distances, advice))
    if cone:
        if sod is None or sdd is None or instrument.pitch is None:
            missing = [
                flag for flag, size in (("--sod", sod), ("--sdd", sdd), ("--pitch", instrument.pitch)) if not size
            ]
            raise ValueError(f"a cone or fan beam needs all of --sod, --sdd and --pitch; add {' and '.join(missing)}")
        if sdd < sod:
            raise ValueError(f"--sdd ({sdd:g}) is measured from the source, so it cannot be below --sod ({sod:g})")
        proj_geom |= {"DistanceOriginSource": sod, "DistanceOriginDetector": sdd - sod}
        beam = f"{'fan' if scan.is_sinogram else 'cone'} beam, source to axis {sod:g}, to detector {sdd:g}"
    angles, origin = _angles(scan, given)
    entries = scan.entries_of(origin, len(angles), "angles", is_own=given.angles is None)
    proj_geom["ProjectionAngles"] = angles = instrument.sense * angles[entries]
    first, last = np.degrees(angles[[0, -1]]) + 0.0
    pitch = f"{across:g}" if across == along else f"{across:g} by {along:g}"
    turns = (("rolled", instrument.roll), ("axis leaning", instrument.lean))
    turned = "".join(f"; {name} by {np.degrees(turn):.4g}°" for name, turn in turns if turn)
    return proj_geom, f"{beam}, pitch {pitch}; {first:g}° to {last:g}° ({origin}){turned}"


def _angles(scan: Scan, given: Overrides) -> tuple[np.ndarray, str]:
    stored = scan.stored
    if given.arc is not None:
        steps = np.arange(scan.shape[0]) if stored.steps is None else stored.steps[scan.raw.window[0]].astype(int)
        steps = steps - steps[0]
        if lost := steps[-1] + 1 - len(steps):
            after = scan.raw.window[0][int(np.argmax(np.diff(steps) > 1))]
            warn(
                f"the numbers of the files in {scan.name} have a gap after view {after}. "
                f"{lost} are taken as missing, and the rest keep their places on the arc; otherwise give --angles"
            )
        return np.radians(np.linspace(0, given.arc, steps[-1] + 1, endpoint=given.endpoint))[steps], "--arc"
    if (listed := given.angles or stored.angles_beside) is not None:
        return read_angles(Path(listed), given.angle_unit), str(listed)
    if stored.angles is None:
        raise ValueError(f"{scan.name} has no angles; give --arc, --angles or --vectors")
    return to_radians(stored.angles, given.angle_unit, scan.name, stored.angle_unit, stored.customary_unit), scan.name


def _from_vectors(scan: Scan, given: Overrides, instrument: Instrument) -> tuple[dict[str, Any], str]:
    origin = str(given.whole or scan.name)
    is_rtk = given.whole is None or (given.matrices is None and origin.lower().endswith(".xml"))
    has_own_pitch = given.vectors is not None and not is_rtk
    if given.sod or given.sdd or given.reverse or given.tilt_axis or given.lean or (given.pitch and has_own_pitch):
        raise ValueError(f"{origin} is the whole geometry, so it goes with no distance, pitch, tilt or --reverse")
    if given.matrices is not None:
        _, rows, cols = scan.raw.uncropped
        pitch = None if instrument.pitch is None else instrument.pitch[0]
        matrices = read_matrices(Path(origin))
        if are_vectors(matrices):
            raise ValueError(f"{origin} holds ASTRA's vectors, not matrices; give it as --vectors")
        views = views_of(matrices, rows, cols, pitch, origin, "--pitch")
        numbers, beam = views.vectors.reshape(-1, 12), "cone" if views.cone else "parallel"
    elif is_rtk:
        numbers = read_rtk(Path(given.vectors)) if given.vectors else np.array(instrument.vectors)
        numbers, beam = _in_pixels(numbers, scan, instrument, origin), "cone"
    else:
        table = read_vectors(Path(origin))
        numbers = table.numbers
        if are_matrices(numbers):
            raise ValueError(f"{origin} holds projection matrices, not vectors; give it as --matrices")
        if numbers.shape[1] == 6 and scan.shape[1] > 1:
            raise ValueError(f"{origin} has 2D vectors, but the scan has {scan.shape[1]} rows")
        beam = "cone" if numbers.shape[1] == 13 else given.beam or beam_of(table, scan.shape[2], origin)
    kinds = {6: ("parallel_vec", "fanflat_vec"), 12: ("parallel3d_vec", "cone_vec"), 13: ("", "cyl_cone_vec")}
    kind = kinds[numbers.shape[1]][beam == "cone"]
    what = "matrices" if given.matrices else "lines of vectors"
    vectors = numbers[scan.entries_of(origin, len(numbers), what, is_own=given.whole is None)]
    return {"type": kind, "Vectors": vectors}, f"{kind} ({origin})"


def _in_pixels(numbers: np.ndarray, scan: Scan, instrument: Instrument, origin: str) -> np.ndarray:
    """RTK's vectors step by a millimetre, from the images' own origin."""
    if instrument.pitch is None:
        raise ValueError(f"{origin} does not say how large the pixels are; give --pitch, in millimetres")
    pitch = np.array(instrument.pitch)
    middle = np.zeros(2)
    if instrument.corner is not None:
        middle = instrument.corner + pitch * (np.array(scan.raw.uncropped[:0:-1]) - 1) / 2
    views = Views(numbers[:, :12], 1, 1, True, numbers[:, 12] if numbers.shape[1] > 12 else None).centred_on(*middle)
    views = views.with_detector(u=pitch[0] * views.u, v=pitch[1] * views.v)
    return np.column_stack([views.vectors.reshape(-1, 12), numbers[:, 12:]])
