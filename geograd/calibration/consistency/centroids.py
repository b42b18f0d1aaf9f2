"""A first alignment from centres of mass, which follow one point as long as the whole object is in view."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter

from geograd.backends import CpuBackend
from geograd.calibration.consistency.profiles import FEWEST_SLICES, Profiles
from geograd.calibration.parameters.motion import MISSED, axis_step, imitate
from geograd.calibration.protocol import Candidates, Estimator, Start
from geograd.calibration.subset import Subset
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.preprocessing.normalization import RIM, Radiographs

_FAINT = 0.05  # of the data's range; the background would drag the centroids towards the middle
_FEWEST_VIEWS = 8  # twice the numbers that describe a steady track
_LEVEL = 0.1  # the climb, in detector heights, and the sine of the lean, within which slices stay in view
_PROFILE_SAMPLES = 200  # finer detail in a profile is mostly noise


class Centroids(Estimator):
    name = "centroids"
    assumption = "consistency"

    def starts(self, subset: Subset, candidates: Candidates) -> Iterator[Start]:
        if (parameters := from_centroids(subset, axis_step(subset.unknowns))) is not None:
            yield Start(parameters, is_trusted=True)


def from_centroids(subset: Subset, per_pixel: np.ndarray | None) -> np.ndarray | None:
    """A start for every view if the unknowns can follow that, or else for the axis, which `per_pixel` moves."""
    unknowns = subset.unknowns
    shifts = _centroid_shifts(subset.radiographs, unknowns.nominal, unknowns.orbit, bool(unknowns.per_view_sets()))
    if shifts is None:
        return None
    if unknowns.per_view_sets():
        parameters, missed = imitate(unknowns, unknowns.nominal.with_images_shifted(shifts))
        if missed < MISSED:
            return parameters
    return None if per_pixel is None else np.median(shifts[:, int(unknowns.orbit.across_rows)]) * per_pixel


def _centroid_shifts(radiographs: Radiographs, views: Views, orbit: Orbit, is_per_view: bool) -> np.ndarray | None:
    """(views, 2) pixels by which each image lies off a steady track.

    The shifts include the axis's own offset. None if the object is cut off too often to tell.
    """
    images = radiographs.images
    if not is_per_view:  # the mean over the views needs few pixels
        images = images.binned(
            tuple(1 + count // _PROFILE_SAMPLES * 2 for count in images.values.shape[1:]), CpuBackend()
        )
    across = int(orbit.across_rows)
    good = ~radiographs.bad_views
    if not radiographs.has_air or good.sum() < _FEWEST_VIEWS:
        return None
    # Index 0 is for columns and 1 for rows, as in a shift.
    values = _quiet(images.values)
    ends = [values[:, :, [0, -1]].swapaxes(1, 2), values[:, [0, -1]]]
    rims = np.column_stack([np.percentile(lines, 95, axis=2).max(axis=1) for lines in ends])
    places = (images.cols, images.rows)
    is_whole = np.median(rims[good], axis=0) < RIM  # in most views
    # A long object's slices stay in view only if the beam neither climbs nor leans.
    climb = np.ptp(dot(orbit.pivots(views), orbit.axis)) / orbit.pixel_size(views)[1 - across]
    level = climb < _LEVEL * np.ptp(places[1 - across]) + 1 and np.abs(dot(unit(views.beam), orbit.axis)).max() < _LEVEL
    if not is_whole[across] or not (is_whole[1 - across] or level):
        return None

    along = 1 - across
    is_long = not is_whole[along]
    # Each slice of a long object keeps its mass from view to view, which shows how far it has risen.
    risen = np.zeros(len(views))
    if is_long and len(places[along]) >= FEWEST_SLICES:
        order = orbit.in_turn(np.flatnonzero(good))
        if (profiles := Profiles.align(images.values.sum(axis=2 - across)[order])) is not None:
            risen[order] = (profiles.shifts - profiles.shifts.mean()) * (places[along][1] - places[along][0])
    found = np.zeros((len(views), 2))
    for view, image in enumerate(values):
        mass = np.maximum(image - _FAINT, 0)
        if risen.any():  # only the slices that nearly all views show
            low, high = places[along][[0, -1]] - np.percentile(risen, [5, 95]) + risen[view]
            shown = (places[along] >= low) & (places[along] <= high)
            mass = mass * (shown if across else shown[:, None])
        found[view] = [mass.sum(axis=axis) @ places[axis] / max(mass.sum(), 1e-9) for axis in (0, 1)]

    # The track is nearly linear in the point, so one step from the axis finds it.
    start = orbit.pivots(views).mean(axis=0)
    track = views.locate(start + np.eye(4, 3) * orbit.pixel_size(views).min())
    slopes = (track[:, :3] - track[:, 3:]).transpose(0, 2, 1)
    gaps = found - track[:, 3]
    design = np.concatenate([slopes, np.broadcast_to(np.eye(2)[across, :, None], (len(views), 2, 1))], axis=2)
    used = np.outer(good, is_whole)
    solution = np.linalg.lstsq(design[used], gaps[used], rcond=1e-3)[0]
    return (gaps - slopes @ solution[:3]) * used + np.outer(risen, np.eye(2)[along])


def _quiet(values: np.ndarray) -> np.ndarray:
    """Blurred as far as it takes for noise to stay below `_FAINT`."""
    noise = float(np.median(np.abs(np.diff(values[:: 1 + len(values) // 4], axis=1 + np.argmax(values.shape[1:])))))
    width = noise / _FAINT  # a Gaussian divides noise by 3.5 times its width
    return gaussian_filter(values, min(width, 4), axes=(1, 2), mode="reflect") if width > 0.5 else values
