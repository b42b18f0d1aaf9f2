"""From what the user names to the reader for it."""

from __future__ import annotations

import glob
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from geograd.files import images, rtk
from geograd.files.hdf5 import open_hdf5
from geograd.files.instrument import METRES
from geograd.files.metaimage import open_metaimage
from geograd.files.mrc import open_mrc
from geograd.files.numpy_files import open_npy, open_npz
from geograd.files.series import open_series
from geograd.files.stored import Stored, blaming
from geograd.files.vendors.bruker import is_bruker, open_bruker
from geograd.files.vendors.nikon import open_nikon
from geograd.files.vendors.waygate import open_waygate
from geograd.files.vendors.zeiss import open_zeiss

Opener = Callable[[Path, str | None], Stored]


def _open_rtk(path: Path, dataset: str | None) -> Stored:
    vectors = rtk.read_rtk(path)
    beside = _visible(path.parent.iterdir())
    metaimages = [each for each in beside if each.suffix.lower() in (".mha", ".mhd")]
    stacks = metaimages or [each for each in beside if each.suffix.lower() in _STACKS]
    stacks = [each for each in stacks if each.stem == path.stem] or stacks
    if len(stacks) > 1 and all(each.suffix.lower() in images.SUFFIXES for each in stacks):
        stored = open_series(stacks, str(path.parent))
    else:
        stacks = [each for each in stacks if "proj" in each.stem.lower()] or stacks
        if len(stacks) != 1:
            raise ValueError(
                f"{path} needs one stack of projections beside it, not {len(stacks)}; name that as SCAN, with --vectors"
            )
        stored = open_stored(str(stacks[0]), dataset)
    return replace(stored, instrument=replace(stored.instrument, metres=METRES["mm"], vectors=vectors))


_STACKS: dict[str, Opener] = {
    ".npy": open_npy,
    ".npz": open_npz,
    **dict.fromkeys([".mrc", ".mrcs", ".st", ".ali"], open_mrc),
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".nx", ".nxs"], open_hdf5),
    **dict.fromkeys([".mha", ".mhd"], open_metaimage),
    **dict.fromkeys(images.SUFFIXES, lambda path, _: images.open_image(path)),
}
# Each with its opener, and the test for whether a file that lies in a folder is one.
_HEADERS: dict[str, tuple[Opener, Callable[[Path], bool]]] = {
    ".xtekct": (open_nikon, bool),
    ".pca": (open_waygate, bool),
    ".txrm": (open_zeiss, lambda path: not path.stem.lower().endswith("_drift")),
    ".log": (open_bruker, is_bruker),
    ".xml": (_open_rtk, rtk.is_rtk),
}


def open_stored(name: str, dataset: str | None = None, skip: tuple[str | None, ...] = ()) -> Stored:
    """A file, a folder, or a pattern that matches images, except those that `skip` names."""
    path = Path(name)
    if path.is_file():
        openers = _STACKS | {suffix: opener for suffix, (opener, _) in _HEADERS.items()}
        if path.suffix.lower() not in openers:
            raise ValueError(f"{path} is of no known type; the known ones are {' '.join(openers)}")
        with blaming(path):
            stored = openers[path.suffix.lower()](path, dataset)
        rawtlt = path.with_suffix(".rawtlt")
        return replace(stored, angles_beside=rawtlt) if stored.angles is None and rawtlt.is_file() else stored
    found = _visible(path.iterdir() if path.is_dir() else _matches(name))
    if not path.is_dir() and not found:
        raise FileNotFoundError(f"{name} does not exist")
    skipped = {match.resolve() for other in skip if other for match in (Path(other), *_matches(other))}
    found = [each for each in found if each.resolve() not in skipped]
    return open_series([each for each in found if each.suffix.lower() in images.SUFFIXES], name)


def header_or_itself(name: str) -> str:
    """The scanner's header in a folder, or its only stack, if it has one. Anything else is left as it is."""
    if not Path(name).is_dir():
        return name
    found = _visible(Path(name).iterdir())
    headers = [each for each in found if _is_header(each)]
    if len(headers) > 1:
        raise ValueError(f"{name} holds several headers, such as {headers[0].name} and {headers[1].name}; name one")
    stacks = [each for each in found if each.suffix.lower() in _STACKS and each.name != "report.png"]
    return str(headers[0] if headers else stacks[0] if len(stacks) == 1 else name)


def _is_header(path: Path) -> bool:
    try:
        return path.suffix.lower() in _HEADERS and _HEADERS[path.suffix.lower()][1](path)
    except ValueError:  # some other program's file, that is not text
        return False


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
