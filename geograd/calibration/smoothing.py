"""`smooth="auto"`: choosing how stiff each drift is, and where the sample has slipped.

With x̂ the answer's per-view values, M the metric of the image's motion and D the second differences in time, the
smoothed values x = S x̂ minimize

    (x - x̂)ᵀ M (x - x̂)  +  Σ_components λ |D x|².

At a slip, the differences that span it are left out. The stiffnesses λ and the slips minimize Stein's (1981) estimate
of the squared error that is left, in which Σ is the answer's covariance:

    |x̂ - S x̂|²  +  2 tr(M S Σ)  -  tr(M Σ).

So a true jitter, which is larger than the errors, is kept.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from geograd.calibration.estimate import Estimate
from geograd.calibration.parameters.unknowns import Block
from geograd.calibration.solution import Solution
from geograd.numerics.linear_algebra import factorize

_MOST_SLIPS = 3
_BESIDE_SLIP = 3  # views on either side, whose means show it
_LONGEST = 1 / 8  # of the scan: the widest stretch that is averaged, which still follows any move of the object


class Curve(NamedTuple):
    risk: float  # the squared error that is expected, in pixels
    lengths: tuple[float, ...]  # in views, over which each component is averaged
    slips: tuple[int, ...]  # the first view after each
    estimate: Estimate


def smooth_drifts(solution: Solution) -> Solution:
    answer = solution.consensus.answer
    blocks = [block for block in answer.subset.unknowns.blocks if block.name in solution.request.auto_smooth]
    if not blocks or len(answer.subset.chosen) < 4 * _BESIDE_SLIP:
        return solution
    joins = tuple((1 + np.flatnonzero(np.diff(solution.request.groups.scans))).tolist())
    curve = best_curve(answer, blocks, joins)
    slips = tuple(view for view in curve.slips if view not in joins)
    return replace(solution, consensus=replace(solution.consensus, answer=curve.estimate), slips=slips)


def best_curve(answer: Estimate, blocks: list[Block], joins: tuple[int, ...] = ()) -> Curve:
    """These `blocks` of the answer's unknowns have a value for each view. At the `joins`, another scan begins."""
    views = len(answer.subset.chosen)
    best = _with_slips(answer, blocks, joins)
    # The best of many places gains this much by chance.
    chance = 2 * math.log(views) * answer.motion.rms(answer.split(answer.covariance_root)[1]) ** 2 / views
    for _ in range(_MOST_SLIPS):
        curve = _with_slips(answer, blocks, tuple(sorted([*best.slips, _likeliest_slip(answer, blocks, best.slips)])))
        if curve.risk > best.risk - 2 * chance:
            break
        best = curve
    return best


def _with_slips(answer: Estimate, blocks: list[Block], slips: tuple[int, ...]) -> Curve:
    """One length for all components, and then each one's own."""
    lengths = [0.0, *np.geomspace(0.5, _LONGEST * len(answer.subset.chosen), 8).tolist()]
    curves = [_curve(answer, blocks, (length,) * len(blocks), slips) for length in lengths]
    best = min(curves, key=lambda curve: curve.risk)
    for index in range(len(blocks)) if len(blocks) > 1 else ():
        tried = ((*best.lengths[:index], length, *best.lengths[index + 1 :]) for length in lengths)
        best = min([_curve(answer, blocks, each, slips) for each in tried], key=lambda curve: curve.risk)
    return best


def _curve(answer: Estimate, blocks: list[Block], lengths: tuple[float, ...], slips: tuple[int, ...]) -> Curve:
    motion, size = answer.motion, len(answer.parameters)
    views = len(answer.subset.chosen)
    middles = np.setdiff1d(np.arange(1, views - 1), [*slips, *(view - 1 for view in slips)])
    bends = sparse.csr_array(sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(views, views)))[middles]
    penalty = sparse.csc_array((size, size))
    for block, length in zip(blocks, lengths, strict=True):
        own = bends @ sparse.eye_array(views, size, k=block.span.start)
        penalty += length**4 * motion.metric.diagonal()[block.span].mean() * (own.T @ own)
    members = np.concatenate([np.r_[block.span] for block in blocks])
    metric = motion.metric[members][:, members]
    solve = factorize(metric + penalty[members][:, members], np.full(len(members), 1e-6 * metric.diagonal().mean()))
    rows = np.vstack([answer.parameters, answer.covariance_root])
    changes = np.zeros_like(rows)
    changes[:, members] = -solve((penalty @ rows.T)[members]).T
    root = answer.covariance_root + changes[1:]
    # By the law of cosines, the two traces come to the error that is left, less the noise that was taken out.
    bias = motion.rms(changes[0]) ** 2 - motion.rms(changes[1:]) ** 2
    flattened = changes[0] * math.sqrt(max(bias, 0)) / max(motion.rms(changes[0]), 1e-30)
    estimate = Estimate(answer.subset, answer.parameters + changes[0], np.vstack([root, flattened]))
    return Curve(motion.rms(root) ** 2 + bias, lengths, slips, estimate)


def _likeliest_slip(answer: Estimate, blocks: list[Block], known: tuple[int, ...]) -> int:
    """The view at which the values leap most against their usual slope nearby."""
    values = np.array([answer.parameters[block.span] for block in blocks])
    leaps = ndimage.correlate1d(values, np.repeat([-1, 1], _BESIDE_SLIP), mode="nearest")
    leaps -= ndimage.median_filter(leaps, (1, 8 * _BESIDE_SLIP + 1), mode="reflect")
    strengths = answer.motion.metric.diagonal()
    sizes = np.sum(leaps**2 * np.array([strengths[block.span] for block in blocks]), axis=0)
    for view in (0, *known):
        sizes[max(view - _BESIDE_SLIP + 1, 0) : view + _BESIDE_SLIP] = 0
    return int(np.argmax(sizes))
