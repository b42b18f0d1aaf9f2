"""From what the user names to the reader for it."""

from __future__ import annotations

import glob
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from pathlib import Path

from geograd.files.formats import dicom, hdf5, images, jpeg, matlab, metaimage, mrc, numpy_files, raw_binary
from geograd.files.instrument import METRES
from geograd.files.options import Reading
from geograd.files.stored import Format, Stored, blaming
from geograd.files.vendors import bruker, nikon, rtk, waygate, zeiss


def _open_rtk(path: Path, reading: Reading) -> Stored:
    """Its projections may be in any format."""
    vectors = rtk.read_rtk(path)
    stacks = _stacks(_visible(path.parent.iterdir()))
    stacks = [each for each in stacks if _format_of(each) is metaimage.FORMAT] or stacks
    stacks = [each for each in stacks if each.stem == path.stem] or stacks
    if len(stacks) > 1 and all(_is_view(each) for each in stacks):
        stored = _open_series(stacks, str(path.parent), reading)
    else:
        stacks = [each for each in stacks if "proj" in each.stem.lower()] or stacks
        if len(stacks) != 1:
            raise ValueError(
                f"{path} needs one stack of projections beside it, not {len(stacks)}; name that as SCAN, with --vectors"
            )
        stored = open_stored(str(stacks[0]), reading)
    return replace(stored, instrument=replace(stored.instrument, metres=METRES["mm"], vectors=vectors))


# Of those that may have a file for each view, the first that a folder has is its scan.
_FORMATS = [
    numpy_files.FORMAT,
    mrc.FORMAT,
    hdf5.FORMAT,
    metaimage.FORMAT,
    matlab.FORMAT,
    images.FORMAT,
    dicom.FORMAT,
    raw_binary.FORMAT,
    jpeg.FORMAT,
    nikon.FORMAT,
    waygate.FORMAT,
    zeiss.FORMAT,
    bruker.FORMAT,
    Format((".xml",), _open_rtk, scan_of=rtk.scan_of),
]


def open_stored(name: str, reading: Reading | None = None, skip: tuple[str | None, ...] = ()) -> Stored:
    """A file, a folder, or a pattern that matches images, except those that `skip` names."""
    path = Path(name)
    reading = reading or Reading()
    if path.is_file():
        if (kind := _format_of(path) or (raw_binary.FORMAT if reading.shape else None)) is None:
            known = " ".join(suffix for each in _FORMATS for suffix in each.suffixes)
            raise ValueError(f"{path} is of no known type; the known ones are {known}. For raw binary, give --shape")
        with blaming(path):
            stored = kind.open(path, reading)
        rawtlt = path.with_suffix(".rawtlt")
        has_angles = stored.angles is not None or stored.angles_beside is not None
        return replace(stored, angles_beside=rawtlt) if not has_angles and rawtlt.is_file() else stored
    found = _visible(path.iterdir() if path.is_dir() else _matches(name))
    if not path.is_dir() and not found:
        raise FileNotFoundError(f"{name} does not exist")
    skipped = {match.resolve() for other in skip if other for match in (Path(other), *_matches(other))}
    return _open_series([each for each in found if each.resolve() not in skipped], name, reading)


def header_or_itself(name: str) -> str:
    """The scanner's header in a folder, or its only stack, if it has one. Anything else is left as it is."""
    if not Path(name).is_dir():
        return name
    found = _visible(Path(name).iterdir())
    scans = {scan: path for path in found[::-1] if (scan := _scan_of(path)) is not None}
    if len(scans) > 1:
        first, second = sorted(path.name for path in scans.values())[:2]
        raise ValueError(f"{name} holds several headers, such as {first} and {second}; name one")
    stacks = list(scans.values()) or _stacks(found)
    return str(stacks[0] if len(stacks) == 1 else name)


def _format_of(path: Path) -> Format | None:
    by_suffix = (kind for kind in _FORMATS if path.suffix.lower() in kind.suffixes)
    return next(chain(by_suffix, (kind for kind in _FORMATS if kind.recognizes and kind.recognizes(path))), None)


def _open_series(paths: list[Path], name: str, reading: Reading) -> Stored:
    kinds = {path: _format_of(path) for path in paths}
    if reading.shape is not None:  # detectors give their raw files any suffix, and previews may lie beside them
        suffix = Counter(path.suffix for path in paths if kinds[path] in (None, raw_binary.FORMAT)).most_common(1)
        kinds = {path: raw_binary.FORMAT for path in paths if suffix and path.suffix == suffix[0][0]} or kinds
    series = {kind: [path for path in kinds if kinds[path] is kind and path.name != images.REPORT] for kind in _FORMATS}
    for kind, views in sorted(series.items(), key=lambda entry: len(entry[1]) < 2):
        if views and kind.open_series is not None:
            return kind.open_series(views, name, reading)
    raise ValueError(f"{name} has no TIFF or PNG images, nor JPEG, DICOM or raw ones")


def _is_view(path: Path) -> bool:
    return (kind := _format_of(path)) is not None and kind.open_series is not None


def _stacks(paths: list[Path]) -> list[Path]:
    kinds = {
        path: kind for path in paths if (kind := _format_of(path)) and not kind.scan_of and path.name != images.REPORT
    }
    counts = Counter(kinds.values())
    # One photograph, or one file of notes or of a detector's settings, is no second scan.
    strays = [kind for kind in (jpeg.FORMAT, matlab.FORMAT, raw_binary.FORMAT, dicom.FORMAT) if counts[kind] == 1]
    return [path for path in kinds if kinds[path] not in strays] or list(kinds)


def _scan_of(path: Path) -> tuple[str, str] | None:
    """Several headers may describe one scan."""
    kind = _format_of(path)
    try:
        scan = kind.scan_of(path) if kind and kind.scan_of else None
    except ValueError:  # some other program's file, that is not text
        return None
    return None if scan is None else (path.suffix.lower(), scan)


def _visible(paths: Iterable[Path]) -> list[Path]:
    return sorted(path for path in paths if not path.name.startswith(".") and path.is_file())


def _matches(pattern: str) -> list[Path]:
    """Brackets are first taken as part of a name, as in `scan[1]`, and then as a choice of characters."""
    for candidate in (
        pattern.replace("[", "[[]"),
        str(Path(glob.escape(str(Path(pattern).parent))) / Path(pattern).name),
        pattern,
    ):
        if found := glob.glob(candidate):
            return list(map(Path, found))
    return []
