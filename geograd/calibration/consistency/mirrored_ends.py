"""The axis of a parallel beam's half turn, from its first views and the mirror images of its last.

With p̂ a view that is extrapolated to the angle θ from the two nearest on one side, and F and w as for conjugate rays,
it minimizes

    Σ w [F (p̂(θ, s, z) - p̂(θ + π, -s, z))]².
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from geograd.calibration.consistency.mirror_fit import fit_mirror
from geograd.calibration.consistency.pairs import Turn
from geograd.calibration.consistency.seam import Seam
from geograd.calibration.parameters.motion import axis_step
from geograd.calibration.protocol import Candidates, Diagnostics, Estimator, Fit, Start
from geograd.calibration.subset import Subset
from geograd.calibration.systematic import Systematic

_SEARCH_WIDTH = 256  # pixels, at most, of the images in which the axis is sought

# The stray is itself an error of the axis. Neither is fitted.
_ERROR_MODEL = {"stray": Systematic(shared=1), "grid": Systematic(shared=0.005)}


class MirroredEnds(Estimator):
    name = "mirrored ends"
    assumption = "consistency"
    error_model = _ERROR_MODEL

    def starts(self, subset: Subset, candidates: Candidates) -> Iterator[Start]:
        unknowns = subset.unknowns
        if (seam := _seam_of(subset)) is None or (per_pixel := axis_step(unknowns)) is None:
            return
        axis = seam.axis(_search_binning(seam))
        fit = self._fit(subset, seam, (axis - unknowns.orbit.axis_pixel(unknowns.nominal)) * per_pixel)
        if fit is not None:
            yield Start(fit.parameters, is_trusted=fit.assumption_holds, is_proven=fit.assumption_holds, fit=fit)

    def fit(self, subset: Subset, start: np.ndarray, previous: Fit | None) -> Fit | None:
        """A larger subset has no more of the ends, so one fit is enough."""
        if previous is not None and previous.assumption_holds:
            return None
        seam = _seam_of(subset)
        return None if seam is None else self._fit(subset, seam, start)

    def _fit(self, subset: Subset, seam: Seam, start: np.ndarray) -> Fit | None:
        if not (fits := fit_mirror(subset, seam, None, start)):
            return None
        found = fits[-1]
        causes = {"grid": found.step, "stray": seam.stray(found.step)}
        # So few views are noisy on the finest grid, even where they match.
        holds = any(fit.is_close for fit in fits) and seam.is_continuous(_search_binning(seam))
        return Fit(
            self, subset, found.parameters, found.noise, causes, holds, Diagnostics(shows_angles=holds, is_partial=True)
        )


def _search_binning(seam: Seam) -> int:
    kept = seam.images.binning_across(seam.unknowns.orbit)
    return kept * -(-seam.unknowns.shape[0] // (kept * _SEARCH_WIDTH))


def _seam_of(subset: Subset) -> Seam | None:
    """A full turn has conjugate rays in every view."""
    unknowns = subset.unknowns
    if unknowns.per_view_sets() or unknowns.custom is not None or Turn.of(subset, needs_level_rays=True):
        return None
    return Seam.of(subset)
