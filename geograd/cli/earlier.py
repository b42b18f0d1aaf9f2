"""`--from`: starting a scan from an earlier calibration."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from geograd.files.corrections.line_integrals import Scan
from geograd.files.nominal import Nominal, Overrides
from geograd.files.stored import warn
from geograd.results.record import ScanRecord
from geograd.results.reuse import carried_over, corrected
from geograd.results.storage import read_document, read_record


def start_from(path: Path, scan: Scan, nominal: Nominal, given: Overrides) -> ScanRecord:
    """This scan under those corrections, if it was read as the earlier one was."""
    earlier, document = read_record(path), read_document(path)
    if earlier.metres and nominal.metres and not math.isclose(earlier.metres, nominal.metres):
        units = f"{earlier.metres:g} m, and {scan.name} one of {nominal.metres:g} m"
        raise ValueError(f"{path} has a unit of length of {units}; give the same --unit for both")
    images = document.get("images") or {}
    kept = np.array(earlier.views.shape[1:])
    whole = np.array([images.get("rows", kept[0]), images.get("columns", kept[1])])
    middles = np.array([(side.start + side.stop) / 2 for side in scan.raw.window[1:]]) / scan.raw.uncropped[1:]
    # The detector's turns pivot on the middle of the crop.
    if (np.abs(middles * whole - images.get("first", 0) - kept / 2) > 1).any():
        raise ValueError(f"{path} is of another part of the detector; centre --crop where that calibration's was")
    if whole[1] != scan.raw.uncropped[2] and np.allclose([earlier.nominal.pitch[0], nominal.views.pitch[0]], 1):
        warn(f"{scan.name} has another width than {path}, and no pitch; if it is binned, give that factor as --pitch")
    for flag in document.get("reversed") or ():
        if not (given.whole or getattr(given, str(flag), True)):
            warn(f"{path} was made with --{flag.replace('_', '-')}; add that if {scan.name} moves the same way")
    views = corrected(earlier, nominal.views, nominal.grid.ndim, scan.name, stacklevel=1)
    return carried_over(earlier, nominal.views, views, nominal.grid)
