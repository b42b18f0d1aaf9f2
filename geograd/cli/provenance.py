"""What calibration.json records of the run that made it, and reading that back."""

from __future__ import annotations

import argparse
import json
import os
import shlex
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import geograd
from geograd.cli import flags
from geograd.files.corrections.line_integrals import Scan
from geograd.files.joining import Scans
from geograd.files.nominal import Overrides
from geograd.results.storage import read_document

_SETTINGS = ("free", "smooth", "effort", "method", "mask", "earlier", "per_scan")
_NOT_IN_JSON = {"angles": Path, "vectors": Path, "matrices": Path, "pitch": tuple, "heights": tuple}


def provenance(options: argparse.Namespace, scans: Scans, given: Overrides) -> dict[str, Any]:
    scan = scans.first
    images = {
        "rows": scan.raw.uncropped[1],
        "columns": scan.raw.uncropped[2],
        "first": [side.start for side in scan.raw.window[1:]],
        "corner": scan.stored.instrument.corner,
        "inverted_in_imod": scan.stored.is_inverted_in_imod,
    }
    return {
        "scan": {"path": absolute(options.scan[0]), "checksum": _checksum(scans.parts), "parts": checksums_of(scans)},
        "joined": [absolute(part.name) for part in scans.parts] if len(scans.parts) > 1 else None,
        "frame": frame_of(options),
        "command": command_line(options),
        **asked_for(options, given),
        "images": images,
        "reversed": [flag for flag in ("reverse", "reverse_feed") if getattr(given, flag)],
    }


def asked_for(options: argparse.Namespace, given: Overrides) -> dict[str, Any]:
    """The flags that decide the result, as they are stored."""
    settings = {name: getattr(options, name) for name in _SETTINGS} | {
        "series": options.first and absolute(options.first.scan[0])
    }
    parts = {"settings": settings, "reading": asdict(flags.reading(options)), "geometry": asdict(given)}
    return {key: {name: _storable(value) for name, value in part.items()} for key, part in parts.items()}


def command_line(options: argparse.Namespace) -> str:
    return legible(shlex.join(["geograd", *options.arguments]))


def history(options: argparse.Namespace) -> str:
    return f"geograd {geograd.__version__}: {command_line(options)}"


def saved_overrides(path: Path) -> Overrides | None:
    """None for a file from Python, or from a release that did not record them."""
    if (saved := read_document(path).get("geometry")) is None:
        return None
    try:
        known = {each.name: saved[each.name] for each in fields(Overrides) if saved.get(each.name) is not None}
        known |= {name: kind(known[name]) for name, kind in _NOT_IN_JSON.items() if name in known}
        return Overrides(**known)
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} has a geometry that cannot be used: {error}") from None


def is_other_scan(document: dict[str, Any], scan: Scans) -> bool:
    """By its pixels, so that a copy is the same scan. Earlier releases recorded only a name, and Python none."""
    if isinstance(saved := document.get("scan"), dict):
        return saved.get("checksum") != _checksum(scan.parts)
    return document.get("name") not in (None, "", name_of(scan))


def checksums_of(scans: Scans) -> list[str] | None:
    """Of each of the joined scans."""
    return [_checksum([part]) for part in scans.parts] if len(scans.parts) > 1 else None


def frame_of(options: argparse.Namespace) -> str | None:
    """For a later scan of a series: a checksum of the first one's geometry, if that has been calibrated."""
    if options.first is None or not (document := options.first.out / "calibration.json").is_file():
        return None
    return f"{zlib.crc32(json.dumps(read_document(document).get('vectors')).encode()):08x}"


def name_of(scans: Scans) -> str:
    return legible(" + ".join(Path(part.name).resolve().name for part in scans.parts))


def absolute(path: str | Path) -> str:
    return legible(os.path.abspath(path))


def legible(name: str) -> str:
    """A name in an old code page has bytes that Python holds as lone surrogates, which are no text."""
    try:
        return os.fsencode(name).decode()
    except UnicodeDecodeError:
        return os.fsencode(name).decode("cp1252", "replace")


def _storable(value: object) -> object:
    return os.path.abspath(value) if isinstance(value, Path) else list(value) if isinstance(value, tuple) else value


def _checksum(scans: list[Scan]) -> str:
    """Of each one's middle view, as it is stored."""
    total = 0
    for scan in scans:
        middle = scan.shape[0] // 2
        total = zlib.crc32(scan.raw.read(slice(middle, middle + 1)).astype("<f4").tobytes(), total)
    return f"{total:08x}"
