"""What a calibration found, and how far to trust it."""

from __future__ import annotations

import sys
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from geograd.arrays import Portable
from geograd.lazy import Deferred
from geograd.results.estimates import STOP_SENTENCES, OwnEstimate
from geograd.results.notices import HARMLESS, Notice
from geograd.results.table import Component, aligned, components
from geograd.results.verdict import Verdict

CARRIED_OVER = "an earlier calibration"  # the method of a result that was not fitted to its own scan
_SUMMARY_WIDTH = 100
_IN_ASCII = str.maketrans({"±": "+/-", "°": " deg"})


class CalibrationWarning(UserWarning):
    """A calibration ended, but there is a reason to distrust it.

    Each text in a result's `warnings` is also issued as one of these. To stop on any of them, call
    ``warnings.simplefilter("error", geograd.CalibrationWarning)``.

    Examples
    --------
    Noise shows no object:

    >>> import warnings
    >>> import numpy as np
    >>> import geograd
    >>> from geograd.adapters.astra import calibrate
    >>> from geograd.simulation import circular_geometry
    >>> noise = np.random.default_rng(0).normal(size=(40, 32))
    >>> with warnings.catch_warnings(action="error", category=geograd.CalibrationWarning):
    ...     try:
    ...         calibrate(noise, *circular_geometry(40, 1, 32), progress=False)
    ...     except geograd.CalibrationWarning:
    ...         print("Not to be trusted")
    Not to be trusted
    """

    code = "other"


@dataclass(frozen=True, eq=False)
class Residuals:
    before: float
    after: float
    history: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Portable):
    """The part that every result has. The public results document its attributes."""

    values: dict[str, Any]
    errors: dict[str, Any]
    units: dict[str, str]
    _residuals: Deferred[Residuals]
    warnings: tuple[Notice, ...]
    remaining_error: float | None = field(default=None, kw_only=True)
    method: str | None = field(default=None, kw_only=True)
    confirmed_by: tuple[str, ...] = field(default=(), kw_only=True)
    estimates: dict[str, OwnEstimate] = field(default_factory=dict, kw_only=True)
    stop_reason: str | None = field(default=None, kw_only=True)
    _verdict: Deferred[Verdict] | None = field(default=None, kw_only=True)
    unchanged: tuple[str, ...] = field(default=(), kw_only=True)
    device: str | None = field(default=None, kw_only=True)

    @property
    def residual_before(self) -> float:
        """A coarse model's misfit against the size of the data, with the starting geometry."""
        return self._residuals.get().before

    @property
    def residual_after(self) -> float:
        """The same, with the calibrated geometry."""
        return self._residuals.get().after

    @property
    def loss_history(self) -> np.ndarray:
        """That misfit at each iteration."""
        return self._residuals.get().history

    @property
    def verdict(self) -> Verdict | None:
        """The result's sharpness against that of the start and of a control geometry."""
        return None if self._verdict is None else self._verdict.get()

    @property
    def reliable(self) -> bool:
        """Whether nothing speaks against the result. Warnings that only say what was left out do not count."""
        return all(warning.code in HARMLESS for warning in self.warnings)

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """Describe the result, as `print` does.

        Returns
        -------
        str
            Whether it is reliable, how far the image moved and may still be off, each value with its standard error,
            and the warnings. Angles are in degrees here. It is for people: its wording may change.
        """
        notes = [textwrap.fill(each.labelled(), _SUMMARY_WIDTH, subsequent_indent="  ") for each in self.warnings]
        table = [f"  {line}" for line in aligned(self._rows())]
        return _printable("\n".join([self._headline(), *table, *remarks(self), *notes]))

    def _headline(self) -> str:
        if not self.reliable:
            return "NOT RELIABLE."
        return "Not checked." if self.method == CARRIED_OVER else "Reliable."

    def _rows(self) -> list[tuple[str, str]]:
        """A label and a text for each line of the summary's table."""
        return [part.row() for name in self.values for part in components_of(self, name)]


def _printable(text: str) -> str:
    """Output that is redirected on Windows has a narrow code page, and `print` fails on what that lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_IN_ASCII).encode(encoding, "replace").decode(encoding)
    return text


def remarks(findings: Findings) -> Iterator[str]:
    """The lines below the table, in the summary and the report."""
    if findings.unchanged:
        yield f"Kept at the start, since the data support no change: {', '.join(findings.unchanged)}."
    if findings.verdict is not None:
        yield str(findings.verdict)
    if findings.method == CARRIED_OVER:
        yield f"Taken from {CARRIED_OVER}, and not checked against this scan."
    elif findings.method is not None:
        method, *others = ("the " * (name == "joint fit") + name for name in (findings.method, *findings.confirmed_by))
        place = "" if findings.device is None else f" on the {'CPU' if findings.device == 'cpu' else 'GPU'}"
        listed = " and ".join(filter(None, [", ".join(others[:-1]), *others[-1:]]))
        agreed = f", and confirmed by {listed}" if others else ", with no second method to confirm it"
        yield f"Found{place} by {method}{agreed}."
    if findings.stop_reason in STOP_SENTENCES:
        yield STOP_SENTENCES[findings.stop_reason]


def components_of(
    findings: Findings, name: str, labels: list[str] | None = None, pixel: float | None = None
) -> list[Component]:
    return components(name, findings.values[name], findings.errors[name], findings.units[name], labels, pixel)


def fields_of(findings: Findings) -> dict[str, Any]:
    """The arguments that make a result with the same findings."""
    return {each.name: getattr(findings, each.name) for each in fields(Findings)}


def emit_warnings(findings: Findings) -> None:
    """Raise the findings' warnings at the user's line, which is two calls up."""
    for notice in findings.warnings:
        warning = CalibrationWarning(str(notice))
        warning.code = notice.code
        warnings.warn(warning, stacklevel=3)
