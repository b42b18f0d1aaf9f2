"""The reasons to distrust a calibration, as sentences for the user."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from geograd.calibration.assessment.suspects import Suspect
from geograd.calibration.assessment.unfreed import Fault
from geograd.calibration.estimate import PER_VIEW_MARGIN, SHARED_MARGIN, TOLERANCE, WORTH_NAMING
from geograd.calibration.parameters.motion import FURTHEST_AXIS
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.calibration.solution import Solution
from geograd.geometry.misalignments import KINDS, Pattern
from geograd.preprocessing.borders import describe_border
from geograd.results.estimates import Stop
from geograd.results.notices import Notice
from geograd.results.table import in_pixels

_POOR_FIT = 0.25  # a relative misfit
_STILL_MOVING = TOLERANCE / 2  # pixels in a fit's last iterations, with as much again likely to come
_MOST_LISTED = 10
_LONG_RUN = 5


def about_data(solution: Solution) -> Iterator[Notice]:
    radiographs = solution.subset.radiographs
    faults = solution.subset.own.faults
    if radiographs.looks_raw:
        text = "The projections look like raw intensities: a dark object on a bright background."
        yield Notice("raw-intensities", f"{text} {solution.request.remedies['raw']}")
    if radiographs.images.infinite:
        yield Notice("infinite-pixels", f"{radiographs.images.infinite} infinite pixels were left out.")
    if faults.border is not None:
        text = "A fixed border, such as a collimator or padding leaves, was masked"
        yield Notice("fixed-border", f"{text}: {describe_border(faults.border)}.")
    for name, lines in (("rows", faults.dead_rows), ("columns", faults.dead_cols)):
        if lines:
            yield Notice("dead-lines", f"Dead {name}, as between a detector's tiles, were masked: {_listed(lines)}.")


def about_known_volume(solution: Solution) -> Iterator[Notice]:
    if solution.request.known and (misfit := solution.consensus.best.diagnostics.misfit) > _POOR_FIT:
        text = f"The best fit leaves {misfit:.0%} of the signal unexplained. No value can be trusted."
        yield Notice("poor-fit", f"{text} Check that `volume` is this scan's object, in the place that its grid gives.")


def about_overlaps(solution: Solution) -> Iterator[Notice]:
    if pairs := sorted({pair for fit in solution.consensus.fits for pair in fit.diagnostics.unplaced}):
        names = "; ".join(f"{min(pair)} and {max(pair)}" for pair in pairs)
        text = f"These scans, counted from 0, overlap too little or show too little in common to be placed: {names}."
        advice = "Each is calibrated, but they may not meet in the volume. Check their heights and their order."
        yield Notice("too-little-overlap", f"{text} {advice}")


def about_accuracy(solution: Solution, error: float, fault: Fault | None) -> Iterator[Notice]:
    """How far the image may be off, by the standard `error` and by what was not freed."""
    request = solution.request
    if fault and (fault.is_harmful or (fault.would_help and fault.motion > WORTH_NAMING)):
        size = in_pixels(fault.motion, 1)
        each = " in each scan" * (fault.suspect.pattern is Pattern.PER_SCAN)
        text = f"Freeing {fault.suspect.name}{each} would sharpen the result, by moving the image about {size}."
        code = "unfreed-parameter" if fault.is_harmful else "could-be-sharper"
        yield Notice(code, f"{text} {_how_to_free(request, fault.suspect)}")
    margin = PER_VIEW_MARGIN if solution.unknowns.per_view_sets() else SHARED_MARGIN
    if margin * error >= TOLERANCE and not (fault and fault.is_harmful and fault.motion > error):
        remedies = ["better data" if solution.stop is Stop.NO_GAIN else "effort"]
        if _can_be_smoothed(solution.unknowns) and not (request.smooth or request.auto_smooth or request.is_automatic):
            remedies.append("smooth")
        advice = " ".join(request.remedies[key] for key in remedies).format(effort=4 * max(request.effort, 0.25))
        yield Notice("imprecise", f"The data place the image to only about {in_pixels(error, 1)}. {advice}")


def _can_be_smoothed(unknowns: Unknowns) -> bool:
    return any(block.varies_in_scan for block in unknowns.blocks)


def _how_to_free(request: Request, suspect: Suspect) -> str:
    steps = [
        _instead_of_auto(request, suspect.request.names) if request.is_automatic else _how_to_add(request, suspect)
    ]
    if suspect.name in request.groups.by_name or suspect.pattern is Pattern.PER_SCAN:
        steps = steps[: request.is_automatic or suspect.name not in request.names]
    if request.groups.by_name or suspect.pattern is Pattern.PER_SCAN:
        names = list(suspect.request.groups.by_name)
        labels = ", ".join(f'"{name}": labels' for name in names)
        key = "per scan" if names else "per view"
        steps.append(request.remedies[key].format(labels=f"{{{labels}}}", commas=",".join(names)))
    return " ".join(steps)


def _how_to_add(request: Request, suspect: Suspect) -> str:
    knots = suspect.request.smooth.get(suspect.name, 0)
    is_alone = not any(KINDS[name].per_view for name in request.names)  # `smooth` would act on the others too
    key = "unsmooth" if suspect.name in request.smooth else "drift" if knots and is_alone else "free"
    return request.remedies[key].format(name=suspect.name, knots=math.ceil(knots))


def _instead_of_auto(request: Request, names: list[str]) -> str:
    return request.remedies["list"].format(names=json.dumps(names), commas=",".join(names))


def about_axis(solution: Solution, parameters: np.ndarray) -> Iterator[Notice]:
    unknowns = solution.unknowns
    started, ended = (unknowns.orbit.axis_pixel(views) for views in (unknowns.nominal, unknowns.views(parameters)))
    if abs(started) < FURTHEST_AXIS * unknowns.shape[0] < abs(ended):
        text = f"The search for the axis ended on its bound, {in_pixels(abs(ended))} from the detector's middle."
        yield Notice("axis-on-bound", f"{text} Put the detector's offset into the starting geometry.")


def about_convergence(solution: Solution) -> Iterator[Notice]:
    if (movement := solution.consensus.best.diagnostics.movement) > _STILL_MOVING:
        text = f"The fit did not converge: the image was still moving by {in_pixels(movement, 1)} at the end."
        yield Notice("not-converged", f"{text} {solution.request.remedies['again']}")


def about_views(left_out: tuple[int, ...]) -> Iterator[Notice]:
    if left_out:
        text = "Views left out as blank, covered, masked or unlike the rest, whose own values mean nothing"
        yield Notice("views-left-out", f"{text}: {_listed(_in_runs(left_out))}.")


def about_slips(slips: tuple[int, ...]) -> Iterator[Notice]:
    if slips:
        places = ", and between ".join(f"{view - 1} and {view}" for view in slips)
        yield Notice("slip", f"The sample or the instrument moved suddenly between views {places}. That was corrected.")


def about_undetermined(solution: Solution, errors: dict[str, float]) -> Iterator[Notice]:
    """`errors` are the standard errors of those components, in pixels."""
    request = solution.request
    # Whether the axis or the shifts take the shifts' mean is a convention.
    shifts = (block for block in solution.unknowns.blocks if block.kind.per_view and not block.kind.is_angle)
    is_shifted = any(block.varies_in_scan or block.kind.moves_instrument for block in shifts)
    labels = [label for label in errors if label != "cor" or not is_shifted]
    if labels:
        error = max(errors[label] for label in labels)
        size = f"values {in_pixels(error, 1)} away" if 1 < error < solution.unknowns.shape[0] else "other values"
        text = f"The data do not determine {_listed(labels)}: {size} would fit as well."
        yield Notice("undetermined", f"{text} {how_to_hold(request, labels)}")


def how_to_hold(request: Request, labels: list[str]) -> str:
    free = [*request.names, *([request.custom.name] if request.custom else [])]
    vague = [name for name in free if any(re.match(rf"{re.escape(name)}\b", label) for label in labels)]
    if labels == ["detector_offset v"] and "cor" not in free:
        return request.remedies["axis"]
    if "cor" in vague and "detector_offset" in free:  # twins, of which the axis may stay
        vague = [name for name in free if name == "detector_offset" or (name in vague and name != "cor")]
    if vague == free:  # one must stay free
        vague = vague[1:]
    if not vague:
        is_shared = free[0] in KINDS and not KINDS[free[0]].per_view
        return request.remedies["reuse"] if is_shared else "Keep the starting geometry, or add markers to the sample."
    if request.is_automatic:
        return _instead_of_auto(request, [name for name in free if name not in vague])
    return " ".join(request.remedies["hold"].format(name=name) for name in vague)


def about_plane(solution: Solution) -> Iterator[Notice]:
    request = solution.request
    leaves_plane = any(len(KINDS[name].in_plane) < len(KINDS[name].components) for name in request.names)
    if solution.unknowns.planar and request.grid.ndim == 3 and leaves_plane:
        text = "The data do not determine motion out of the plane of so few rows. It was held at zero."
        yield Notice("out-of-plane", text)


def _listed(items: Sequence[object]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(map(str, items[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")


def _in_runs(numbers: tuple[int, ...]) -> list[str]:
    """Long runs are named by their ends."""
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [text for run in runs for text in ([f"{run[0]} to {run[-1]}"] if len(run) > _LONG_RUN else map(str, run))]
