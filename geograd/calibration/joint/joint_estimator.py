"""The joint fit as an estimator, which goes on to a finer level with each larger subset."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from geograd.calibration.estimate import NEGLIGIBLE, WORTH_NAMING, Estimate
from geograd.calibration.joint.layout import LEAST_WIDTH
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.model import JointModel
from geograd.calibration.joint.prediction import GOOD_FIT
from geograd.calibration.joint.problem import Linearization, Prior, geometry_solver
from geograd.calibration.joint.solver import JointFit, fit_jointly, fit_volume_alone
from geograd.calibration.joint.uncertainty import covariance_root, settled_response
from geograd.calibration.parameters.motion import FURTHEST_AXIS, axis_step, without_deformation
from geograd.calibration.parameters.trend import trend_and_jitter
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.protocol import Candidates, Diagnostics, Estimator, Fit, LazyScore, Score, Start, Step
from geograd.calibration.subset import Subset
from geograd.calibration.systematic import Systematic
from geograd.numerics.effect import Effect
from geograd.numerics.expansion import Expansion
from geograd.numerics.linear_algebra import inner

_BEST_ERRORS = (0.002, 0.01)  # of a level's pixel: with shared values, and with a value for each view
_TEXTURE = 0.05  # the relative residual of noise, at which it makes up half of the curvature
_USUAL_FINENESS = 0.35  # of a compact object's views. The grid's own misfit grows in proportion above this
_CUT_OFF = 4  # the factor by which each part of the object that is not seen inflates the error
_FITTED_FACTOR = 4  # the coarseness of grid for which the fitted term for a misfit's jitter holds
_SCORE_SIZES = (0.5, 2)  # of the subset, for a coarse and a fine volume

_ERROR_MODEL = {
    "coarse misfit": Systematic(shared=0.29, drift=0.29, angles=0.29),
    "misfit": Systematic(jitter=3.4),
    "cut off": Systematic(drift=0.0034, angles=0.0034),
    "guessed": Systematic(jitter=0.2),
    "unsettled": Systematic(shared=0.84, drift=0.84, angles=0.84),
    # These are not fitted. They show on wide scans, of which the benchmark has too few.
    "flicker": Systematic(jitter=0.8),
    "fresh grid": Systematic(shared=0.006, drift=0.006, angles=0.014, jitter=0.006),
}


class Joint(Estimator):
    name = "joint fit"
    assumption = "one volume"
    error_model = _ERROR_MODEL
    takes_known_volume = True

    def starts(self, subset: Subset, candidates: Candidates) -> Iterator[Start]:
        if subset.known is not None:
            yield Start(_match_known_volume(JointModel(subset)), is_proven=True)

    def expected_error(self, subset: Subset, start: np.ndarray) -> float:
        unknowns = subset.unknowns
        layout = JointModel(subset).layout(unknowns.zeros())
        values_per_view = unknowns.pose_span.start / len(unknowns.nominal)
        shared, per_view = _BEST_ERRORS
        # What is guessed does not average out over the views.
        guessed = per_view * _guessed(subset)
        return layout.finest_factor * np.hypot(np.interp(values_per_view, (0, 1), (shared, per_view)), guessed)

    def fit(self, subset: Subset, start: np.ndarray, previous: Fit | None) -> Fit | None:
        earlier = previous.state if previous is not None and isinstance(previous.state, JointFit) else None
        if (fit := fit_jointly(JointModel(subset), start, earlier)) is None:
            return None
        change = fit.parameters - fit.levels[-2].parameters
        noise = _noise(fit, change)
        motion = subset.motion(fit.parameters)
        causes = _causes(fit.misfit, fit.levels[-1].factor, _guessed(subset)) | {
            "guessed": _guessed(subset) * motion.rms(noise),
            "unsettled": motion.rms(trend_and_jitter(subset.unknowns, change, subset.usable)[0]),
        }
        holds = fit.misfit < GOOD_FIT * max(fit.fineness / _USUAL_FINENESS, 1) and fit.noise < 2 * _TEXTURE
        parameters = fit.parameters
        if subset.known is None and subset.unknowns.per_view_sets():  # a coarse grid would rather stretch a plate
            parameters = without_deformation(subset.unknowns, parameters, parameters, exact=True)
        return Fit(self, subset, parameters, noise, causes, holds, _diagnostics(fit), fit)

    def scores(self, subset: Subset, answer: Estimate, previous: Fit | None) -> Iterator[LazyScore]:
        """With a fresh volume, since a fit's own has taken up the fault; then a finer one, if the object is whole."""
        guessed = _guessed_at(subset, answer.parameters)
        coarse, fine = (
            partial(_score, replace(subset, size=size), answer.parameters, guessed) for size in _SCORE_SIZES
        )
        # Beside per-view unknowns a volume is costly, so it must be fine enough to see the motion that is in question.
        is_costly = bool(subset.unknowns.per_view_sets())
        least = max(self.expected_error(replace(subset, size=1), answer.parameters) if is_costly else 0, NEGLIGIBLE)
        yield LazyScore(coarse, least)
        if not guessed:
            yield LazyScore(fine, max(least, WORTH_NAMING))


def _noise(fit: JointFit, level_change: np.ndarray) -> np.ndarray:
    subset = fit.layout.subset
    sets = subset.unknowns.per_view_sets()
    here = fit.linearization
    if sets:  # a fine volume and free views take up much of the noise, which the images' own roughness still shows
        here = replace(here, residual=here.residual * max(fit.expected_noise / max(fit.noise, 1e-30), 1) ** 0.5)
    # Noise in a fitted volume poses as detail, which seems to hold the shared unknowns.
    widening = 1 + min(fit.noise / _TEXTURE, 2) ** 2 if subset.known is None else 1
    return covariance_root(fit.problem, here, sets, level_change, widening)


