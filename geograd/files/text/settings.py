"""Text files in any encoding, and the `key = value` settings that instruments write in them."""

from __future__ import annotations

import codecs
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from geograd.files.inputs import note_input

_LARGEST = 2**26  # bytes: room for the vectors of the longest scan, but not for a scan given by mistake
_GLANCE = 2**12  # bytes
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, "\x1a": None, "μ": "u"})
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MOST = 1e12  # in any unit; no instrument has such a number, and its square still fits a float32


def read_text(path: Path) -> str:
    """In whichever encoding it was saved."""
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path} is larger than the limit of {_LARGEST // 2**20} MiB for a text file")
    note_input(path)
    return _decoded(path.read_bytes(), path)


def glance(path: Path) -> str:
    """The start of a file that may be any program's, to tell whose it is. That does not make it an input."""
    try:
        with path.open("rb") as file:
            return _decoded(file.read(_GLANCE), path)
    except (OSError, ValueError):
        return ""


def _decoded(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.rstrip(b"\0").count(0) > len(data) / 8:  # UTF-16: digits have a zero on one side
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"{path} is not a text file, or is cut off") from None
        text = data.decode("cp1252", "replace")  # code pages agree on digits, so a wrong one only garbles remarks
    return text.replace("\0", "")  # with which fields of a fixed width are padded


def plain_lines(text: str) -> list[str]:
    """With the look-alikes that word processors put in spelt plainly."""
    return unicodedata.normalize("NFKC", text).translate(_SPELLINGS).splitlines()


@dataclass(frozen=True, eq=False)
class Section:
    """Keys are found whatever their case and spaces. A key without a value counts as absent."""

    path: Path
    title: str
    entries: dict[str, list[str]] = field(default_factory=dict)

    def __contains__(self, key: str) -> bool:
        return _bare(key) in self.entries

    def text(self, key: str, default: str | None = None) -> str:
        values = self.entries.get(_bare(key), [default])
        if values[0] is None:
            raise ValueError(f"{self.path} has no {key}" + f" in its section [{self.title}]" * bool(self.title))
        if len(set(values)) > 1:
            raise ValueError(f"{self.path} gives {key} twice, as {values[0]!r} and {values[-1]!r}")
        return values[0]

    def number(self, key: str, default: float | None = None, unit: str = "") -> float:
        """It may be followed by its `unit`. A comma is a decimal mark: instruments do not group thousands."""
        text = self.text(key, None if default is None else repr(float(default))).removesuffix(unit).rstrip()
        number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if not abs(number) < _MOST:
            raise ValueError(f"{self.path} has {key}={text[:40]!r}, which is not a usable number")
        return number

    def changed(self, neutral: Mapping[str, float | str], advice: str) -> dict[str, str]:
        """The keys that are not at their neutral values, as `warn_unapplied` takes them."""
        found = {}
        for key, value in neutral.items():
            text = self.entries.get(_bare(key), [str(value)])[0]
            is_number = not isinstance(value, str) and _NUMBER.fullmatch(text)
            if float(text.replace(",", ".")) != value if is_number else text.upper() != str(value).upper():
                found[f"{key}={text[:40]}"] = advice
        return found

    def positive(self, key: str) -> float:
        if not self.number(key) > 1 / _MOST:
            raise ValueError(f"{self.path} has {key}={self.text(key)}, which must be positive")
        return self.number(key)

    def count(self, key: str, most: int) -> int:
        number = self.positive(key)
        if not number.is_integer() or number > most:
            raise ValueError(
                f"{self.path} has {key}={self.text(key)}, which must be a whole number up to the limit of {most}"
            )
        return int(number)


class Settings:
    """An INI file, or an IMOD autodoc, read more leniently than `configparser` would."""

    def __init__(self, path: Path, text: str | None = None) -> None:
        self.path = path
        self.sections = [Section(path, "")]
        for line in map(str.strip, plain_lines(read_text(path) if text is None else text)):
            key, _, value = line.partition("=")
            if line.startswith("[") and line.endswith("]"):
                self.sections.append(Section(path, line[1:-1].strip()))
            elif value := value.strip().strip('"').strip():
                self.sections[-1].entries.setdefault(_bare(key), []).append(value)

    def __getitem__(self, title: str) -> Section:
        """An empty section, if there is none."""
        return next((each for each in self.sections if _bare(each.title) == _bare(title)), Section(self.path, title))

    def merged(self) -> Section:
        """The keys of all sections."""
        whole = Section(self.path, "")
        for section in self.sections:
            for key, values in section.entries.items():
                whole.entries.setdefault(key, []).extend(values)
        return whole


def _bare(key: str) -> str:
    return "".join(key.lower().split())
