"""Bruker's SkyScan .log."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from geograd.files.instrument import METRES, Instrument
from geograd.files.options import Reading
from geograd.files.stored import MOST_VIEWS, Format, Stored, warn, warn_unapplied
from geograd.files.text.settings import Section, Settings
from geograd.files.vendors.numbered import numbered_images

_SOD = "Object to Source (mm)"
_PART = re.compile(r"~([0-9]{1,3})_?$")  # ends the prefix of each part of a connected scan
_MOST_PARTS = 1000
_TOTAL = "Number of connected scans"
# Each with the sign that makes it the stage's height. Newer scanners say how far up the sample the beam is.
_POSITIONS = {"Scanning position": -1, "Vertical Object Position (mm)": 1}


def _scan_of(path: Path) -> str | None:
    """All parts of a tall sample are one scan."""
    prefix = _prefix_of(path)
    return None if prefix is None else _PART.sub("", prefix)


def _prefix_of(path: Path) -> str | None:
    """Other programs write logs too, and NRecon a copy for the slices."""
    settings = Settings(path)
    if _SOD not in settings["Acquisition"] or "Filename Prefix" in settings["File name convention"]:
        return None
    return settings["Acquisition"].text("Filename Prefix", path.stem)


def _open(path: Path, reading: Reading) -> Stored:
    settings = Settings(path)
    keys = settings["Acquisition"]
    count = keys.count("Number Of Files", MOST_VIEWS)
    sod, sdd = keys.positive(_SOD), keys.positive("Camera to Source (mm)")
    if keys.text("Scanning Trajectory", "ROUND").upper() != "ROUND":
        raise ValueError(f"{path} has the trajectory {keys.text('Scanning Trajectory')}; only a round one is read")
    # The camera's own pixel size leaves out binning and optics.
    pitch = keys.positive("Image Pixel Size (um)") * METRES["um"] / METRES["mm"] * sdd / sod
    rows = keys.number("Number Of Rows")
    part = f"Sub-scan post alignment [{keys.number('Current scan number', 1) - 1:.0f}]"
    alignment = next((key for key in ("Postalignment", part) if key in settings["Reconstruction"]), None)
    instrument = Instrument(
        METRES["mm"],
        sod,
        sdd,
        (pitch, pitch),
        sense=-1 if keys.text("Rotation Direction", "CC").upper() == "CW" else 1,
        flip="rows",
        shifts=np.array([0, rows / 2 - keys.number("Optical Axis (line)", rows / 2)]),
        axis=(alignment, settings["Reconstruction"].number(alignment)) if alignment else None,
        has_intensities=True,
        air=keys.number("Reference Intensity", 0) or None,
        height=_height(keys),
    )
    shape = rows, keys.number("Number Of Columns")
    prefix = keys.text("Filename Prefix", path.stem)
    stored, places = numbered_images(path, [prefix], 0, count, shape, int(keys.number("Filename Index Length", 0)))
    stored = replace(stored, is_one_of_parts=_about_parts(keys, prefix))
    warn_unapplied(path, _unapplied(settings, prefix))
    angles = keys.number("Rotation Step (deg)") * places
    return replace(stored, description=f"Bruker, {stored.description}", angles=angles, instrument=instrument)


def _height(keys: Section) -> float | None:
    """Only joining needs it, so a log that spells it otherwise still opens."""
    for key, sign in _POSITIONS.items():
        with suppress(ValueError):
            return sign * keys.number(key, unit="mm")
    return None


def _logs_in(folder: Path) -> dict[Path, str]:
    """The scanner's logs, each with the prefix of its images. A log that was renamed still has that."""
    prefixes = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() == ".log" and not path.name.startswith(".") and path.is_file():
            with suppress(ValueError):
                if (prefix := _prefix_of(path)) is not None:
                    prefixes[path] = prefix
    return prefixes


def _numbered_parts(logs: dict[Path, str], prefix: str) -> dict[int, Path]:
    """The log of the whole sample is a copy of one part's, so it counts only where that part has none."""
    parts: dict[int, Path] = {}
    for path in sorted(logs, key=lambda path: not _PART.search(path.stem)):
        if (match := _PART.search(logs[path])) and _PART.sub("", logs[path]) == _PART.sub("", prefix):
            parts.setdefault(int(match[1]), path)
    return dict(sorted(parts.items()))


def _parts_of(path: Path) -> list[Path]:
    logs = _logs_in(path if path.is_dir() else path.parent)
    header = next(iter(logs), None) if path.is_dir() else path
    if header not in logs or (header == path and _PART.search(path.stem)):
        return []
    prefix = logs[header]
    parts = _numbered_parts(logs, prefix) or {0: header}
    keys = Settings(header)["Acquisition"]
    total = keys.count(_TOTAL, _MOST_PARTS) if _TOTAL in keys and keys.number(_TOTAL) else max(parts) + 1
    first = int(0 not in parts and total in parts)  # should a scanner count from one
    promised = range(first, first + total)
    if lost := [f"{_PART.sub('', prefix)}~{number:02}.log" for number in promised if number not in parts]:
        warn(f"{header} is of a sample in {total} connected parts, but its folder lacks {', '.join(lost)}")
    if further := [parts[number].name for number in parts if number not in promised]:
        warn(f"{header} is of a sample in {total} connected parts, which leaves out {', '.join(further)}")
    return [parts[number] for number in parts if number in promised] if total > 1 else []


def _about_parts(keys: Section, prefix: str) -> str | None:
    logs = _logs_in(keys.path.parent) if _PART.search(prefix) else {}
    parts = _numbered_parts(logs, prefix)
    total = max(keys.number(_TOTAL, 1), len(parts))
    if total <= 1:
        return None
    text = f"{keys.path} is of a tall sample in {total:.0f} connected parts, and only the part {prefix} is read"
    if others := [path.name for path in parts.values() if logs[path] != prefix]:
        return f"{text} here. To take all, give --join with its folder; for another, name its log: {', '.join(others)}"
    return f"{text}. To take all, put the others into its folder, and give --join with that"


def _unapplied(settings: Settings, prefix: str) -> dict[str, str]:
    keys = settings["Acquisition"]
    placing = {"Image crop origin X": 0, "Number Of Horizontal Offset Positions": 1}
    drift = settings.path.with_name(f"{Path(prefix).name}_TS.csv")
    return (
        keys.changed({"Image Rotation": 0}, "add detector_roll to --free")
        | settings["System"].changed({"Camera X/Y Ratio": 1}, "the pixels are taken as square; see --pitch")
        | keys.changed(placing, "the axis is sought wherever it lies")
        | keys.changed({"Image crop origin Y": 0}, "the optical axis's row may be off")
        | keys.changed({"Flat Field Correction": "ON"}, "give --flat")
        | ({f"the shifts in {drift.name}": "add detector_shift to --free"} if drift.is_file() else {})
    )


FORMAT = Format((".log",), _open, scan_of=_scan_of, parts_of=_parts_of)
