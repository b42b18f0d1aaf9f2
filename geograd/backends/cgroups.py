"""The limits that a container or a batch system sets through Linux's control groups, of either version."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_MOUNT = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")


@cache
def core_quota() -> float:
    """The cores' worth of time that this process may take; infinite without a limit."""
    quotas = [math.inf]
    for folder in _folders("cpu"):
        numbers = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(numbers) == 2:
            quotas.append(numbers[0] / numbers[1])
    return min(quotas)


@cache
def memory_limit() -> float:
    """In bytes; infinite without one."""
    files = [folder / name for folder in _folders("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    return min((number for file in files for number in _numbers(file)), default=math.inf)


def _folders(controller: str) -> Iterator[Path]:
    """The process's own group and those above it, each of which may set a limit."""
    for line in _text(_MEMBERSHIPS).splitlines() or ["0::/"]:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (_MOUNT / controllers / part for part in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """The positive ones; "max" and -1 mean no limit."""
    return [int(word) for file in files for word in _text(file).split() if word.isdecimal() and int(word)]


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
