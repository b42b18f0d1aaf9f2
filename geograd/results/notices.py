"""Warnings that a script can tell apart."""

from __future__ import annotations

import re
from typing import Self

# Codes are a promise: they are stored, and scripts test for them. Those that are not harmless make a result unreliable.
HARMLESS = frozenset(
    {"infinite-pixels", "dead-lines", "fixed-border", "views-left-out", "out-of-plane", "could-be-sharper", "slip"}
)
# The first release stored sentences alone.
_EARLIER_SENTENCES = {
    "raw-intensities": "look like raw intensities",
    "infinite-pixels": "infinite pixels were left out",
    "no-object": "do not agree on any object",
    "poor-fit": "of the signal unexplained",
    "axis-on-bound": "ended on its bound",
    "not-converged": "did not converge",
    "views-left-out": "^Views left out",
    "out-of-plane": "motion out of the plane",
    "undetermined": "do not determine",
    "reversed-rotation": "direction of rotation reversed",
}


class Notice(str):
    """A warning's text, which also has a stable `code`."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __reduce__(self) -> tuple[type[Notice], tuple[str, str]]:
        return Notice, (self.code, str(self))

    def labelled(self) -> str:
        return f"{'Note' if self.code in HARMLESS else 'Warning'}: {self}"

    @classmethod
    def without_code(cls, text: str) -> Notice:
        return cls(next((code for code, words in _EARLIER_SENTENCES.items() if re.search(words, text)), "other"), text)
