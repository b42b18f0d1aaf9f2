"""The picture of a calibration."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import gaussian_filter

from geograd.geometry.misalignments import KINDS
from geograd.results.findings import headline
from geograd.results.lettering import make_legible
from geograd.results.record import ScanRecord
from geograd.results.slices import Comparison, Slices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ACCENT = "#e8a000"
_ALARM = "#b00020"
_LINE = 0.2  # inches per line of text
_UNITS = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "m": 1.0}


def draw_report(record: ScanRecord) -> Figure:
    from matplotlib.figure import Figure  # slow to load, and most runs draw nothing

    rows = record.rows()
    verdict, *remarks = headline(record)
    warnings = [
        line for text in record.warnings for line in textwrap.wrap(f"Warning: {text}", 150, subsequent_indent="    ")
    ]
    curves = [name for name in record.values if name in KINDS and KINDS[name].per_view]
    slices = None if record.imaging is None else Slices.of(record, record.imaging)
    bands = {
        "title": 0.45 + _LINE * (len(warnings) + len(remarks)),
        "slices": 3.25 * (slices is not None),
        "close-ups": 3.25 * (slices is not None),
        "values": _LINE * (len(rows) + 2) if slices else max(2.2, _LINE * (len(rows) + 2)),
        "curves": 2.2 * bool(curves),
    }
    heights = {name: height for name, height in bands.items() if height}
    figure = Figure(figsize=(12, sum(heights.values())), dpi=110, layout="constrained")
    stacked = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=list(heights.values()))[:, 0]
    parts = dict(zip(heights, stacked, strict=True))

    def write(line: float, text: str, **style: Any) -> None:
        parts["title"].text(0.01, 1 - _LINE * line / heights["title"], text, va="top", parse_math=False, **style)

    name = textwrap.shorten(record.name, 70) if " " in record.name else record.name[-70:]
    write(
        0.4, ": ".join(filter(None, [name, verdict])), size=13, weight="bold", color="k" if record.reliable else _ALARM
    )
    for number, text in enumerate(remarks + warnings):
        write(1.9 + number, text, size=9.5, color="0.2" if number < len(remarks) else _ALARM)
    if slices is None:
        table, loss = parts["values"].subplots(1, 2, width_ratios=(3, 2))
    else:
        table = parts["values"].subplots()
        *close_ups, loss = parts["close-ups"].subplots(1, 4)
        _draw_slices(parts["slices"], close_ups, slices, record.metres)
    width = max(len(name) for name, _ in rows)
    table.set_axis_off()
    table.set_title("Changes from the starting geometry, with standard errors", loc="left", fontsize=11)
    lines = "\n".join(f"{name:{width}}  {text}" for name, text in rows)
    table.text(0, 1, lines, va="top", family="monospace", fontsize=9, linespacing=1.5, parse_math=False).set_in_layout(
        False
    )
    loss.plot(100 * record.loss_history, color="0.2")
    loss.set(xlabel="iteration, from coarse levels to fine", ylim=(0, None))
    loss.set_title("Residual, %", fontsize=11)
    loss.locator_params(nbins=5)
    loss.spines[["top", "right"]].set_visible(False)
    if curves:
        for axes, name in zip(parts["curves"].subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
            _draw_curves(axes, record, name)
    make_legible(figure)
    return figure


def _draw_slices(band: Any, close_ups: list[Any], slices: Slices, metres: float | None) -> None:
    near = slices.close_up
    wide = {"": slices.across} | ({", vertical": slices.along} if slices.along else {})
    for panels, (label, pair) in zip(band.subplots(1, 2 * len(wide)).reshape(-1, 2), wide.items(), strict=True):
        _draw_pair(panels, pair, label, metres)
        left, right, bottom, top = near.extent
        for axes in panels if pair.axes == near.axes else ():
            axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color=_ACCENT, linewidth=1)
    span = _draw_pair(close_ups[:2], near, ", binned" if slices.is_binned else ", full resolution", metres)
    change = near.after - near.before
    limit = max(float(np.abs(change).max()), 1e-3 * span)
    close_ups[2].imshow(change, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower", interpolation="nearest")
    close_ups[2].set_title(f"Change, up to {limit / span:.1%} of the range", fontsize=11)
    close_ups[2].set_axis_off()


def _draw_pair(panels: Any, pair: Comparison, label: str, metres: float | None) -> float:
    """On one grey scale, whose range it gives."""
    low, high = np.percentile(gaussian_filter(pair.after, 0.7), [1, 99.8])
    for axes, title, image in zip(panels, ("Before", "After"), (pair.before, pair.after), strict=True):
        smoothing = "nearest" if max(image.shape) < 128 else "antialiased"
        axes.imshow(
            image, cmap="gray", vmin=low, vmax=high, origin="lower", extent=pair.extent, interpolation=smoothing
        )
        axes.set(xlim=pair.extent[:2], ylim=pair.extent[2:])
        axes.set_title(title + label, fontsize=11)
        axes.set_axis_off()
    _draw_scale_bar(panels[1], pair.extent[1] - pair.extent[0], metres)
    return max(float(high - low), 1e-30)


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
    for part in parts:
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
