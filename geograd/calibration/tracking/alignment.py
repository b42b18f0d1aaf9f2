"""Coarse alignment and patch tracking, where they apply and the unknowns can follow them."""

from __future__ import annotations

import numpy as np

from geograd.calibration.parameters.motion import can_imitate, imitate
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.subset import Subset
from geograd.calibration.tracking.bundle import FEWEST_TRACKS, Bundle, adjust_bundle
from geograd.calibration.tracking.coarse_alignment import PATCH_ROOM, Sequence, chain_neighbours, chained_views
from geograd.calibration.tracking.patches import follow_patches, parallax_angle
from geograd.geometry import Views
from geograd.geometry.misalignments import misalign

_MEMORIES = (1e3, 4.0)  # views: a chain taken at its word, and one that keeps only the jitter
_MOST_TRACKED = 250  # views; with more, neighbours are so alike that coarse alignment and autofocus suffice
_SETTLED_ROLL = np.radians(4)  # which stretches a patch wrongly by less than its noise


def align_neighbours(subset: Subset) -> tuple[Bundle | None, list[np.ndarray]]:
    """The adjusted tracks, if they can be believed; and geometries that may serve as starts."""
    unknowns = subset.unknowns
    views = unknowns.nominal
    orbit = unknowns.orbit
    jitter = np.random.default_rng(0).normal(size=(len(views), 2))
    can_shift = any(
        can_imitate(unknowns, views.with_images_shifted(jitter * way)) for way in np.eye(2 - unknowns.planar, 2)
    )
    can_drift = can_shift or any(block.per_view and not block.kind.is_angle for block in unknowns.blocks)
    can_roll = not unknowns.planar and can_imitate(unknowns, _rolled(unknowns, views, 4 / unknowns.shape[0]))
    is_tracked = (
        (can_shift or can_roll)
        and max(orbit.arcs) < np.radians(181)
        and len(views) <= _MOST_TRACKED
        and min(unknowns.shape) >= PATCH_ROOM
    )
    if not (can_drift or is_tracked) or len(subset.usable) < 3:
        return None, []

    sequence = Sequence.of(subset.radiographs, orbit, unknowns.planar, subset.pool.local.backend)
    for rolls_left in (3, 2, 1, 0):
        chain = chain_neighbours(sequence, views, orbit)
        tracks = follow_patches(sequence, chain) if is_tracked else None
        if tracks is None or not (can_roll and rolls_left):
            break
        roll = parallax_angle(tracks, orbit.sideways_on_detector(views)[sequence.numbers])
        if abs(roll) < _SETTLED_ROLL:
            break
        views = _rolled(unknowns, views, -roll)

    aligned = [imitate(unknowns, chained_views(sequence, chain, views, memory))[0] for memory in _MEMORIES]
    starts = aligned if can_drift else []
    if tracks is None or tracks.features.max(initial=0) < FEWEST_TRACKS:
        return None, starts
    tracked = adjust_bundle(subset, aligned[0], sequence, tracks)
    if tracked.is_rigid and not unknowns.is_view_angle.any():
        return tracked, starts
    return None, [tracked.parameters, *starts]


def _rolled(unknowns: Unknowns, views: Views, angle: float) -> Views:
    return misalign(views, unknowns.orbit, {"detector_roll": np.full((len(views), 1), angle)})
