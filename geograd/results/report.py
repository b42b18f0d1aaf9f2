"""The picture of a calibration."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import gaussian_filter

from geograd.geometry.misalignments import KINDS
from geograd.results.check_plots import ALARM, draw_checks
from geograd.results.findings import remarks
from geograd.results.half_turns import HalfTurns
from geograd.results.lettering import make_legible
from geograd.results.notices import HARMLESS
from geograd.results.record import ScanRecord
from geograd.results.slices import AXIS_STEPS, Comparison, Slices
from geograd.results.table import aligned
from geograd.results.view_misfits import ViewMisfits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ACCENT = "#e8a000"
_LINE = 0.2  # inches per line of text
_UNITS = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "m": 1.0}


def per_view_names(record: ScanRecord) -> list[str]:
    return [name for name in record.values if name in KINDS and record.has_value_per_view(name)]


def draw_report(record: ScanRecord, with_text: bool = True) -> Figure:
    from matplotlib.figure import Figure  # slow to load, and most runs draw nothing

    text = _lines(record) if with_text else []
    curves = per_view_names(record)
    slices = None if record.imaging is None else Slices.of(record, record.imaging)
    misfits = half_turns = None
    if record.imaging is not None and slices is not None:
        misfits = ViewMisfits.of(record, record.imaging)
        half_turns = HalfTurns.of(record, record.imaging, slices.close_up.grid.centre_in_space)
    bands = {
        "text": 0.25 * with_text + _LINE * sum(lines for _, lines, _ in text),
        "slices": 3.25 * (slices is not None),
        "close-ups": 2.6 * (slices is not None),
        "checks": 2.3 * bool(misfits or half_turns),
        "curves": 2.2 * bool(curves),
    }
    heights = {name: height for name, height in bands.items() if height}
    figure = Figure(figsize=(12, sum(heights.values())), dpi=110, layout="constrained")
    stacked = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=list(heights.values()))[:, 0]
    parts = dict(zip(heights, stacked, strict=True))
    top = 0.5
    for words, lines, style in text:
        parts["text"].text(0.01, 1 - _LINE * top / heights["text"], words, va="top", parse_math=False, **style)
        top += lines
    if slices is not None:
        _draw_slices(parts["slices"], slices, record.metres)
        _draw_close_ups(parts["close-ups"], slices, record.metres)
    if misfits or half_turns:
        draw_checks(parts["checks"], misfits, half_turns, record.left_out)
    if curves:
        for axes, name in zip(parts["curves"].subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
            _draw_curves(axes, record, name)
    make_legible(figure)
    return figure


def _lines(record: ScanRecord) -> list[tuple[str, float, dict[str, Any]]]:
    """The summary: each line's text, its height in lines, and its style."""
    name = textwrap.shorten(record.name, 100) if " " in record.name else record.name[-100:]
    lines: list[tuple[str, float, dict[str, Any]]] = [(name, 1.1, {"size": 10, "color": "0.35"})] if name else []
    lines.append((record.headline(), 1.6, {"size": 12, "weight": "bold", "color": "k" if record.reliable else ALARM}))
    lines += [(row, 1, {"size": 10, "family": "monospace"}) for row in aligned(record.rows())]
    lines.append(("", 0.3, {}))
    lines += [(remark, 1, {"size": 9.5, "color": "0.2"}) for remark in remarks(record)]
    for warning in record.warnings:
        style = {"size": 9.5, "color": "0.2" if warning.code in HARMLESS else ALARM}
        lines += [(line, 1, style) for line in textwrap.wrap(warning.labelled(), 150, subsequent_indent="    ")]
    return lines


