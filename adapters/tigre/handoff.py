"""From a calibrated geometry to TIGRE's own FDK."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geograd.adapters.tigre.fields import Fields, read_scan
from geograd.adapters.tigre.writing import write_geometry
from geograd.geometry.orbit import dot
from geograd.geometry.views import centred
from geograd.reconstruction.handoff import preweight, widened


def prepare_fdk(projections: ArrayLike, geo: Any, angles: ArrayLike) -> dict[str, Any]:
    """The arguments for `tigre.algorithms.fdk(**arguments)`, in Python.

    The projections are a NumPy copy that carries the weights TIGRE leaves out: for uneven angles,
    short scans, offset detectors and distances that vary. They suit nothing but that call.
    """
    given, views = read_scan(geo, angles)
    stack = given.stack("projections", projections, finite=False)
    wide, first = widened(views)
    wide_geo, alpha = write_geometry(wide, given.grid, np.median(given.origin, axis=0), geo, given.angles[:, 0])
    fields = Fields.read(wide_geo, alpha)

    # TIGRE takes its cosine weight and its scale from the first view alone.
    (du, dv), distance = fields.pitch, fields.source_detector[0]
    cosine = distance / np.sqrt(distance**2 + (du * centred(wide.cols)) ** 2 + (dv * centred(wide.rows)[:, None]) ** 2)
    weights = cosine * np.pi / len(views) * distance / (fields.source_origin[0] * du)
    demagnification = fields.source_origin / dot(views.beam, views.normal)
    out = np.zeros(wide.shape, np.float32)
    preweight(stack, views, out, first, lambda view: weights * demagnification[view] ** 2)
    return {"proj": out, "geo": wide_geo, "angles": alpha, "dowang": False}
