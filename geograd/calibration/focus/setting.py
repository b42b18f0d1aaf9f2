"""Rating a band of detail, by how far the gradient's noise would move one view."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.sharpness import Measure, Probe, significance
from geograd.calibration.parameters.replicates import REGIONS, regions
from geograd.geometry import Views
from geograd.numerics.linear_algebra import rms

_LOG = logging.getLogger(__name__)
_RATED_CELLS = 1024  # at most; more would not change which band is best
_TEST_SHIFT = 0.4  # of a band's pixel: within the reach of a parabola
_IN_FOCUS = 3.0  # standard errors by which the curvature must pass zero


@dataclass(frozen=True, eq=False)
class Setting:
    """A band, with the cells and the measure that suit it near one geometry."""

    probe: Probe
    measure: Measure
    curvature: float  # of the score, per square pixel of RMS motion
    precision: float  # pixels: the standard error of one view's place; infinite if nothing is in focus

    def scores(self, views: Views) -> np.ndarray:
        """Of each cell."""
        return self.measure.scores(self.probe.moments(views))


def rate_band(model: FocusModel, binning: int, point: np.ndarray, around: np.ndarray | None = None) -> Setting:
    """`around` is where the sample is expected, for a band that must be cropped."""
    views = model.views(point)
    band = model.band(binning, views, around)
    probe = model.probe_sample(band, views, model.cell_count)
    rated = probe.cells[:: -(-len(probe.cells) // _RATED_CELLS)]
    measure = Measure.suited_to(Probe(band, rated).moments(views))
    if len(rated) < 2:
        return Setting(probe, measure, 0.0, np.inf)

    # Shift every view across the axis, at random, and see how firmly two halves of the cells pull it back.
    directions = model.unknowns.orbit.sideways_on_detector(views)
    shifts = _TEST_SHIFT * np.random.default_rng(0).choice([-1.0, 1.0], len(views))
    pulls = np.empty((2, 2, len(views)))
    for half in (0, 1):
        part = Probe(band, rated[regions(len(rated)) % 2 == half] if len(rated) >= REGIONS else rated[half::2])
        matrices = part.matrices(views)
        tangent = np.zeros_like(matrices)
        tangent[:, :2] = directions[:, :, None] * matrices[:, 2:]
        for moved in (0, 1):
            gradient = measure.with_gradient(part, matrices + moved * shifts[:, None, None] * tangent)[1]
            pulls[half, moved] = np.sum(gradient * tangent, axis=(1, 2))
    stiffness = ((pulls[:, 0] - pulls[:, 1]).mean(axis=0) / shifts)[model.usable]
    noise = rms((pulls[0, 0] - pulls[1, 0])[model.usable] / 2) * np.sqrt(len(rated) / len(probe.cells))
    precision = binning * noise / stiffness.mean() if significance(stiffness) > _IN_FOCUS else np.inf
    _LOG.debug("band %d: %d cells place a view to %.3f pixel", binning, len(probe.cells), precision)
    return Setting(probe, measure, float(stiffness.sum()) / binning**2, float(precision))