def _draw_slices(band: Any, slices: Slices, metres: float | None) -> None:
    near = slices.close_up
    wide = {"" if slices.number is None else f", slice {slices.number}": slices.across} | (
        {", vertical": slices.along} if slices.along else {}
    )
    for panels, (label, pair) in zip(band.subplots(1, 2 * len(wide)).reshape(-1, 2), wide.items(), strict=True):
        _draw_images(panels, {f"Before{label}": pair.before, f"After{label}": pair.after}, pair)
        _draw_scale_bar(panels[1], pair.extent[1] - pair.extent[0], metres)
        left, right, bottom, top = near.extent
        for axes in panels if pair.axes == near.axes else ():
            axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color=_ACCENT, linewidth=1)


def _draw_close_ups(band: Any, slices: Slices, metres: float | None) -> None:
    near = slices.close_up
    resolution = "binned" if slices.is_binned else "at full resolution"
    text = f"A detail, {resolution}, with the axis moved to either side. The result should be the sharpest."
    band.suptitle(text, x=0.01, ha="left", fontsize=9.5, color="0.2")
    titles = [
        f"Axis {step:+} pixel{'s' * (abs(step) > 1)}".replace("-", "\N{MINUS SIGN}") if step else "Result"
        for step in AXIS_STEPS
    ]
    before, gap, *series = band.subplots(1, 2 + len(titles), width_ratios=[1, 0.05, *[1] * len(titles)])
    gap.set_axis_off()
    _draw_images([before, *series], {"Before": near.before, **dict(zip(titles, slices.stepped, strict=True))}, near)
    _draw_scale_bar(before, near.extent[1] - near.extent[0], metres)
    result = series[AXIS_STEPS.index(0)]
    result.title.set_fontweight("bold")
    result.plot([0, 1, 1, 0, 0], [0, 0, 1, 1, 0], color=_ACCENT, linewidth=2, transform=result.transAxes, clip_on=False)


def _draw_images(panels: Any, images: dict[str, np.ndarray], pair: Comparison) -> None:
    """On one grey scale, which suits the calibrated one."""
    low, high = np.percentile(gaussian_filter(pair.after, 0.7), [1, 99.8])
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        smoothing = "nearest" if max(image.shape) < 128 else "antialiased"
        axes.imshow(
            image, cmap="gray", vmin=low, vmax=high, origin="lower", extent=pair.extent, interpolation=smoothing
        )
        axes.set(xlim=pair.extent[:2], ylim=pair.extent[2:][:: -1 if pair.runs_down else 1])
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()


def _draw_scale_bar(axes: Any, width: float, metres: float | None) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    room = width * (metres or 1) / 3
    power = 10 ** np.floor(np.log10(room))
    length = max(step * power for step in (1, 2, 5) if step == 1 or step * power <= room)
    unit = max((name for name, size in _UNITS.items() if size <= 1.01 * length), key=_UNITS.__getitem__, default="nm")
    text = f"{length:g} units" if metres is None else f"{length / _UNITS[unit]:g} {unit}"
    bar = AnchoredSizeBar(
        axes.transData, length / (metres or 1), text, "lower right", 0.3, color="w", size_vertical=width / 120
    )
    bar.patch.set(facecolor="k", alpha=0.5, linewidth=0)
    axes.add_artist(bar)


def _draw_curves(axes: Any, record: ScanRecord, name: str) -> None:
    parts = record.components(name)
    if KINDS[name].is_angle:
        scale, unit = 180 / np.pi, "degrees"
    elif parts[0].pixel:
        scale, unit = 1 / parts[0].pixel, "pixels"
    else:
        scale, unit = 1, "length"
    for part in (each for each in parts if np.isfinite(each.errors).any()):
        values = scale * part.values
        band = np.minimum(2 * scale * part.errors, np.abs(values).max())
        (line,) = axes.plot(values, linewidth=1, label=part.label)
        views = range(len(values))
        axes.fill_between(views, values - band, values + band, color=line.get_color(), alpha=0.25, linewidth=0)
    if np.ndim(record.values[name]) > 1:
        axes.legend(fontsize=8, ncols=3, frameon=False)
    axes.set_title(f"{name}, ± 2 standard errors", loc="left", fontsize=11)
    axes.set(xlabel="view", ylabel=unit)
    axes.spines[["top", "right"]].set_visible(False)
