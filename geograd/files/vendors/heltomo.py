"""The parameter file that the University of Helsinki's HelTomo reads with a scan's TIFFs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import MOST_VIEWS, Format, Stored, warn_unapplied
from geograd.files.text.settings import Section, Settings, glance
from geograd.files.vendors.numbered import has_numbered_images, numbered_images

# Any program may write a .txt and use one or two of these. A file that is cut off still has the first few.
_TELLING = ("ProjectName", "Measurers", "DateFormat", "GeometryType", "DistanceSourceOrigin", "AngleInterval")
_ENOUGH = 3


def _recognizes(path: Path) -> bool:
    if path.suffix.lower() != ".txt":
        return False
    keys = Settings(path, glance(path)).merged()
    return sum(key in keys for key in _TELLING) >= _ENOUGH


def _prefixes(keys: Section) -> list[str]:
    """HelTomo goes by the file's own name, which is the project's unless it was renamed."""
    return [keys.path.stem, keys.text("ProjectName", keys.path.stem)]


def _scan_of(path: Path) -> str | None:
    """A copy may lie beside a sinogram that was made from the images."""
    return path.name if has_numbered_images(path.parent, _prefixes(Settings(path).merged())) else None


def _open(path: Path, reading: Reading) -> Stored:
    keys = Settings(path).merged()  # as HelTomo heeds no sections
    instrument = _instrument(keys)
    count = keys.count("NumberImages", MOST_VIEWS)
    first, step, last = (keys.number(f"Angle{name}") for name in ("First", "Interval", "Last"))
    prefixes = _prefixes(keys)
    # The public scans come with their images in archives, which are unpacked into a folder.
    folders = [path.parent, *(path.parent / f"{prefix}projections" for prefix in prefixes)]
    folder = next((each for each in folders if each.is_dir() and has_numbered_images(each, prefixes)), None)
    stored, places = numbered_images(path, prefixes, 1, count, None, folder=folder)
    unapplied = keys.changed({"Binning": "1x1"}, "PixelSize is taken as that of the stored pixels; see --pitch")
    if abs(first + step * (count - 1) - last) > abs(step) * 1.001:  # the last may be the closing view's
        unapplied[f"AngleLast={last:g}"] = f"the {count} views are taken as {step:g}° apart; see --arc"
    warn_unapplied(path, unapplied)
    angles = first + step * places
    return replace(stored, description=f"Helsinki, {stored.description}", angles=angles, instrument=instrument)


def _instrument(keys: Section) -> Instrument:
    sod, sdd = keys.positive("DistanceSourceOrigin"), keys.positive("DistanceSourceDetector")
    metres = _metres(keys, "DistanceUnit")
    pitch = keys.positive("PixelSize") * (_metres(keys, "PixelSizeUnit") / metres)
    instrument = Instrument(metres, pitch=(pitch, pitch), has_intensities=True)
    return instrument if keys.text("GeometryType").lower() == "parallel" else replace(instrument, sod=sod, sdd=sdd)


def _metres(keys: Section, key: str) -> float:
    unit = keys.text(key, "mm")
    if unit.lower() not in METRES:
        raise ValueError(f"{keys.path} has {key}={unit[:40]!r}, which is none of {', '.join(METRES)}")
    return METRES[unit.lower()]


FORMAT = Format((), _open, recognizes=_recognizes, scan_of=_scan_of)
