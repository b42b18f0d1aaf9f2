"""The picture of a calibration."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from geograd.geometry import Grid, Orbit
from geograd.geometry.misalignments import KINDS
from geograd.results.findings import headline
from geograd.results.imaging import Imaging
from geograd.results.record import ScanRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PIXELS = 1024  # across a slice
_ZOOM = 4
_ACCENT = "#e8a000"
_SQUARE = np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]])
_LINE = 0.21  # inches per line of text


def draw_report(record: ScanRecord) -> Figure:
    from matplotlib.figure import Figure  # slow to load, and most runs draw nothing

    rows = record.rows()
    warnings = [
        line for text in record.warnings for line in textwrap.wrap(f"Warning: {text}", 150, subsequent_indent="    ")
    ]
    curves = [name for name in record.values if name in KINDS and KINDS[name].per_view]
    bands = {
        "slices": 3.3 * (record.imaging is not None),
        "values": max(1.9, _LINE * (len(rows) + len(headline(record)) + 3)),
        "curves": 2.2 * bool(curves),
        "warnings": _LINE * (len(warnings) + 0.5) * bool(warnings),
    }
    heights = {name: height for name, height in bands.items() if height}
    figure = Figure(figsize=(12, sum(heights.values())), dpi=110, layout="constrained")
    parts = dict(
        zip(
            heights,
            figure.subfigures(len(heights), 1, squeeze=False, height_ratios=list(heights.values()))[:, 0],
            strict=True,
        )
    )

    if record.imaging is not None:
        _draw_slices(parts["slices"].subplots(1, 4), record, record.imaging)
    table, loss = parts["values"].subplots(1, 2, width_ratios=(3, 2))
    width = max(len(name) for name, _ in rows)
    lines = [f"{name:{width}}  {text}" for name, text in rows]
    lines += ["", *headline(record)]
    table.set_axis_off()
    table.set_title("Changes from the starting geometry, with standard errors", loc="left", fontsize=11)
    table.text(0, 0.95, "\n".join(lines), va="top", family="monospace", fontsize=9, linespacing=1.5, parse_math=False)
    loss.semilogy(np.maximum(record.loss_history, 1e-8), color="0.2")
    loss.set(xlabel="iteration, from coarse levels to fine", ylabel="residual")
    loss.spines[["top", "right"]].set_visible(False)
    if curves:
        for axes, name in zip(parts["curves"].subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
            _draw_curves(axes, record, name)
    if warnings:
        parts["warnings"].text(
            0.01, 0.95, "\n".join(warnings), va="top", color="#b00020", fontsize=9.5, parse_math=False
        )
    return figure


def _draw_slices(panels: Any, record: ScanRecord, imaging: Imaging) -> None:
    grid = _slice_grid(record, imaging)
    before, after = (imaging.fdk(views, grid).reshape(grid.shape[-2:]) for views in (record.nominal, record.views))
    low, high = np.percentile(gaussian_filter(after, 0.7), [1, 99.8])
    # The zoom goes where the calibrated slice has the most detail.
    size = max(min(after.shape) // _ZOOM, 1)
    detail = uniform_filter(np.abs(gaussian_filter(after, 1) - gaussian_filter(after, 2.5)), size, mode="constant")
    peak = np.unravel_index(np.argmax(detail), after.shape)
    top, left = np.clip(np.subtract(peak, size // 2), 0, np.subtract(after.shape, size))
    for whole, close, title, image in zip(panels[:2], panels[2:], ("Before", "After"), (before, after), strict=True):
        for axes, part, label in (
            (whole, image, title),
            (close, image[top : top + size, left : left + size], f"{title}, zoomed"),
        ):
            axes.imshow(
                part, cmap="gray", vmin=low, vmax=high, origin="lower", aspect=grid.spacing[1] / grid.spacing[0]
            )
            axes.set_title(label, fontsize=11)
            axes.set_axis_off()
        whole.plot(
            left - 0.5 + size * _SQUARE[0],
            top - 0.5 + size * _SQUARE[1],
            color=_ACCENT,
            linewidth=1,
            scalex=False,
            scaley=False,
        )


def _slice_grid(record: ScanRecord, imaging: Imaging) -> Grid:
    """Across the user's grid, at the height where the views differ most from one another."""
    grid = record.grid
    counts = np.minimum(grid.shape[:-3:-1], _MOST_PIXELS)
    spacing = grid.extent[:2] / counts
    if grid.ndim == 2:
        return Grid(counts[::-1], spacing, grid.centre)
    orbit = Orbit.of(record.views)
    images = imaging.images
    height = grid.centre[2]
    if orbit.axis[2] == 1 and not orbit.across_rows and len(images.rows) > 2:
        sample = images.values[:: 1 + len(images.values) // 24]
        change = np.diff(gaussian_filter(sample, (0, 1, 1)), axis=2).std(axis=0).mean(axis=1)
        row = images.rows[np.argmax(change * np.hanning(len(change)))]  # FDK is best near the middle
        rise = np.sign(record.views.v[0, 2]) * orbit.pixel_size(record.views)[1]
        height = np.median(orbit.pivots(record.views)[:, 2]) + row * rise
    levels = grid.coordinates(2)
    height = levels[np.argmin(np.abs(levels - height))]
    return Grid((1, *counts[::-1]), (*spacing, grid.spacing[2]), (*grid.centre[:2], height))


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
