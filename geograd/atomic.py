"""Writing a file so that it is either whole or as it was."""

from __future__ import annotations

import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from geograd.interrupts import held

PARTIAL = ".partial"  # what a killed process leaves behind must not look like a result
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


class NoRoomError(OSError):
    """A disk is full, or a quota or a limit of size is reached."""


@contextmanager
def naming_a_full_disk(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise NoRoomError(f"there is not enough free space for {what} ({error.strerror})") from None
        raise


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """A path for a file, or a folder of numbered files, which takes the place of `path` if the block succeeds.

    A link is followed. Without `overwrite`, whatever has appeared there meanwhile is kept, and this fails.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: {target.parent} is not a folder")
    temporary = folder_for(path) / f".{target.name[:50]}-{secrets.token_hex(4)}{PARTIAL}"
    try:
        with naming_a_full_disk(str(path)):
            yield temporary
            if temporary.is_file():
                with temporary.open("rb+") as file:
                    os.fsync(file.fileno())
            with held():
                (_move_series if temporary.is_dir() else _move)(temporary, target, overwrite)
    finally:
        with held():
            if temporary.is_dir():
                shutil.rmtree(temporary)
            temporary.unlink(missing_ok=True)


def folder_for(path: Path) -> Path:
    """Where the bytes for `path` will lie."""
    target = Path(os.path.realpath(path))
    return target if target.is_dir() else target.parent


def _move(file: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            target.touch(exist_ok=False)  # of several processes, only one can
        except FileExistsError:
            raise FileExistsError(f"{target} was written by another run meanwhile, and is kept") from None
    file.replace(target)


def _move_series(folder: Path, target: Path, overwrite: bool) -> None:
    """A folder that exists stays itself: it may be a mount, or have permissions of its own."""
    if not target.exists():
        folder.rename(target)
        return
    names = sorted(os.listdir(folder))
    series = {re.sub(r"\d+", "#", name) for name in names}
    earlier = {name for name in os.listdir(target) if re.sub(r"\d+", "#", name) in series}
    if earlier and not overwrite:
        raise FileExistsError(f"{target} was written by another run meanwhile, and is kept")
    for name in names:
        _move(folder / name, target / name, overwrite)
    for name in earlier - set(names):
        (target / name).unlink()
