"""Putting what one scan showed of the machine on the geometry of another."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from geograd.geometry import Grid, Orbit, Views
from geograd.geometry.misalignments import KINDS, misalign
from geograd.geometry.orbit import dot, unit
from geograd.lazy import Deferred
from geograd.results.estimates import OwnEstimate
from geograd.results.findings import CARRIED_OVER, Residuals
from geograd.results.notices import HARMLESS
from geograd.results.record import ScanRecord

_SAME_DISTANCE = 0.02  # relative
_SAME_SLANT = 1e-3  # radians
_MOST_BINNING = 9  # a step from millimetres to centimetres is more


def _shared_corrections(record: ScanRecord, ndim: int) -> tuple[dict[str, np.ndarray], list[str]]:
    """The components of each value that holds for any scan of `ndim` dimensions; and the names of the others."""
    corrections, left = {}, []
    for name, value in record.values.items():
        kind = KINDS.get(name)
        if kind is None or record.has_value_per_view(name) or (ndim == 2 and not kind.in_plane):
            left.append(name)
            continue
        corrections[name] = _in_space(name, value, record.grid.ndim) * _in_space(name, 1, ndim)
    return corrections, left


def _in_space(name: str, value: Any, ndim: int) -> np.ndarray:
    """All components, from those that a scan of `ndim` dimensions has."""
    components = np.zeros(len(KINDS[name].components))
    components[KINDS[name].components_in(ndim)] = value
    return components


def corrected(record: ScanRecord, views: Views, ndim: int, name: str, stacklevel: int) -> Views:
    """`views` under the record's shared corrections. Errors blame `name`, and warnings say what is not carried over."""
    if views.cone != record.nominal.cone:
        beams = ["cone" if each.cone else "parallel" for each in (views, record.nominal)]
        raise ValueError(f"{name} has a {beams[0]} beam, but the calibration is of a {beams[1]} beam")
    corrections, left = _shared_corrections(record, ndim)
    if not corrections:
        raise ValueError(f"the calibration has nothing that {name} can take: {', '.join(left)} belongs to its own scan")
    orbit = Orbit.of(views, record.grid.centre_in_space)
    own_orbit = Orbit.of(record.nominal, record.grid.centre_in_space)
    if not np.array_equal(_stance(views, orbit), _stance(record.nominal, own_orbit)):
        raise ValueError(f"{name} has its images flipped or turned against those of the calibration")
    ratio = _pitch_ratio(views, record)
    doubts = [f"{', '.join(left)} cannot be carried over to another scan, and is left out"] if left else []
    if not record.reliable:
        doubts.append("the calibration is not reliable; see its warnings")
    if views.cone and np.abs(orbit.distances(views) / own_orbit.distances(record.nominal) - 1).max() > _SAME_DISTANCE:
        doubts.append(
            f"{name} has other distances than the calibration had. Its corrections are lengths in its own unit, "
            "and a stage that has moved may need new ones"
        )
    if _has_lengths(record) and not _is_binning(ratio) and not _is_as_wide(views, record.nominal):
        doubts.append(f"{name} has {ratio:.3g} times the calibration's pitch, which no binning gives; check its unit")
    if np.abs(_slants(views, orbit) - _slants(record.nominal, own_orbit)).max() > _SAME_SLANT:
        doubts.append(f"{name} starts from another tilt or lean of the axis than the calibration's corrections did")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=stacklevel + 1)
    values = {key: np.tile(components, (len(views), 1)) for key, components in corrections.items()}
    return misalign(views, orbit, values).checked(name)


def require_same_unit(record: ScanRecord, views: Views, name: str) -> None:
    """Refuses lengths where the pitch has changed by more than binning would."""
    ratio = _pitch_ratio(views, record)
    if (
        _has_lengths(record)
        and not 1 / _MOST_BINNING <= ratio <= _MOST_BINNING
        and not _is_as_wide(views, record.nominal)
    ):
        raise ValueError(
            f"{name} has {ratio:.3g} times the calibration's pitch, so its lengths are in another unit. "
            "Give both the same one"
        )


def carried_over(earlier: ScanRecord, nominal: Views, views: Views, grid: Grid) -> ScanRecord:
    """The record of a scan whose `views` are its `nominal` ones under the earlier corrections, and no more."""
    names = list(_shared_corrections(earlier, grid.ndim)[0])

    def kept(numbers: dict[str, Any]) -> dict[str, Any]:
        parts = (
            _in_space(name, numbers[name], earlier.grid.ndim)[KINDS[name].components_in(grid.ndim)] for name in names
        )
        return {name: part if len(part) > 1 else float(part[0]) for name, part in zip(names, parts, strict=True)}

    return ScanRecord(
        kept(earlier.values),
        kept(earlier.errors),
        {name: earlier.units[name] for name in names},
        Deferred.of(Residuals(earlier.residual_before, earlier.residual_after, earlier.loss_history)),
        tuple(warning for warning in earlier.warnings if warning.code not in HARMLESS),
        views,
        nominal,
        grid,
        None,
        method=CARRIED_OVER,
    )


def on_top_of(start: ScanRecord, refined: ScanRecord) -> ScanRecord:
    """A calibration that began at `start.views`, with its values counted from `start.nominal` as those are."""

    def totals(found: ScanRecord | OwnEstimate) -> dict[str, Any]:
        values = {name: start.values.get(name, 0) + value for name, value in found.values.items()}
        return {"values": start.values | values, "errors": start.errors | found.errors}

    estimates = {name: replace(own, **totals(own)) for name, own in refined.estimates.items()}
    units = start.units | refined.units
    return replace(refined, **totals(refined), units=units, estimates=estimates, nominal=start.nominal)


def _stance(views: Views, orbit: Orbit) -> tuple[bool, bool, bool]:
    """Which side of the images lies along the axis, and whether the two sides run up it and across it as usual."""
    along = views.u if orbit.across_rows else views.v
    across = np.cross(orbit.axis, views.beam)
    return (
        orbit.across_rows,
        bool(dot(along, orbit.axis).mean() > 0),
        views.cone and bool(dot(across, orbit.sideways).mean() > 0),
    )


def _slants(views: Views, orbit: Orbit) -> np.ndarray:
    """The sines by which the axis leans along the detector's two sides, and along its normal."""
    return np.median([dot(unit(side), orbit.axis) for side in (views.u, views.v, views.normal)], axis=1)


def _has_lengths(record: ScanRecord) -> bool:
    return any(not KINDS[name].is_angle for name in _shared_corrections(record, record.grid.ndim)[0])


def _pitch_ratio(views: Views, record: ScanRecord) -> float:
    return float(np.median(views.pitch[:, 0]) / np.median(record.nominal.pitch[:, 0]))


def _is_binning(ratio: float) -> bool:
    binnings = np.array([1, 2, 3, 4, 6, 8])
    return bool(np.isclose(ratio, binnings[:, None] / binnings, rtol=_SAME_DISTANCE).any())


def _is_as_wide(one: Views, other: Views) -> bool:
    widths = [each.cols * np.median(each.pitch[:, 0]) for each in (one, other)]
    return bool(np.isclose(widths[0], widths[1], rtol=_SAME_DISTANCE, atol=0))
