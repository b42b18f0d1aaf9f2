"""A first alignment from centres of mass, which follow one point as long as the whole object is in view."""

from __future__ import annotations

import numpy as np

from geograd.calibration.exposure import Exposure
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import dot, unit

_FAINT = 0.05  # of the data's range; the background would drag the centroids towards the middle
_RIM = 0.15  # likewise: where a view's edge passes this, the object is cut off


def centroid_shifts(exposure: Exposure, views: Views, orbit: Orbit) -> tuple[np.ndarray, float] | None:
    """(views, 2) pixels by which each image lies off a steady track, and the share of views that hold all the object.

    The shifts include the axis's own offset. None if the object is cut off too often to tell.
    """
    images, turning, good = exposure.images, int(orbit.across_rows), ~exposure.bad_views
    if not exposure.has_air or good.sum() < 8:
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
    whole = (rims < _RIM)[good].mean(axis=0)
    # A long object's slices stay in view only if the beam neither climbs nor leans.
    climb = np.ptp(dot(orbit.pivots(views), orbit.axis)) / orbit.pixel_size(views)[1 - turning]
    level = climb < 0.1 * np.ptp(places[1 - turning]) + 1 and np.abs(dot(unit(views.beam), orbit.axis)).max() < 0.1
    if whole[turning] < 0.5 or (whole[1 - turning] < 0.5 and not level):
        return None

    # The track is nearly linear in the point, so one step from the axis finds it.
    start = orbit.pivots(views).mean(axis=0)
    track = views.locate(start + np.eye(4, 3) * orbit.pixel_size(views).min())
    slopes, gaps = (track[:, :3] - track[:, 3:]).transpose(0, 2, 1), found - track[:, 3]
    design = np.concatenate([slopes, np.broadcast_to(np.eye(2)[turning, :, None], (len(views), 2, 1))], axis=2)
    used = np.outer(good, whole >= 0.5)
    solution = np.linalg.lstsq(design[used], gaps[used], rcond=1e-3)[0]
    return (gaps - slopes @ solution[:3]) * used, float(whole[turning])
