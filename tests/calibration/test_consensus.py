"""The rule that combines fits, and the systematic error that it weighs them by."""

from dataclasses import replace

import numpy as np
import pytest
from small_scans import small_scan
from subsets import subset_of

from geograd.calibration.consensus import combine
from geograd.calibration.estimate import Estimate
from geograd.calibration.parameters.trend import trend_and_jitter
from geograd.calibration.protocol import Estimator, Fit
from geograd.calibration.systematic import Systematic, systematic_error


def estimator(name, **attributes):
    return type(name, (Estimator,), {"name": name, "assumption": name} | attributes)()


def names(*fits):
    return [fit.estimator.name for fit in fits]


@pytest.fixture(scope="module")
def fit():
    subset = subset_of(small_scan(cone=False, cor=0))
    unit = np.eye(1, subset.unknowns.size)
    return lambda name, cor, error, holds=False: Fit(estimator(name), subset, cor * unit[0], error * unit, {}, holds)


@pytest.fixture(scope="module")
def angles():
    return subset_of(small_scan(cone=False), free=["angle"])


def test_the_most_precise_fit_is_drawn_towards_one_that_agrees(fit):
    consensus = combine([fit("a", 1, 0.1), fit("b", 1.25, 0.05)])
    assert names(consensus.best, *consensus.confirmed_by) == ["b", "a"]
    assert consensus.answer.parameters[0] == pytest.approx(1.2)


def test_a_shift_that_is_hardly_seen_has_no_parts_that_are(rng):
    """Along the beam, and jittering. In the object's frame, its components have trends that would cross the beam."""
    subset = subset_of(small_scan(cone=False), free=["object_shift"])
    unknowns = subset.unknowns
    along = rng.normal(size=(len(unknowns.nominal), 1)) * unknowns.nominal.beam
    step = unknowns.zeros()
    for block in unknowns.blocks:
        step[block.span] = along[:, block.component]
    estimate = Estimate(subset, unknowns.zeros(), step[None])
    plain = estimate.motion.rms(trend_and_jitter(unknowns, step, subset.usable))
    assert estimate.motion.rms(estimate.split(step)) < 0.2 * plain


def test_the_trend_and_the_jitter_each_come_from_the_fit_that_knows_them(rng, angles):
    is_angle = angles.unknowns.is_per_view
    phases = rng.uniform(0, 2 * np.pi, (17, 1))
    trends = 0.2 * np.cos(2 * np.pi * 2 * np.arange(is_angle.size) / 60 + phases) * is_angle
    jitters = 0.2 * rng.normal(size=trends.shape) * is_angle
    fits = [Fit(estimator(name), angles, e[0], e[1:] / 4, {}, True) for name, e in (("a", trends), ("b", jitters))]
    answer = combine(fits).answer
    truth = angles.unknowns.zeros()
    assert answer.distance(truth) < 0.5 * min(each.estimate.distance(truth) for each in fits)
    assert answer.error < 0.7 * min(each.estimate.error for each in fits)


@pytest.mark.parametrize(("holds", "widening"), [(True, (2, 9)), (False, (0.9, 1.1))])
def test_a_far_trend_is_not_averaged_in_because_its_jitter_is_vague(rng, angles, holds, widening):
    is_angle = angles.unknowns.is_per_view
    wave = np.cos(2 * np.pi * 2 * np.arange(is_angle.size) / 60) * is_angle
    rough = trend_and_jitter(angles.unknowns, rng.normal(size=(16, is_angle.size)) * is_angle / 4, angles.usable)[1]
    good = Fit(estimator("a"), angles, 0 * wave, np.vstack([0.3 * wave, 0.05 * rough]), {}, True)
    far = Fit(estimator("b"), angles, 5 * wave, np.vstack([0.3 * wave, 1.5 * rough]), {}, holds)
    assert good.estimate.agrees_with(far.estimate)
    answer = combine([good, far]).answer
    assert answer.distance(good.parameters) < 0.01
    assert widening[0] < answer.error / good.estimate.error < widening[1]


def test_fits_that_share_an_assumption_do_not_confirm_each_other(fit):
    first = fit("a", 1, 0.01)
    assert combine([first, replace(first, estimator=estimator("twin", assumption="a"))]).confirmed_by == ()


def test_disagreement_goes_into_the_error_and_not_into_the_answer(fit):
    consensus = combine([fit("a", 1, 0.1, holds=True), fit("b", 3, 0.11, holds=True)])
    assert (consensus.answer.parameters[0], consensus.confirmed_by) == (1, ())
    assert consensus.answer.error == pytest.approx(0.91, abs=0.01)


def test_a_confident_fit_yields_to_one_whose_assumption_is_seen_to_hold(fit):
    consensus = combine([fit("a", 1, 0.001), fit("b", 3, 0.05, holds=True)])
    assert (names(consensus.best), consensus.assumption_holds) == (["b"], True)
    assert consensus.answer.error == pytest.approx(0.05, abs=1e-3)


def test_a_vague_fit_confirms_nothing(fit):
    assert combine([fit("a", 1, 0.01), fit("b", 1, 2)]).confirmed_by == ()


def test_causes_add_in_squares_and_one_that_is_absent_blinds_nothing():
    model = {"a": Systematic(1, 2), "b": Systematic(2, jitter=1), "c": Systematic(np.inf)}
    assert systematic_error(model, {"a": 3, "b": 2, "c": 0}) == (5, 6, 0, 2)


@pytest.mark.parametrize(
    ("free", "trend", "jitter"),
    [("cor", 0.1, 0), ("detector_offset", 0.1, 0), ("detector_shift", 0.2, 0.4), ("angle", 0.3, 0.4)],
)
def test_a_systematic_error_moves_the_image_by_its_size(free, trend, jitter):
    subset = subset_of(small_scan(), free=[free])
    biased = estimator("a", error_model={"cause": Systematic(1, 2, 3, 4)})
    zeros = subset.unknowns.zeros()
    estimate = Fit(biased, subset, zeros, zeros[None], {"cause": 0.1}, True).estimate
    parts = [estimate.motion.rms(part) for part in estimate.split(estimate.covariance_root)]
    assert parts == pytest.approx([trend, jitter], abs=1e-6)
