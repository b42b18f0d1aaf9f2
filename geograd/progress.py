"""A progress bar that several steps share."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable
from typing import ClassVar, Self

from tqdm import tqdm

_TICK = 0.5  # seconds
_FIRST_GUESS = 60  # seconds that the work is taken to need, until it has reported
_LEAD = 0.35  # of the work that is left: the most by which the bar runs ahead of the last report
_TELLING = 0.05  # of the work, from which on its pace tells how long the rest will take


class Progress:
    """On standard error, from half a second on, and gone when the work ends.

    Some steps take long and cannot tell how far they are. Meanwhile the bar goes on at the pace so far.
    """

    _running: ClassVar[list[Progress]] = []  # a step may have a bar of its own, which alone knows the time left

    def __init__(self, title: str, shown: bool) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = tqdm(
            desc=title,
            total=1,
            disable=not shown,
            leave=False,
            delay=_TICK,
            miniters=0,
            mininterval=0,
            bar_format=layout,
        )
        self._start = time.monotonic()
        self._reported = 0.0, 0.0  # the share done, and the seconds that it took
        self._has_ended = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True) if shown else None

    def __enter__(self) -> Self:
        if self._ticker is not None:
            self._running.append(self)
            self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._has_ended.set()
        if self._ticker is not None:
            self._ticker.join()
            self._running.remove(self)
        self._bar.close()

    def part(self, start: float, end: float) -> Callable[[float], None]:
        """A function that takes the share done of a step that spans this part of the bar."""
        return within(self._report, start, end)

    def _report(self, done: float) -> None:
        if done > self._reported[0]:
            self._reported = done, time.monotonic() - self._start

    def _tick(self) -> None:
        while not self._has_ended.wait(_TICK):
            share, left = forecast(*self._reported, time.monotonic() - self._start)
            text = f"about {in_words(left)} left" if left is not None and self._running[-1] is self else ""
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(max(min(share, 0.99) - self._bar.n, 0))


def forecast(done: float, then: float, now: float) -> tuple[float, float | None]:
    """The share done `now` and the seconds left, if a share was `done` by `then`. Times are from the start."""
    is_telling = done >= _TELLING
    pace = done / max(then, 1e-3) if is_telling else 1 / _FIRST_GUESS
    lead = _LEAD * max(1 - done, 1e-9)
    ahead = pace * (now - then)
    share = done + ahead * lead / (ahead + lead)
    return share, max(now * (1 - share) / share, 2) if is_telling else None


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
