"""`--from`: starting a scan from an earlier calibration."""

from __future__ import annotations

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from geograd.cli.flags import saved_reading
from geograd.files.corrections.line_integrals import Scan
from geograd.files.nominal import Nominal, Overrides
from geograd.files.stored import warn
from geograd.results.record import ScanRecord
from geograd.results.reuse import carried_over, corrected, require_same_unit
from geograd.results.storage import read_document, read_record

_SAME_COLUMN = 0.01  # pixels


def start_from(path: Path, scan: Scan, nominal: Nominal, given: Overrides) -> ScanRecord:
    """This scan under those corrections, if it was read as the earlier one was."""
    earlier, document = read_record(path), read_document(path)
    if earlier.metres and nominal.metres and not math.isclose(earlier.metres, nominal.metres):
        units = f"{earlier.metres:g} m, and {scan.name} one of {nominal.metres:g} m"
        raise ValueError(f"{path} has a unit of length of {units}; give the same --unit for both")
    _compare_flags(path, document, scan, given)
    images = document.get("images") or {}
    kept = np.array(earlier.views.shape[1:])
    whole = np.array([images.get("rows", kept[0]), images.get("columns", kept[1])])
    middles = np.array([(side.start + side.stop) / 2 for side in scan.raw.window[1:]]) / scan.raw.uncropped[1:]
    # The detector's turns pivot on the middle of the crop.
    if (np.abs(middles * whole - images.get("first", 0) - kept / 2) > 1).any():
        raise ValueError(f"{path} is of another part of the detector; centre --crop where that calibration's was")
    if whole[1] != scan.raw.uncropped[2] and np.allclose([earlier.nominal.pitch[0], nominal.views.pitch[0]], 1):
        warn(f"{scan.name} has another width than {path}, and no pitch; if it is binned, give that factor as --pitch")
    require_same_unit(earlier, nominal.views, scan.name)
    views = corrected(earlier, nominal.views, nominal.grid.ndim, scan.name, stacklevel=1)
    return carried_over(earlier, nominal.views, views, nominal.grid)


def _compare_flags(path: Path, document: dict[str, Any], scan: Scan, given: Overrides) -> None:
    """Those that decide which way the images lie and turn. A calibration from Python records none."""
    if "reading" not in document:
        return
    then, now = saved_reading(path), asdict(scan.reading)
    if bool(then["horizontal_axis"]) != bool(now["horizontal_axis"]):
        raise ValueError(
            f"{path} was made {'with' if then['horizontal_axis'] else 'without'} --horizontal-axis, "
            f"so its corrections hold for {scan.name} only if that is read in the same way"
        )
    center = (document.get("geometry") or {}).get("center")
    if center is None and given.center is not None:
        raise ValueError(f"{path} was made without --center, and its corrections count from there; leave that out")
    if center is not None:
        # The same place on a detector that is binned, or cropped about the same middle.
        kept = (document["detector"]["columns"] - 1) / 2, (scan.shape[2] - 1) / 2
        binning = (document.get("images") or {}).get("columns", scan.raw.uncropped[2]) / scan.raw.uncropped[2]
        needed = kept[1] + (center - kept[0]) / binning
        if given.center is None or abs(given.center - needed) > _SAME_COLUMN:
            raise ValueError(
                f"{path} was made with --center {center:g}, and its corrections count from there, "
                f"so this run needs --center {needed:.2f}"
            )
    reversals = document.get("reversed")
    for flag in () if given.whole or reversals is None else ("reverse", "reverse_feed"):
        then[flag], now[flag] = flag in (reversals or ()), getattr(given, flag)
    for flag in ("axes", "shape", "data", "reverse", "reverse_feed"):
        if then.get(flag) != now.get(flag):
            made = _with_flag(flag, then[flag])
            warn(f"{path} was made {made}, unlike this run; check that {scan.name} is read in the same way")


def _with_flag(name: str, value: object) -> str:
    flag = f"--{name.replace('_', '-')}"
    if not value:
        return f"without {flag}"
    return f"with {flag}" if value is True else f"with {flag} {value}"
