"""The picture of a calibration."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.ndimage import gaussian_filter, uniform_filter

from geograd.calibration.imaging import Imaging
from geograd.calibration.misalignments import KINDS
from geograd.calibration.result import ScanResult
from geograd.geometry import Grid, Orbit

_MOST_PIXELS = 1024  # across a slice
_ZOOM = 4
_ACCENT = "#e8a000"
_LINE = 0.21  # inches per line of text


def draw_report(result: ScanResult) -> Figure:
    rows = result._rows()
    warnings = [
        line for text in result.warnings for line in textwrap.wrap(f"Warning: {text}", 150, subsequent_indent="    ")
    ]
    curves = [name for name in result.values if name in KINDS and KINDS[name].per_view]
    bands = {
        "slices": 3.3 * (result._imaging is not None),
        "values": max(1.9, _LINE * (len(rows) + 3)),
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

    if result._imaging is not None:
        _draw_slices(parts["slices"].subplots(1, 4), result, result._imaging)
    table, loss = parts["values"].subplots(1, 2, width_ratios=(3, 2))
    width = max(len(name) for name, _ in rows)
    lines = [f"{name:{width}}  {text}" for name, text in rows]
    lines.append(f"{'residual':{width}}  {result.residual_before:.2%} before, {result.residual_after:.2%} after")
    table.set_axis_off()
    table.set_title("Changes from the starting geometry, with standard errors", loc="left", fontsize=11)
    table.text(0, 0.95, "\n".join(lines), va="top", family="monospace", fontsize=9, linespacing=1.5, parse_math=False)
    loss.semilogy(np.maximum(result.loss_history, 1e-8), color="0.2")
    loss.set(xlabel="iteration, from coarse levels to fine", ylabel="residual")
    loss.spines[["top", "right"]].set_visible(False)
    if curves:
        for axes, name in zip(parts["curves"].subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
            _draw_curves(axes, result, name)
    if warnings:
        parts["warnings"].text(
            0.01, 0.95, "\n".join(warnings), va="top", color="#b00020", fontsize=9.5, parse_math=False
        )
    return figure


def _draw_slices(panels: Any, result: ScanResult, imaging: Imaging) -> None:
    grid = _slice_grid(result, imaging)
    before, after = (imaging.fdk(views, grid).reshape(grid.shape[-2:]) for views in (result._nominal, result._views))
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
        whole.add_patch(Rectangle((left - 0.5, top - 0.5), size, size, fill=False, color=_ACCENT))


def _slice_grid(result: ScanResult, imaging: Imaging) -> Grid:
    """Across the user's grid, at the height where the views differ most from one another."""
    grid = result._grid
    counts = np.minimum(grid.shape[:-3:-1], _MOST_PIXELS)
    spacing = grid.extent[:2] / counts
    if grid.ndim == 2:
        return Grid(counts[::-1], spacing, grid.centre)
    orbit, images, height = Orbit.of(result._views), imaging.images, grid.centre[2]
    if orbit.axis[2] == 1 and not orbit.across_rows and len(images.rows) > 2:
        sample = images.values[:: 1 + len(images.values) // 24]
        change = np.diff(gaussian_filter(sample, (0, 1, 1)), axis=2).std(axis=0).mean(axis=1)
        row = images.rows[np.argmax(change * np.hanning(len(change)))]  # FDK is best near the middle
        rise = np.sign(result._views.vectors[0, 3, 2]) * orbit.pixel_size(result._views)[1]
        height = np.median(orbit.pivots(result._views)[:, 2]) + row * rise
    levels = grid.coordinates(2)
    height = levels[np.argmin(np.abs(levels - height))]
    return Grid((1, *counts[::-1]), (*spacing, grid.spacing[2]), (*grid.centre[:2], height))


def _draw_curves(axes: Any, result: ScanResult, name: str) -> None:
    pixel = result._pixel(name)
    scale, unit = (
        (180 / np.pi, "degrees") if KINDS[name].is_angle else (1 / pixel, "pixels") if pixel else (1, "length")
    )
    for label, owner, value, error in result._components():
        if owner == name:
            value, doubt = scale * value, np.minimum(2 * scale * error, scale * np.abs(value).max())
            (line,) = axes.plot(value, linewidth=1, label=label.removeprefix(name).strip())
            axes.fill_between(
                range(len(value)), value - doubt, value + doubt, color=line.get_color(), alpha=0.25, linewidth=0
            )
    if np.ndim(result.values[name]) > 1:
        axes.legend(fontsize=8, ncols=3, frameon=False)
    axes.set_title(f"{name}, ± 2 standard errors", loc="left", fontsize=11)
    axes.set(xlabel="view", ylabel=unit)
    axes.spines[["top", "right"]].set_visible(False)
