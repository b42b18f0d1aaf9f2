"""Writing a file so that it is either whole or as it was."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path for a file or folder, which takes the place of `path` if the block succeeds."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: {path.parent} is not a folder")
    # What a killed process leaves behind must not look like a result.
    temporary, earlier = (path.with_name(f".{path.name}-{secrets.token_hex(4)}.partial") for _ in range(2))
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        elif path.is_dir():
            path.replace(earlier)
        temporary.replace(path)
    finally:
        for leftover in (temporary, earlier):
            if leftover.is_dir():
                shutil.rmtree(leftover)
            leftover.unlink(missing_ok=True)
