"""The consistency of a full turn with its own mirror image.

In the plane of the source's orbit, the ray at the fan angle γ of the view at β is measured again, as its conjugate
(Azevedo et al., IEEE Transactions on Nuclear Science 37, 1990). Averaged over the turn any object is a body of
revolution, so for the mean view the same holds at every height z. With F a high-pass filter and w the inverse of the
local variance, the two estimators minimize

    conjugate rays:   Σ w [F (p(β, γ) - p(β + π + 2γ, -γ))]²,   with the mean view taken out of p,
    symmetry:         Σ w [F (mean p(γ, z) - mean p(-γ, z))]².

The second has far more lines, and so shows the roll. The first is blind to whatever is fixed to the detector.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from geograd.calibration.consistency.mirror_fit import expand_in, fit_mirror
from geograd.calibration.consistency.pairs import Pairs, Turn
from geograd.calibration.estimate import Estimate
from geograd.calibration.parameters.motion import axis_step
from geograd.calibration.protocol import Candidates, Diagnostics, Estimator, Fit, LazyScore, Score, Start
from geograd.calibration.subset import Subset
from geograd.calibration.systematic import Systematic
from geograd.geometry import Views

_LINES = 8  # about the plane of the orbit. Further out, a cone beam's rays have no close conjugates
_SEARCHES = (96, 24)  # steps across the detector; the second is for noisy scans
_GOOD_MATCH = 0.2  # unrelated rays score one

_ERROR_MODEL = {"grid": Systematic(shared=0.0087)}  # of conjugate rays. Symmetry shows none beyond its noise


class _Mirror(Estimator):
    assumption = "consistency"
    lines: int | None

    def fit(self, subset: Subset, start: np.ndarray, previous: Fit | None) -> Fit | None:
        unknowns = subset.unknowns
        turn = Turn.of(subset, needs_level_rays=self.lines is not None)
        if turn is None or unknowns.per_view_sets() or unknowns.custom is not None:
            return None
        if not (fits := fit_mirror(subset, turn, self.lines, start)):
            return None
        found = fits[-1]
        # The mean view is symmetric whatever the angles are, and so is much that is fixed to the detector.
        holds = self.lines is not None and found.is_close
        diagnostics = Diagnostics(shows_angles=holds)
        return Fit(self, subset, found.parameters, found.noise, {"grid": found.step}, holds, diagnostics, found.pairs)


class Symmetry(_Mirror):
    name = "symmetry"
    lines = None

    def scores(self, subset: Subset, answer: Estimate, previous: Fit | None) -> Iterator[LazyScore]:
        if previous is not None and isinstance(previous.state, Pairs) and answer.agrees_with(previous.estimate):
            expand, own = partial(expand_in, previous.state), previous.subset
            score = Score(own, previous.parameters, expand, own.usable, previous.causes, assumption_holds=False)
            yield LazyScore(lambda: score, detects=("detector_roll",))


class ConjugateRays(_Mirror):
    name = "conjugate rays"
    error_model = _ERROR_MODEL
    lines = _LINES

    def starts(self, subset: Subset, candidates: Candidates) -> Iterator[Start]:
        per_pixel = axis_step(subset.unknowns)
        hint = candidates.trusted[0].parameters if candidates.trusted else None
        # A start that places every view is better than one for the axis alone.
        if per_pixel is None or (hint is not None and subset.unknowns.per_view_sets()):
            return
        if (parameters := search_axis(subset, per_pixel, hint)) is None:
            return
        fit = self.fit(subset, parameters, None)
        if fit is not None and fit.assumption_holds:
            yield Start(fit.parameters, is_proven=True, fit=fit)
        else:
            yield Start(parameters, is_trusted=True)


def search_axis(subset: Subset, per_pixel: np.ndarray, hint: np.ndarray | None = None) -> np.ndarray | None:
    """The multiple of `per_pixel`, a step that moves the axis's image by a pixel, at which conjugate rays match.

    The places round a `hint` are tried first.
    """
    if (turn := Turn.of(subset, needs_level_rays=True)) is None:
        return None
    unknowns = subset.unknowns
    width = unknowns.shape[0]
    view = unknowns.nominal[:1]
    direction = unknowns.views(per_pixel).vectors[:1] - view.vectors
    for steps in _SEARCHES:
        step = max(width / steps, subset.radiographs.images.binning_across(unknowns.orbit))
        pairs = Pairs(turn, step, view, 2)
        everywhere = np.arange(3 * step - width / 2, width / 2 - 3 * step, step / 2) - unknowns.orbit.axis_pixel(view)
        nearby = [] if hint is None else [hint @ per_pixel / (per_pixel @ per_pixel) + step / 2 * np.arange(-8, 9)]
        for shifts in (*nearby, everywhere):
            mismatch = np.array(
                [_mismatch(pairs, view.with_vectors(view.vectors + each * direction)) for each in shifts]
            )
            best = int(np.argmin(mismatch)) if shifts.size else 0
            if 0 < best < len(shifts) - 1 and mismatch[best] < _GOOD_MATCH * min(1, 1.5 * np.median(mismatch)):
                low, middle, high = mismatch[best - 1 : best + 2]
                return (shifts[best] + step / 4 * (low - high) / (low + high - 2 * middle + 1e-300)) * per_pixel
    return None


def _mismatch(pairs: Pairs, view: Views) -> float:
    """How unlike the two sides are, against their own variation."""
    values, weights = pairs.values(view)
    if not weights.any():
        return 1.0
    weights = weights / weights.sum()
    mean = np.sum(weights * values) / 2
    # The floor keeps an overlap of nothing but air from passing for a match.
    return float(
        (np.sum(weights * (values[0] - values[1]) ** 2) + 1e-6) / (np.sum(weights * (values - mean) ** 2) + 1e-6)
    )
