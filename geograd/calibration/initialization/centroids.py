"""A first alignment from centres of mass, which follow one point as long as the whole object is in view."""

from __future__ import annotations

import numpy as np

from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit
from geograd.preprocessing.normalization import RIM, Radiographs

_FAINT = 0.05  # of the data's range; the background would drag the centroids towards the middle
_FEWEST_VIEWS = 8  # twice the numbers that describe a steady track
_LEVEL = 0.1  # the climb, in detector heights, and the sine of the lean, within which slices stay in view
_MOSTLY = 0.5  # of the views, which must hold all of the object


def centroid_shifts(radiographs: Radiographs, views: Views, orbit: Orbit) -> np.ndarray | None:
    """(views, 2) pixels by which each image lies off a steady track.

    The shifts include the axis's own offset. None if the object is cut off too often to tell.
    """
    images = radiographs.images
    across = int(orbit.across_rows)
    good = ~radiographs.bad_views
    if not radiographs.has_air or good.sum() < _FEWEST_VIEWS:
        return None
    profiles: list[list[np.ndarray]] = [[], []]
    rims = np.zeros((len(views), 2))
    for view, image in enumerate(images.values):
        mass = np.maximum(image - _FAINT, 0)
        for axis, lines in enumerate((image.T, image)):
            profiles[axis].append(mass.sum(axis=axis))
            rims[view, axis] = np.percentile(lines[[0, -1]], 95, axis=1).max()
    places = (images.cols, images.rows)
    found = np.column_stack(
        [np.array(p) @ at / np.maximum(np.sum(p, axis=1), 1e-9) for p, at in zip(profiles, places, strict=True)]
    )
    whole = (rims < RIM)[good].mean(axis=0)
    # A long object's slices stay in view only if the beam neither climbs nor leans.
    climb = np.ptp(dot(orbit.pivots(views), orbit.axis)) / orbit.pixel_size(views)[1 - across]
    level = climb < _LEVEL * np.ptp(places[1 - across]) + 1 and np.abs(dot(unit(views.beam), orbit.axis)).max() < _LEVEL
    if whole[across] < _MOSTLY or (whole[1 - across] < _MOSTLY and not level):
        return None

    # The track is nearly linear in the point, so one step from the axis finds it.
    start = orbit.pivots(views).mean(axis=0)
    track = views.locate(start + np.eye(4, 3) * orbit.pixel_size(views).min())
    slopes = (track[:, :3] - track[:, 3:]).transpose(0, 2, 1)
    gaps = found - track[:, 3]
    design = np.concatenate([slopes, np.broadcast_to(np.eye(2)[across, :, None], (len(views), 2, 1))], axis=2)
    used = np.outer(good, whole >= _MOSTLY)
    solution = np.linalg.lstsq(design[used], gaps[used], rcond=1e-3)[0]
    return (gaps - slopes @ solution[:3]) * used
