"""The one loop: estimators from cheap to dear on a sample that grows, until two agree and the error is small."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geograd.calibration.autofocus.estimator import Autofocus
from geograd.calibration.consensus import Consensus
from geograd.calibration.consistency.conjugate_rays import CONJUGATE_RAYS, SYMMETRY
from geograd.calibration.estimate import Estimate, Estimator
from geograd.calibration.joint.estimator import Joint
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.calibration.sample import Sample, Sampler, sample_sizes
from geograd.calibration.start import find_start

_LOG = logging.getLogger(__name__)
_TARGET = 0.02  # pixels, at an effort of one
_FALLING = 0.75  # noise alone would halve the error from one sample to the next


@dataclass(frozen=True, eq=False)
class Solution:
    request: Request
    unknowns: Unknowns  # of the whole scan
    sample: Sample  # the last one
    consensus: Consensus
    autofocus: Autofocus
    joint: Joint


def solve(request: Request, sampler: Sampler, given: np.ndarray | None, report: Callable[[float], None]) -> Solution:
    """`given` is a geometry to go on from, if not the user's. `report` gets the share done."""
    unknowns = request.unknowns()
    start = unknowns.zeros() if given is None else given
    autofocus, joint = Autofocus(), Joint(request.degree, request.known)
    estimators: list[Estimator] = [joint] if request.known else [SYMMETRY, CONJUGATE_RAYS, autofocus, joint]
    estimates: dict[str, Estimate] = {}
    consensus = None
    sizes = sample_sizes(unknowns, request.effort)
    for done, size in enumerate(sizes):
        sample = sampler.take(unknowns, size)
        target = _TARGET * np.sqrt(size / request.effort)  # dear work is done only for a plain gain
        earlier = consensus
        if consensus:
            start = consensus.answer.parameters
        # More views may bring into focus what a search has missed.
        is_lost = not consensus or (not consensus.is_sound and len(sample.chosen) > len(consensus.answer.sample.chosen))
        if is_lost and not request.known:
            start, found = find_start(sample, start)
            estimates |= {found.method: found} if found else {}
        for number, estimator in enumerate(estimators):
            report((done + number / len(estimators)) / len(sizes))
            last = estimates.get(estimator.method)
            outlook = last.error * np.sqrt(last.sample.size / size) if last else estimator.outlook(sample)
            if (last and last.sample is sample) or (consensus and not consensus.could_gain_from(outlook)):
                continue
            if (found := estimator.estimate(sample, start)) is not None:
                _LOG.debug("size %g: %s ± %.3f pixel", size, found.method, found.error)
                estimates[found.method] = found
            consensus = Consensus.of(estimates.values()) if estimates else None
            if consensus and consensus.is_sound:
                start = consensus.answer.parameters
                if consensus.confirmed_by and consensus.answer.error < target:
                    break
        assert consensus is not None, "the joint fit always gives an estimate"
        is_falling = earlier is None or (
            consensus.is_sound and consensus.answer.error < _FALLING * earlier.answer.error
        )
        # More views of a binned scan are dear to read, and only autofocus reads them any finer.
        pixel = 1 if consensus.answer.method == autofocus.method else sample.radiographs.images.binning
        if (consensus.is_sound and consensus.answer.error < target * pixel) or not is_falling:
            break
    assert consensus is not None
    return Solution(request, unknowns, sample, consensus, autofocus, joint)
