"""The axis of rotation as it appears in the images, which is all that most other programs take of a geometry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geograd.geometry.orbit import Orbit
from geograd.geometry.views import Views

_STEPS = 4  # of moving the axis to a column; a cone beam's perspective leaves a little after each


@dataclass(frozen=True)
class Axis:
    """Medians over the views. If the object turns about a row, rows and columns change places."""

    column: float  # at the middle row, counted from 0 at the first pixel's centre
    degrees: float  # to the columns; positive if the axis's column rises with the row

    @classmethod
    def of(cls, views: Views, across_rows: bool) -> Axis:
        orbit = Orbit.of(views)
        pivots = orbit.pivots(views)
        places = views.locate(np.stack([pivots, pivots + orbit.pixel_size(views).min() * orbit.axis], axis=1))
        (across, along), (aside, up) = (
            each.T[:: -1 if across_rows else 1] for each in (places[:, 0], np.diff(places, axis=1)[:, 0])
        )
        slopes = aside / np.where(up == 0, 1e-300, up)
        width, height = np.median(views.pitch, axis=0)[:: -1 if across_rows else 1]
        middle = ((views.rows if across_rows else views.cols) - 1) / 2
        degrees = np.degrees(np.arctan(np.median(slopes) * width / height))
        return cls(float(middle + np.median(across - slopes * along)), float(degrees) + 0.0)


def with_axis_at(views: Views, column: float, across_rows: bool) -> Views:
    """The axis moved sideways, as `cor` moves it."""
    for _ in range(_STEPS):
        orbit = Orbit.of(views)
        pixels = column - Axis.of(views, across_rows).column
        views = views.translated(-pixels * orbit.pixel_size(views)[int(across_rows)] * orbit.sideways)
    return views
