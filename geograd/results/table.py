"""Values with their errors, as lines of text."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from geograd.numerics.linear_algebra import rms

MOST_LISTED = 12  # values of a user's parameter, or of the scans, that are each written out


@dataclass(frozen=True, eq=False)
class Component:
    """One component of a parameter, with a value for the scan or one for each view or module."""

    name: str
    label: str
    values: np.ndarray
    errors: np.ndarray
    unit: str
    pixel: float | None  # the length that moves the image by one pixel, where the parameter has one

    @property
    def _shown_as(self) -> tuple[float, str]:
        """The factor, and the symbol."""
        symbol = {"rad": "°", "length": "", "": ""}.get(self.unit, f" {self.unit}")
        return 180 / np.pi if self.unit == "rad" else 1.0, symbol

    def is_steady_in(self, scans: np.ndarray) -> bool:
        """Whether it has one value for each scan. `scans` has each view's."""
        _, firsts, numbers = np.unique(scans, return_index=True, return_inverse=True)
        return self.values.size == len(scans) and np.allclose(self.values, self.values[firsts][numbers], 1e-9, 0)

    def row_by_scan(self, scans: np.ndarray) -> tuple[str, str]:
        firsts = np.unique(scans, return_index=True)[1]
        if len(firsts) > MOST_LISTED or np.isinf(self.errors).all():
            return self.row()
        if len(firsts) == 1:
            return (
                self.row()
                if not self.values.any()
                else replace(self, values=self.values[:1], errors=self.errors[:1]).row()
            )
        scale, symbol = self._shown_as if self.pixel is None else (1 / self.pixel, " pixels")
        error = scale * float(self.errors.max())
        texts = [_with_error(scale * value, error) for value in self.values[firsts]]
        return f"{self.name} {self.label}".strip(), ", ".join(
            [*(each.split()[0] for each in texts[:-1]), texts[-1]]
        ) + symbol

    def row(self) -> tuple[str, str]:
        scale, symbol = self._shown_as
        size = float(self.values[0]) if self.values.size == 1 else rms(self.values)
        error = float(np.median(self.errors))
        if size == 0 and error == np.inf:
            return f"{self.name} {self.label}".strip(), "held at zero"
        text = _with_error(scale * size, scale * error) + symbol
        if self.pixel is not None and abs(self.pixel - 1) < 1e-6:
            text += " pixels"
        elif self.pixel is not None:
            text += f"  ({_with_error(size / self.pixel, error / self.pixel)} pixels)"
        if self.values.size > 1:
            text = f"RMS of {self.values.size}: {text}"
        return f"{self.name} {self.label}".strip(), text


def components(
    name: str, values: ArrayLike, errors: ArrayLike, unit: str, labels: list[str] | None, pixel: float | None
) -> list[Component]:
    """`labels` name the last axis. Without them, a few values are numbered and many are pooled."""
    if labels is None:
        count = np.size(values)
        labels = [f"[{i}]" for i in range(count)] if 1 < count <= MOST_LISTED else [""]
    values, errors = (np.reshape(part, (-1, len(labels))) for part in (values, errors))
    return [Component(name, label, values[:, i], errors[:, i], unit, pixel) for i, label in enumerate(labels)]


def aligned(rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(name) for name, _ in rows)
    return [f"{name:{width}}  {text}" for name, text in rows]


def in_pixels(length: float, digits: int = 2) -> str:
    """To that many significant digits, and to two from a pixel up."""
    number = np.format_float_positional(round(length, 4), max(digits, 2 * (length >= 1)), fractional=False, trim="-")
    return f"{number} pixel{'s' * (not 0 < float(number) <= 1)}"


def _with_error(value: float, error: float) -> str:
    """Both to the error's second significant digit."""
    if not 0 < error < np.inf or not 1e-7 < max(abs(value), error) < 1e7:
        return f"{value:.4g} ± {error:.2g}"
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 10))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
