"""Maximizing sharpness, in the band of detail that places a view best.

Each band is rated by how far the gradient's noise would move one view. The fit runs in the band
above the best one, for its wider reach, then in the best, then in finer ones while they rate better.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geograd.calibration.focus.model import FocusModel
from geograd.calibration.focus.sharpness import Measure, Probe, decoy, significance
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.replicates import REGIONS, half_samples, regions
from geograd.numerics.lbfgs import descend
from geograd.numerics.linear_algebra import rms

_LOG = logging.getLogger(__name__)
_RATED_CELLS = 1024  # at most; more would not change which band is best
_TEST_SHIFT = 0.4  # of a band's pixel: within the reach of a parabola
_IN_FOCUS = 3.0  # standard errors by which the curvature must pass zero
_CONFIRMED = 6.0  # standard errors of contrast, which neither noise nor an outline alone reaches
_ITERATIONS = 25
_REPLICATE_ITERATIONS = 6
_SETTLED = 0.05  # of the expected error, moved in an iteration
_RIDGE = 1e-3  # of an unknown's own motion, which bounds the steps of those that others can mimic
_NUDGE = 1e-3  # pixels, for central differences
_LONG_WAY = 0.5  # of a band's pixel: after such a move, the cells are chosen again
_MOST_ROUNDS = 3
_STILL_GAINING = 1.7  # a band that is not this much more precise than the one above has no better one below
_WORSE = 1.25  # a ratio of precisions beyond their own noise


@dataclass(frozen=True, eq=False)
class Setting:
    """A band, with the cells and the measure that suit it near one geometry."""

    probe: Probe
    measure: Measure
    curvature: float  # of the score, per square pixel of RMS motion
    precision: float  # pixels: the standard error of one view's place; infinite if nothing is in focus


@dataclass(frozen=True, eq=False)
class FocusFit:
    point: np.ndarray
    setting: Setting
    replicates: np.ndarray  # (n, unknowns) fits to half of the cells each
    held_out: np.ndarray  # (n, cells) masks of the other halves
    contrast: float  # standard errors by which the result is sharper than a decoy

    @property
    def is_confirmed(self) -> bool:
        return self.contrast > _CONFIRMED


def fit_focus(model: FocusModel, start: np.ndarray, report: Callable[[float], None]) -> FocusFit | None:
    """`report` gets the share done."""
    settings: dict[int, Setting] = {}

    def rate(binning: int, point: np.ndarray) -> Setting:
        around = min(settings.values(), key=lambda s: s.precision).probe.cells.centres if settings else None
        settings[binning] = _setting(model, binning, point, None if around is None else np.median(around, axis=0))
        return settings[binning]

    binnings = model.binnings
    for binning in binnings:
        if binning in model.coarse_binnings or all(np.isinf(s.precision) for s in settings.values()):
            rate(binning, start)
    best = min(settings, key=lambda binning: settings[binning].precision)
    if np.isinf(settings[best].precision):
        return None
    report(0.2)

    point = start
    setting = settings[best]
    if 2 * best in settings and np.isfinite(settings[2 * best].precision):
        # An outline can mislead a coarse band, so its result must prove itself in the better one.
        wider = _refine(model, settings[2 * best], start, _ITERATIONS)
        if (there := rate(best, wider)).precision < setting.precision:
            point, setting = wider, there
    report(0.4)
    fitted = None
    for binning in binnings[binnings.index(best) :]:
        if fitted is not None:
            coarser = settings.get(2 * round(fitted.probe.band.binning))
            is_fading = coarser is not None and coarser.precision < _STILL_GAINING * fitted.precision
            if is_fading and binning not in model.coarse_binnings:
                break
            setting = rate(binning, point)
            if not setting.precision < fitted.precision:
                break
        for _ in range(_MOST_ROUNDS):
            moved = _refine(model, setting, point, _ITERATIONS)
            if Motion(model.unknowns, point).rms(moved - point) < _LONG_WAY * binning:
                point, fitted = moved, setting
                break
            there = rate(binning, moved)
            # Where an outline folds into cusps, the score rises, but the views hold one another less firmly.
            if not there.precision < _WORSE * setting.precision:
                break
            point, fitted, setting = moved, there, there
        if fitted is None:
            return None
    assert fitted is not None
    report(0.7)
    return _replicated(model, fitted, point)


def _setting(model: FocusModel, binning: int, point: np.ndarray, around: np.ndarray | None) -> Setting:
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


def _refine(
    model: FocusModel, setting: Setting, point: np.ndarray, iterations: int, probe: Probe | None = None
) -> np.ndarray:
    """The sharpest point nearby."""
    unknowns = model.unknowns
    probe = setting.probe if probe is None else probe
    tangents = unknowns.tangents(point)
    motion = Motion(unknowns, point)
    count = len(unknowns.nominal)

    def matrices_at(vectors: np.ndarray) -> np.ndarray:
        return probe.matrices(unknowns.nominal.with_vectors(vectors))

    slopes = [
        (matrices_at(tangents.vectors + _NUDGE * direction) - matrices_at(tangents.vectors - _NUDGE * direction))
        / (2 * _NUDGE)
        for direction in tangents.directions.swapaxes(0, 1)
    ]
    # The loss is in units of the squared motion, summed over views, which the metric then preconditions.
    scale = count / setting.curvature
    stiffness = setting.precision**2 / unknowns.prior_width() ** 2
    solve = motion.solver(stiffness + _RIDGE * motion.metric.diagonal() * (stiffness > 0) + 1e-9)

    def evaluate(free_step: np.ndarray) -> tuple[float, np.ndarray]:
        # The pose takes out of each step what only moves the object, or the best detail would be dragged to the cells.
        step = motion.holding_object(free_step.astype(np.float64))
        score, gradient = setting.measure.with_gradient(probe, matrices_at(tangents.moved(step)))
        pull = tangents.amounts.T @ np.einsum("kvij,vij->vk", slopes, gradient).ravel()
        loss = 0.5 * stiffness @ (point + step) ** 2 - scale * score
        return loss, motion.holding_object_adjoint(stiffness * (point + step) - scale * pull).astype(np.float32)

    expected = setting.precision * min(np.sqrt((unknowns.pose_span.start) / count), 1)
    steps = []
    movement = 0.0
    for step, _ in descend(
        evaluate, lambda pull: (2 * solve(pull)).astype(np.float32), np.zeros(unknowns.size, np.float32), iterations
    ):
        steps.append(motion.holding_object(step.astype(np.float64)))
        movement = motion.rms(steps[-1] - steps[-2]) if len(steps) > 1 else 0.0
        if len(steps) > 2 and movement < _SETTLED * expected:
            break
    return point + steps[-1]


def _replicated(model: FocusModel, setting: Setting, point: np.ndarray) -> FocusFit:
    probe = setting.probe
    held_out = half_samples(len(probe.cells))
    replicates = [
        _refine(model, setting, point, _REPLICATE_ITERATIONS, Probe(probe.band, probe.cells[~mask]))
        for mask in held_out
    ]
    views = model.views(point)
    own, other = (probe.moments(each) for each in (views, decoy(views, model.unknowns.orbit, probe.band)))
    contrast = significance(setting.measure.scores(own) - setting.measure.scores(other))
    return FocusFit(point, setting, np.array(replicates), held_out, contrast)
