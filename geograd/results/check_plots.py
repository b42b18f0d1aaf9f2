"""The report's plots that show, with no ground truth, whether the calibration has worked."""

from __future__ import annotations

from typing import Any

import numpy as np

from geograd.results.half_turns import THRESHOLD, HalfTurns
from geograd.results.view_misfits import ViewMisfits

ALARM = "#b00020"
_MOST_NAMED = 8


def draw_checks(
    band: Any, misfits: ViewMisfits | None, half_turns: HalfTurns | None, left_out: tuple[int, ...]
) -> None:
    widths = [3] * bool(misfits) + [2] * bool(half_turns)
    panels = band.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]
    if misfits:
        _draw_misfits(panels[0], misfits, left_out)
    if half_turns:
        _draw_half_turns(panels[-1], half_turns)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)


def _draw_misfits(axes: Any, found: ViewMisfits, left_out: tuple[int, ...]) -> None:
    percent = 100 * found.misfits
    axes.plot(found.numbers, percent, ".", markersize=3, color="0.3")
    outliers = np.flatnonzero(found.is_outlier)
    if outliers.size:
        axes.plot(found.numbers[outliers], percent[outliers], "o", fillstyle="none", color=ALARM, label="outlier")
    for view in outliers[np.argsort(-percent[outliers])][:_MOST_NAMED]:
        place = found.numbers[view], percent[view]
        axes.annotate(place[0], place, xytext=(5, 0), textcoords="offset points", size=8, color=ALARM, va="center")
    if left_out:
        axes.plot(left_out, np.zeros(len(left_out)), "|", color=ALARM, clip_on=False, label="left out")
    if outliers.size or left_out:
        axes.legend(fontsize=8, ncols=2, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.97))
    binned = f", binned by {found.binning:g}" * (found.binning > 1)
    axes.set_title(f"Each view's misfit{binned}", loc="left", fontsize=11)
    axes.set(xlabel="view", ylabel="% of the detail", ylim=(0, 1.15 * percent.max() + 1e-3))


def _draw_half_turns(axes: Any, halves: HalfTurns) -> None:
    for name, curve, colour in (("Before", halves.before, "0.6"), ("After", halves.after, "C0")):
        axes.plot(halves.frequencies, curve, color=colour, label=f"{name}: {halves.resolution(curve):.1f} pixels")
    axes.axhline(THRESHOLD, color="0.3", linewidth=0.7, linestyle=":")
    axes.legend(fontsize=9, edgecolor="none", framealpha=0.85)
    axes.set_title("Resolution, from the two half turns", loc="left", fontsize=11)
    axes.set(xlabel="cycles per pixel", ylabel="ring correlation", xlim=(0, 0.5), ylim=(None, 1.02))
