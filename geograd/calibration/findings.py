"""What a calibration found, and how far to trust it."""

from __future__ import annotations

import textwrap
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from geograd.calibration.misalignments import KINDS


class CalibrationWarning(UserWarning):
    """A calibration ended, but there is a reason to distrust it."""


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The part that every result has. `print` it for a summary.

    `values` holds each free parameter's change from the starting geometry, and `errors` its
    standard error, in `units`: "length" is the geometry's own. A per-view parameter has the views
    on its first axis, and components on its last. The residuals are the weighted misfit's size
    against the data's, with the starting and the calibrated geometry. `loss_history` is that
    misfit at each iteration, from the coarsest level to the finest.
    """

    values: dict[str, Any]
    errors: dict[str, Any]
    units: dict[str, str]
    residual_before: float
    residual_after: float
    loss_history: np.ndarray
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        lines = [f"Residual {self.residual_before:.2%} before, {self.residual_after:.2%} after"]
        lines += [f"  {name:{width}}  {text}" for name, text in rows]
        lines += [textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in self.warnings]
        return "\n".join(lines)

    def _rows(self) -> list[tuple[str, str]]:
        """A label and a text for each component of each parameter."""
        rows = []
        for label, name, value, error in self._components():
            unit, scale = ("°", 180 / np.pi) if self.units[name] == "rad" else ("", 1.0)
            if self.units[name] not in ("rad", "length", ""):
                unit = f" {self.units[name]}"
            size, doubt = (
                (float(value[0]), float(error[0]))
                if value.size == 1
                else (np.sqrt(np.mean(value**2)), np.median(error))
            )
            text = _with_error(scale * size, scale * doubt) + unit
            if (pixel := self._pixel(name)) is not None:
                text += f"  ({_with_error(size / pixel, doubt / pixel)} pixels)"
            rows.append((label, text if value.size == 1 else f"RMS of {value.size}: {text}"))
        return rows

    def _components(self) -> list[tuple[str, str, np.ndarray, np.ndarray]]:
        """Each component's label and parameter, with its values and errors as 1D arrays."""
        parts = []
        for name in self.values:
            value, error = np.asarray(self.values[name]), np.asarray(self.errors[name])
            labels = self._labels(name)
            if labels is None:
                labels = [f"[{i}]" for i in range(value.size)] if 1 < value.size <= 12 else [""]
            value, error = value.reshape(-1, len(labels)), error.reshape(-1, len(labels))
            parts += [(f"{name} {label}".strip(), name, value[:, i], error[:, i]) for i, label in enumerate(labels)]
        return parts

    def _labels(self, name: str) -> list[str] | None:
        return list(KINDS[name].components) if name in KINDS else None

    def _pixel(self, name: str) -> float | None:
        """The length that moves the image by one pixel, where a parameter has one."""
        return None


def announce(findings: Findings) -> None:
    """Raise the findings' warnings at the user's line, which is two calls up."""
    for text in findings.warnings:
        warnings.warn(text, CalibrationWarning, stacklevel=3)


def _with_error(value: float, error: float) -> str:
    """Both to the error's second significant digit."""
    if not 0 < error < np.inf or not 1e-7 < max(abs(value), error) < 1e7:
        return f"{value:.4g} ± {error:.2g}"
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 10))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
