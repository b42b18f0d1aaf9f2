"""A progress bar that several steps share."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Self

from tqdm import tqdm


class Progress:
    """On standard error, from half a second on, and gone when the work ends."""

    def __init__(self, title: str, shown: bool) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
        self._bar = tqdm(
            desc=title,
            total=1,
            disable=not shown,
            leave=False,
            delay=0.5,
            miniters=0,
            mininterval=0.5,
            bar_format=layout,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def part(self, start: float, end: float) -> Callable[[float], None]:
        """A function that takes the share done of a step that spans this part of the bar."""
        return lambda done: self._bar.update(max(min(start + done * (end - start), 0.999) - self._bar.n, 0))


def within(report: Callable[[float], None], start: float, end: float) -> Callable[[float], None]:
    """For a step that spans this part of the work that `report` follows."""
    return lambda done: report(start + done * (end - start))


def say(text: str) -> None:
    """On standard error, above any bar."""
    tqdm.write(text, sys.stderr)


def in_words(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{seconds / length:.0f} {name}"
