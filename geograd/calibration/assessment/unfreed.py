"""Looking for a fault that `free` does not cover.

At the true geometry, each region of the sample pulls on the views at random. Where a parameter is off,
all regions pull the same way. The products of different regions' pulls thus estimate the squared motion
that freeing it would bring, without the noise, and their scatter says how sure that is.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from geograd.calibration.focus.sharpness import Probe
from geograd.calibration.parameters.motion import Motion
from geograd.calibration.parameters.replicates import regions
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.sharpness_check import SharpnessCheck
from geograd.geometry.misalignments import KINDS
from geograd.results.notices import Notice

_LOG = logging.getLogger(__name__)
# From the usual and few to the rare and many. Those left out are near twins of these.
_SUSPECTS = (
    "cor",
    "detector_roll",
    "detector_yaw",
    "axis_tilt",
    "detector_pitch",
    "source_detector_distance",
    "detector_shift",
    "angle",
    "object_rotation",
)
_CLEAR = {True: 4.0, False: 5.0}  # standard errors, with rich detail and without; agreement of all regions gives 10
_HARMFUL = 0.2  # pixels
# These only bend the object slightly, as does the fading at the detector's edges where there is little detail.
_SUBTLE = ("detector_yaw", "axis_tilt", "detector_pitch", "source_detector_distance")
_RICH = 10.0  # a contrast from which on they are tried
_MOSTLY = 0.6  # of the largest squared motion: the first suspect that explains this much is named
_RIDGE = 1e-2  # of an unknown's own motion; what the pose nearly mimics is not worth naming


def about_unfreed(check: SharpnessCheck, remedies: Mapping[str, str]) -> Iterator[Notice]:
    if (found := find_unfreed(check, _HARMFUL)) is not None:
        name, motion = found
        text = f"Freeing {name} would sharpen the result: it seems to be off by {motion:.1f} pixels or more."
        yield Notice("unfreed-parameter", f"{text} {remedies['free'].format(name=name)}")


def find_unfreed(
    check: SharpnessCheck, least: float, suspects: Sequence[str] | None = None
) -> tuple[str, float] | None:
    """The parameter, and the motion that it would bring to first order, which must be `least` pixels or more."""
    setting = check.setting
    if np.isinf(setting.precision):
        return None
    freed = check.model.unknowns
    probe = setting.probe
    region = regions(len(probe.cells))
    gradients = []
    for number in np.unique(region):
        part = Probe(probe.band, probe.cells[region == number], frame_of=probe)
        gradients.append(
            setting.measure.with_gradient(part, probe.matrices(check.views))[1] * np.mean(region == number)
        )

    is_rich = check.contrast > _RICH
    squares = {}
    for name in suspects or _SUSPECTS:
        kind = KINDS[name]
        if (
            any(group.name == name for group in freed.groups)
            or (name in _SUBTLE and not is_rich)
            or (kind.needs_source and not freed.nominal.cone)
            or (freed.planar and not kind.in_plane)
        ):
            continue
        unknowns = Unknowns(check.views, freed.orbit, [name], None, {}, freed.planar, free_pose=True)
        tangents = unknowns.tangents(unknowns.zeros())
        motion = Motion(unknowns, unknowns.zeros())
        by_view = np.einsum("kvij,rvij->rvk", probe.slopes(check.views, tangents), gradients)
        pulls = np.array([motion.holding_object_adjoint(tangents.amounts.T @ pull.ravel()) for pull in by_view])
        is_own = np.isfinite(unknowns.prior_width())
        steps = motion.solver(_RIDGE * motion.metric.diagonal() * is_own + 1e-6)(pulls.T)
        products = pulls @ steps * len(check.views) / setting.curvature**2
        np.fill_diagonal(products, 0)
        lead = products.sum() / (np.sqrt(2) * np.linalg.norm(products) + 1e-300)
        _LOG.debug("unfreed %s: %.2f pixel, %.1f", name, np.sqrt(max(products.sum(), 0)), lead)
        if lead > _CLEAR[is_rich] and products.sum() > least**2:
            squares[name] = float(products.sum())
    name = next((name for name, square in squares.items() if square >= _MOSTLY * max(squares.values())), "")
    return (name, float(np.sqrt(squares[name]))) if name else None
