"""From what the user names to the reader for it."""

from __future__ import annotations

import glob
import warnings
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

from geograd.files.formats import dicom, hdf5, images, jpeg, matlab, metaimage, mrc, numpy_files, raw_binary
from geograd.files.formats.series import suffix_of
from geograd.files.inputs import note_input
from geograd.files.instrument import METRES
from geograd.files.options import Reading
from geograd.files.stored import MOST_VIEWS, Format, Stored, blaming, one_of_series
from geograd.files.vendors import bruker, flexray, heltomo, nikon, rtk, waygate, zeiss


def _open_rtk(path: Path, reading: Reading) -> Stored:
    """Its projections may be in any format."""
    vectors = rtk.read_rtk(path)
    stacks = list(_image_files(_visible(path.parent.iterdir()), reading))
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
    flexray.FORMAT,
    heltomo.FORMAT,
    Format((".xml",), _open_rtk, scan_of=rtk.scan_of),
]
_OFTEN_BESIDE = (jpeg.FORMAT, matlab.FORMAT, raw_binary.FORMAT, dicom.FORMAT)  # a scan in another format
_SERIES = 10  # files, from which on they are views and not a few photographs


def open_stored(name: str, reading: Reading | None = None, skip: tuple[str | None, ...] = ()) -> Stored:
    """A file, a folder, or a pattern that matches images, except those that `skip` names."""
    path = Path(name)
    reading = reading or Reading()
    if path.is_file():
        if (kind := _format_of(path) or (raw_binary.FORMAT if reading.shape else None)) is None:
            known = " ".join(suffix for each in _FORMATS for suffix in each.suffixes)
            raise ValueError(f"{path} is of no known type; the known ones are {known}. For raw binary, give --shape")
        note_input(path)
        with blaming(path):
            stored = one_of_series(kind.open(path, reading), reading.index, path)
        rawtlt = path.with_suffix(".rawtlt")
        has_angles = stored.angles is not None or stored.angles_beside is not None
        return replace(stored, angles_beside=rawtlt) if not has_angles and rawtlt.is_file() else stored
    found = _visible(path.iterdir() if path.is_dir() else _matches(name))
    if not path.is_dir() and not found:
        raise FileNotFoundError(f"{name} does not exist")
    if holds_only_parts(name, reading):
        parts = ", ".join(parts_of(name, reading))
        raise ValueError(f"{name} holds a sample's parts, each in a folder of its own; name one of {parts}")
    skipped = {match.resolve() for other in skip if other for match in (Path(other), *_matches(other))}
    return _open_series([each for each in found if each.resolve() not in skipped], name, reading)


def unused_fields(name: str, reading: Reading) -> list[str]:
    """Those that were given, but that the formats of the scan, the flat and the dark have no use for."""
    paths = [each for given in (name, reading.flat, reading.dark) if given for each in _first_files(given, reading)]
    kinds = [_format_of(path) or raw_binary.FORMAT for path in paths]
    unused = {field for kind in _FORMATS for field in kind.takes} - {field for kind in kinds for field in kind.takes}
    return sorted(field for field in unused if getattr(reading, field) is not None)


def _first_files(name: str, reading: Reading) -> list[Path]:
    """One file of the images that a name stands for. A header leaves them to the files beside it."""
    path = Path(name)
    if path.is_file() and _scan_of(path) is None:
        return [path]
    found = _visible(path.parent.iterdir() if path.is_file() else path.iterdir() if path.is_dir() else _matches(name))
    return list(_image_files(found, reading))[:1]


def header_or_itself(name: str, reading: Reading) -> str:
    """The scanner's header in a folder, or its only stack, if it has one. Anything else is left as it is."""
    if not Path(name).is_dir():
        return name
    found = _visible(Path(name).iterdir())
    scans = {scan: path for path in found[::-1] if (scan := _scan_of(path)) is not None}
    if len(scans) > 1:
        first, second = sorted(path.name for path in scans.values())[:2]
        raise ValueError(f"{name} holds several headers, such as {first} and {second}; name one")
    stacks = list(scans.values() or _image_files(found, reading))
    return str(stacks[0] if len(stacks) == 1 else name)


