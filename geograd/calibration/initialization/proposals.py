"""Each method's findings as points of the unknowns, where it applies and the unknowns can follow it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geograd.calibration.initialization.bundle import adjust_bundle
from geograd.calibration.initialization.centroids import centroid_shifts
from geograd.calibration.initialization.neighbours import Sequence, chain_neighbours, chained_views
from geograd.calibration.initialization.opposite_rays import axis_shift
from geograd.calibration.initialization.tracks import follow_patches, parallax_angle
from geograd.calibration.parameters.motion import imitate
from geograd.calibration.parameters.proposal import Proposal
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.geometry import Views
from geograd.geometry.misalignments import misalign
from geograd.preprocessing.normalization import Radiographs

_MISSED = 0.3  # the share of a squared motion that the unknowns may fail to make, for them to count as able to
_MEMORIES = (1e3, 4.0)  # views: a chain taken at its word, and one that keeps only the jitter
_LONGEST_TILT = np.radians(181)
_MOST_TRACKED = 250  # views; with more, neighbours are so alike that the chain and the focus stage suffice
_FEWEST_LINES = 24  # along each side, for patches to have room
_SETTLED_ROLL = np.radians(4)  # which stretches a patch wrongly by less than its noise
_ROLL_ROUNDS = 3
_LARGEST_MISS = 0.6  # pixels of the images that are tracked; chance matches in noise miss by over one
_FEWEST_TRACKS = 3  # in every view, so that one false match is outvoted


def axis_step(unknowns: Unknowns) -> np.ndarray | None:
    """The step that moves the axis's image by a pixel, if the unknowns can."""
    step, missed = imitate(unknowns, unknowns.nominal.translated(-unknowns.pixel * unknowns.orbit.sideways))
    return step if missed < _MISSED else None


def from_centroids(unknowns: Unknowns, radiographs: Radiographs, per_pixel: np.ndarray | None) -> list[Proposal]:
    """For every view if the unknowns can follow that, or else for the axis alone."""
    shifts = centroid_shifts(radiographs, unknowns.nominal, unknowns.orbit)
    if shifts is None:
        return []
    if unknowns.per_view_sets():
        point, missed = imitate(unknowns, unknowns.nominal.with_images_shifted(shifts))
        if missed < _MISSED:
            return [Proposal("centres of mass", point)]
    if per_pixel is None:
        return []
    return [Proposal("the mean centre of mass", np.median(shifts[:, int(unknowns.orbit.across_rows)]) * per_pixel)]


def from_opposite_rays(unknowns: Unknowns, radiographs: Radiographs, per_pixel: np.ndarray | None) -> list[Proposal]:
    if per_pixel is None or (found := axis_shift(radiographs, unknowns.nominal, unknowns.orbit)) is None:
        return []
    shift, error = found
    is_all_that_is_free = unknowns.pose_span.start == 1
    return [Proposal("opposite rays", shift * per_pixel, is_all_that_is_free, error * np.abs(per_pixel))]


def from_neighbours(unknowns: Unknowns, radiographs: Radiographs) -> tuple[list[Proposal], list[Proposal]]:
    """Those that can be trusted, which are sound tracks; and the rest, such as chains of whole views."""
    views = unknowns.nominal
    orbit = unknowns.orbit
    jitter = np.random.default_rng(0).normal(size=(len(views), 2)) * (1, not unknowns.planar)
    can_shift = imitate(unknowns, views.with_images_shifted(jitter))[1] < 2 * _MISSED  # one direction is enough
    can_drift = can_shift or any(group.per_view and "shift" in group.name for group in unknowns.groups)
    can_roll = not unknowns.planar and imitate(unknowns, _rolled(unknowns, views, 4 / unknowns.shape[0]))[1] < _MISSED
    is_tracked = (
        (can_shift or can_roll)
        and np.ptp(orbit.azimuth) < _LONGEST_TILT
        and len(views) <= _MOST_TRACKED
        and min(unknowns.shape) >= _FEWEST_LINES
    )
    if not (can_drift or is_tracked) or np.count_nonzero(~radiographs.bad_views) < 3:
        return [], []

    sequence = Sequence.of(radiographs, orbit, unknowns.planar)
    chain = chain_neighbours(sequence, views, orbit)
    tracks = follow_patches(sequence, chain) if is_tracked else None
    for _ in range(_ROLL_ROUNDS):
        if tracks is None or not can_roll:
            break
        roll = parallax_angle(tracks, orbit.sideways_on_detector(views)[sequence.numbers])
        if abs(roll) < _SETTLED_ROLL:
            break
        views = _rolled(unknowns, views, -roll)
        chain = chain_neighbours(sequence, views, orbit)
        tracks = follow_patches(sequence, chain)

    points = [imitate(unknowns, chained_views(sequence, chain, views, memory))[0] for memory in _MEMORIES]
    chained = [Proposal("neighbouring views", point) for point in points if can_drift]
    if tracks is None or tracks.features.max(initial=0) < _FEWEST_TRACKS:
        return [], chained
    tracked, miss = adjust_bundle(unknowns, points[0], sequence, tracks)
    is_everywhere = np.bincount(tracks.views, minlength=len(sequence.numbers)).min() >= _FEWEST_TRACKS
    tracked = replace(tracked, is_precise=bool(is_everywhere) and miss < _LARGEST_MISS)
    return ([tracked], chained) if tracked.is_precise else ([], [tracked, *chained])


def _rolled(unknowns: Unknowns, views: Views, angle: float) -> Views:
    return misalign(views, unknowns.orbit, {"detector_roll": np.full((len(views), 1), angle)})
