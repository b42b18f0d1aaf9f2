"""Each warning's code, with a scan that provokes it and a like one that must not."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from grain_scans import grain_scan
from small_scans import jitter, small_scan

import geograd.calibration
from geograd.calibration.assessment import diagnosis
from geograd.calibration.joint import solver
from geograd.calibration.request import Request
from geograd.results.notices import HARMLESS
from geograd.simulation import circular_scan, misaligned

pytestmark = pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")


def rising(views, height=12):
    return misaligned(views, object_shift=np.outer(np.linspace(-height, height, len(views)), [0, 0, 1]))


SCANS = {
    "slice": partial(small_scan, (40, 1, 40), cor=2),
    "fan": partial(small_scan, (120, 1, 160), inclusions=80, cor=2),
    "half turn": partial(small_scan, (45, 10, 48), False, 0.5, cor=2),
    "short arc": partial(small_scan, (45, 10, 48), False, 0.46, cor=2),
    "whole turn": partial(small_scan, (45, 10, 48), False, cor=2),
    "cube": partial(small_scan, (36, 40, 40), cor=2),
    "parallel cube": partial(small_scan, (36, 36, 40), False, cor=2),
    "helix": partial(small_scan, (120, 10, 40), turns=3, start=rising, body=(0.34, 0.28, 3), inclusions=120, cor=2),
    "wide": partial(small_scan, (90, 1, 48), False, body=(0.7, 0.6, 0.3), inclusions=80, cor=12),
    "jitter": partial(small_scan, detector_shift=jitter(1, 0), photons=1000),
    "angles": partial(small_scan, (40, 1, 40), body=(0.38, 0.2, 0.25), angle=jitter(0.1)),
    "rolled": partial(small_scan, (60, 6, 48), cor=2, detector_roll=0.02),
    "grains": partial(grain_scan, (80, 32, 64), box=(0.9, 0.9, 0.3), cor=3),
    "half of grains": partial(grain_scan, (80, 16, 64), box=(0.9, 0.9, 0.2), cor=3),
    "known": partial(small_scan, (60, 1, 48), False, cor=12),
}


def calibrate(name, spoil=None, options=None, **changes):
    scan = SCANS[name](**changes)
    scan = scan if spoil is None else spoil(scan)
    known = {"volume": scan.volume} if name == "known" else {}
    return scan.calibrate(**{"effort": 0.2} | known | (options or {}))


def declared(turns, start=lambda views: views):
    return lambda scan: replace(
        scan, nominal=start(circular_scan(scan.nominal.shape, scan.nominal.cone, 2 * np.pi * turns)[0])
    )


def as_parallel(scan):
    return replace(scan, nominal=circular_scan(scan.nominal.shape, cone=False)[0])


def images(change):
    return lambda scan: replace(scan, stack=change(scan.stack))


def filled(index, value):
    def spoil(scan):
        scan.stack[index] = value
        return scan

    return spoil


def noise(stack):
    return np.random.default_rng(0).normal(size=stack.shape)


def flickering(stack):
    return stack * (1 + 0.2 * noise(stack[:, :1, :1]))


def between_blades(stack):
    return np.where(np.abs(np.arange(48) - 23) > 20, 5 + 0.01 * noise(stack), stack)


ONLY_COR = {"options": {"free": "cor"}}
# The scan, the change that spoils it, and words of the message.
CASES = {
    "angles-in-degrees": ("half turn", {"spoil": declared(0.5 * 180 / np.pi)}, "np.radians"),
    "wrong-arc": ("half turn", {"spoil": declared(1)}, "span 180°"),
    "wrong-arc, twice": ("whole turn", {"spoil": declared(0.5)}, "span 360°"),
    "wrong-arc, in fine grains": ("half of grains", {"spoil": declared(1)}, "span 180°"),
    "images-sideways": ("cube", {"spoil": images(lambda stack: stack.swapaxes(1, 2))}, "Transpose"),
    "axes-swapped": ("parallel cube", {"spoil": images(lambda stack: stack.swapaxes(0, 1))}, "view and row"),
    "reversed-rotation": ("slice", {"spoil": images(lambda stack: np.roll(stack[::-1], 1, 0))}, "rotation reversed"),
    "reversed-feed": ("helix", {"spoil": declared(3, partial(rising, height=-12))}, "helix's pitch"),
    "diverging-beam": ("fan", {"spoil": as_parallel}, "cone-beam geometry"),
    "raw-intensities": ("slice", {"spoil": images(lambda stack: 1e4 * np.exp(-stack))}, "raw intensities"),
    "no-object": ("slice", {"spoil": images(noise)}, "do not agree on any object"),
    "not-in-focus": ("short arc", {"inclusions": 0, "spoil": images(flickering)}, "Little comes into focus"),
    "poor-fit": ("known", {"options": {"volume": noise(np.ones((48, 48))) ** 8}}, "unexplained"),
    "axis-on-bound": ("known", {"cor": 23}, "on its bound"),
    "imprecise": ("jitter", {"photons": 10}, "only about (0.\\d|1) pixel"),
    "unfreed-parameter": ("grains", {"detector_shift": jitter(0.5, 0.5)} | ONLY_COR, "detector_shift"),
    "undetermined": ("whole turn", {"detector_offset": [0, 0]}, "do not determine cor, detector_offset"),
    "undetermined, of a plain rod": ("angles", {"body": (0.3, 0.3, 9), "inclusions": 0}, "do not determine angle"),
    "out-of-plane": ("rolled", {"spoil": lambda _: small_scan((60, 2, 48), cor=2, detector_roll=0)}, "the plane"),
    "infinite-pixels": ("slice", {"spoil": filled((3, 0, 3), np.inf)}, "1 infinite"),
    "views-left-out": ("slice", {"spoil": filled(5, 0)}, ": 5."),
    "dead-lines": ("half turn", {"spoil": filled(np.s_[:, :, 17:20], 0)}, "17, 18, 19"),
    "fixed-border": ("half turn", {"spoil": images(between_blades)}, "border"),
}
QUICK = "angles-in-degrees", "wrong-arc", "raw-intensities", "no-object", "undetermined", "imprecise", "views-left-out"
MISREADINGS = {"angles-in-degrees", "wrong-arc", "images-sideways", "axes-swapped", "diverging-beam"}
MISREADINGS |= {"reversed-rotation", "reversed-feed"}
SEEDS = 7, 8, 9


def on_several_seeds(cases, *quick):
    """The first seed of the `quick` cases is not slow."""
    slow = pytest.mark.slow
    return [
        pytest.param(case, seed, marks=() if case in quick and seed == SEEDS[0] else slow)
        for case in cases
        for seed in SEEDS
    ]


@pytest.mark.parametrize(("case", "seed"), on_several_seeds(CASES, *QUICK))
def test_a_code_is_given_with_its_cause(case, seed):
    name, changes, words = CASES[case]
    code = case.partition(",")[0]
    result = calibrate(name, seed=seed, **changes)
    found = {warning.code: warning for warning in result.warnings}
    assert re.search(words, found[code])
    assert result.reliable == (code in HARMLESS)
    assert code not in MISREADINGS or len(found) == 1


@pytest.mark.parametrize(("name", "seed"), on_several_seeds(SCANS, "slice", "half turn", "jitter"))
def test_the_unspoilt_scans_get_no_warning(name, seed):
    assert calibrate(name, seed=seed).warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_fault_that_is_too_small_to_do_harm_draws_a_note(seed):
    def with_jitter(size):
        return calibrate("grains", seed=seed, detector_shift=jitter(size, size), **ONLY_COR)

    # Only motions from 0.2 to 0.25 pixel do, so the jitter is scaled to that.
    result = with_jitter(0.2 * 0.225 / with_jitter(0.2).remaining_error)
    assert [warning.code for warning in result.warnings] == ["could-be-sharper"]
    assert "detector_shift" in result.warnings[0]
    assert result.reliable


def test_a_fit_that_is_cut_short_is_called_not_converged(monkeypatch):
    scan = small_scan((6, 32, 32), detector_shift=jitter(1, 1))
    assert scan.calibrate(volume=scan.volume, effort=0.2).reliable
    for routine, iterations in (("_FIRST", 0), ("_MIDDLE", 0), ("_LAST", 6)):
        monkeypatch.setattr(solver, routine, replace(getattr(solver, routine), per_view_rounds=(iterations,)))
    monkeypatch.setattr(solver, "_EXTRA_ROUNDS", 0)
    assert "not-converged" in [warning.code for warning in scan.calibrate(volume=scan.volume, effort=0.2).warnings]


@pytest.mark.slow
def test_a_fixed_pattern_is_no_object():
    assert not calibrate("slice", images(lambda stack: noise(stack)[:1] + 0.1 * noise(stack))).reliable


def test_every_code_in_the_source_has_a_case():
    folder = Path(geograd.calibration.__file__).parent
    source = "".join(path.read_text() for stage in ("assessment", "checks") for path in folder.glob(f"{stage}/*.py"))
    codes = set(re.findall(r'"([a-z]+(?:-[a-z]+)+)"', source)) | set(re.findall(r'Notice\("(\w+)"', source))
    with_own_tests = {"not-converged", "could-be-sharper", "slip", "too-little-overlap"}
    assert codes == {case.partition(",")[0] for case in CASES} | with_own_tests


@pytest.mark.parametrize(
    ("free", "labels", "advice"),
    [
        (["cor", "detector_pitch"], ["detector_pitch"], 'Remove "detector_pitch" from `free`.'),
        (["detector_offset", "cor"], ["cor", "detector_offset u"], 'Remove "detector_offset" from `free`.'),
        (["detector_offset", "detector_roll"], ["detector_offset v"], 'Free "cor" in place of "detector_offset".'),
        (["cor"], ["cor"], "Calibrate on a sample with more detail, and use that result's `apply`."),
        (["angle"], ["angle"], "Keep the starting geometry, or add markers to the sample."),
        ("auto", ["detector_roll"], 'In place of "auto", pass free=["cor"].'),
    ],
)
def test_the_advice_on_what_is_undetermined_can_be_followed(free, labels, advice):
    views, grid = circular_scan((8, 8, 8))
    request = Request.check(np.zeros(views.shape), views, grid, np.asarray, free=free, effort=1)
    assert diagnosis.how_to_hold(request, labels) == advice