def parts_of(name: str, reading: Reading) -> list[str]:
    """The names of all parts of the sample that `name` stands for, in order. A whole scan, or one part, is itself."""
    path, header = Path(name), Path(header_or_itself(name, reading))
    has_header = header.is_file() and _scan_of(header) is not None
    for kind in _FORMATS if path.is_dir() and not has_header else [_format_of(header)] if header.is_file() else []:
        if kind and kind.parts_of and (parts := kind.parts_of(path)):
            return list(map(str, parts))
    return [name]


def series_length(name: str, reading: Reading) -> int | None:
    """The scans in a file with a 4D array, unless the reading chooses one. What is wrong with it is said later."""
    path = Path(name)
    if reading.index is None and path.is_file() and (kind := _format_of(path)) is not None and kind.may_be_series:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            shape = kind.open(path, reading).images.shape
            return shape[0] if len(shape) == 4 and 0 < shape[0] <= MOST_VIEWS else None
    return None


def holds_only_parts(name: str, reading: Reading) -> bool:
    """Whether it is a folder whose parts lie in folders below it. A few files beside those are results or previews."""
    if not Path(name).is_dir():
        return False
    found = _visible(Path(name).iterdir())
    has_scan = len(_image_files(found, reading)) >= _SERIES or any(map(_scan_of, found))
    return not has_scan and parts_of(name, reading) != [name]


def _format_of(path: Path) -> Format | None:
    by_suffix = (kind for kind in _FORMATS if path.suffix.lower() in kind.suffixes)
    return next(chain(by_suffix, (kind for kind in _FORMATS if kind.recognizes and kind.recognizes(path))), None)


def _open_series(paths: list[Path], name: str, reading: Reading) -> Stored:
    kinds = _image_files(paths, reading)
    for kind in _FORMATS:
        views = [path for path in kinds if kinds[path] is kind]
        if views and kind.open_series is not None:
            if len(views) == 1:  # which a reader may open as a stack
                note_input(views[0])
            return kind.open_series(views, name, reading)
    raise ValueError(f"{name} has no TIFF or PNG images, nor JPEG, DICOM or raw ones")


def _is_view(path: Path) -> bool:
    return (kind := _format_of(path)) is not None and kind.open_series is not None


def _image_files(paths: list[Path], reading: Reading) -> dict[Path, Format]:
    """Those that may be the scan, without the photographs, previews, notes and settings that lie beside it."""
    kinds = {path: _format_of(path) for path in paths if path.name != images.REPORT}
    if reading.shape is not None:  # detectors give their raw files any suffix
        raw = [path for path in kinds if kinds[path] is raw_binary.FORMAT] or [
            path for path in kinds if not kinds[path]
        ]
        if raw:
            size = max(path.stat().st_size for path in raw)
            suffixes = {suffix_of(path) for path in raw if path.stat().st_size == size}
            return {path: raw_binary.FORMAT for path in raw if suffix_of(path) in suffixes}
    groups: dict[Format | None, dict[Path, Format]] = defaultdict(dict)
    for path, kind in kinds.items():
        if kind is not None and not kind.scan_of:
            groups[kind if kind in _OFTEN_BESIDE else None][path] = kind

    def likelihood(group: Format | None) -> tuple[int, bool, bool, bool]:
        files = groups[group]
        is_series = len(files) >= _SERIES and group not in (matlab.FORMAT, raw_binary.FORMAT)
        are_pictures = group is jpeg.FORMAT or all(path.suffix.lower() == ".png" for path in files)
        return len(files) * is_series, len(files) > 2 or not are_pictures, group is None, not are_pictures

    return groups[max(groups, key=likelihood)] if groups else {}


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