def _causes(misfit: float, factor: float, guessed: float) -> dict[str, float]:
    return {"misfit": misfit, "coarse misfit": misfit * factor, "cut off": guessed * factor}


def _diagnostics(fit: JointFit) -> Diagnostics:
    return Diagnostics(
        left_out=tuple(fit.layout.subset.chosen[fit.distrusted_views].tolist()),
        unseen=tuple(fit.unseen(in_noise=False)),
        faint=tuple(fit.unseen(in_noise=True)),
        movement=fit.levels[-1].movement,
        misfit=fit.misfit,
        losses=tuple(loss for level in fit.levels for loss in level.history),
    )


def _score(subset: Subset, parameters: np.ndarray, guessed: float) -> Score:
    """It takes only a fit of the volume. On few views, that would take up their jitter."""
    fit = fit_volume_alone(JointModel(subset), parameters, many_views=True)
    # A volume that is partly guessed can follow any gradient, however faint.
    follow = None if guessed else partial(_follow, fit)
    views = fit.problem.measurement.sampling.chosen
    causes = partial(_causes_of_score, fit, guessed)
    return Score(subset, parameters, partial(_expand, fit), views, causes(0), not guessed, follow, causes)


def _causes_of_score(fit: JointFit, guessed: float, gain: float) -> dict[str, float]:
    """The misfit that a fault explains is no error of the model. If it counted, a larger fault would hide itself."""
    explained = max(gain, 0) * fit.linearization.prior.noise / fit.problem.measurement.weighting.signal
    misfit, factor = np.sqrt(max(fit.misfit**2 - explained, 0)), fit.levels[-1].factor
    return _causes(misfit, factor, guessed) | {
        # With one level only, no change between levels shows the grid's own error.
        "fresh grid": factor,
        # A beam whose profile changes from view to view pulls all tiles alike, as a jitter would. Such a misfit moves
        # a view by some share of the grid's own pixel: by less on a finer grid, and by more on a coarser one.
        "misfit": misfit * min(factor / _FITTED_FACTOR, 1),
        "flicker": misfit * max(factor - _FITTED_FACTOR, 0),
    }


def _guessed(subset: Subset) -> float:
    """The error from guessing what lies beside the detector or in a missing wedge, against that of a whole object."""
    if subset.known is not None or subset.is_whole_across:
        return 0.0
    inflation = _CUT_OFF**2 if subset.unknowns.orbit.is_limited else _CUT_OFF
    return float(np.sqrt(inflation**2 - 1))


def _guessed_at(subset: Subset, parameters: np.ndarray) -> float:
    """An offset detector sees all of an object in a whole turn, if not in each view."""
    return _guessed(subset) if JointModel(subset).layout(parameters).is_truncated else 0.0


def _expand(fit: JointFit, unknowns: Unknowns, parameters: np.ndarray) -> Expansion:
    """With the volume held but for its pose, by tiles of the detector. Steps fall short by what it has taken up."""
    jacobian = _about(fit, unknowns, parameters).linearize(fit.problem.volume, unknowns.zeros())[1]
    gradients = np.array([jacobian.transpose_times(part) for part in fit.tiles])
    noise = fit.linearization.prior.noise
    return Expansion(gradients / noise, sparse.csc_array(jacobian.hessian() / noise))


def _follow(fit: JointFit, unknowns: Unknowns, parameters: np.ndarray, width: np.ndarray, index: int) -> Step:
    """Neyman's (1959) effective score: only what the volume cannot imitate of a change counts, as signal or noise."""
    problem = fit.problem.on(_about(fit, unknowns, parameters))
    jacobian = problem.measurement.linearize(problem.volume, unknowns.zeros())[1]
    prior = Prior(parameters, width, fit.linearization.prior.noise)
    here = Linearization(fit.linearization.residual, jacobian, jacobian.hessian(), prior)
    change, modelled = settled_response(problem, here, index)
    scores = np.array([inner(modelled, part) for part in fit.tiles])
    compliance = max(change[index], 1e-300)
    held = geometry_solver(prior, here.hessian)(np.eye(1, len(change), index)[0])[index]
    gain = Effect.shared_square(np.outer(scores, scores)).size / (compliance * prior.noise)
    return Step(-np.outer(scores, change / compliance), gain, np.sqrt(max(compliance / held, 1)))


def _about(fit: JointFit, unknowns: Unknowns, parameters: np.ndarray) -> Level:
    return fit.problem.measurement.about(unknowns.tangents(parameters))


def _match_known_volume(model: JointModel) -> np.ndarray:
    """The axis's shift under which a known volume explains the data best."""
    unknowns = model.unknowns
    layout = model.layout(unknowns.zeros())
    factor = max(layout.width / LEAST_WIDTH, 1)
    problem = model.problem(layout, factor, layout.some_views(factor))
    level = problem.measurement
    at_start = level.project(problem.volume, unknowns.zeros())
    if not inner(at_start, level.weigh(at_start)) > 0:
        raise ValueError("volume is empty, or no ray meets it")
    if (per_pixel := axis_step(unknowns)) is None:
        return unknowns.zeros()
    steps = int(FURTHEST_AXIS * layout.width / factor)

    def explained(shift: np.ndarray) -> float:
        """With the best gain, of either sign: the one that suits the starting geometry may be far from it."""
        values = level.project(problem.volume, shift)
        weighted = level.weigh(values)
        return inner(level.data, weighted) ** 2 / max(inner(values, weighted), 1e-30)

    return max(np.outer(factor * np.arange(-steps, steps + 1), per_pixel), key=explained)
