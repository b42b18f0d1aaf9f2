"""Tables of numbers in text files, however they were saved."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_LARGEST = 2**26  # bytes: room for the vectors of the longest scan, but not for a scan given by mistake
_MOST_IN_A_TITLE = 4  # numbers after a word; a row of six vectors with a bad first cell has five
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/a)", re.I)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None, "\x1a": None, "°": None, "'": None})


@dataclass(frozen=True, eq=False)
class Table:
    numbers: np.ndarray
    remarks: str  # the title, header and comments in lower case, with any degree sign


def read_table(path: Path, expected: str, accept: Callable[[np.ndarray], np.ndarray | None]) -> Table:
    """`accept` turns a table into the result, or gives None if it is not what is `expected`.

    A comma may separate numbers or be a decimal mark. Both readings are tried, and the file is
    refused if they differ and both make sense.
    """
    lines, remarks = _content(path)
    readings: list[np.ndarray] = []
    faults = []
    for split in (_with_decimal_points, _with_decimal_commas):
        try:
            table = _parse(lines, split)
        except ValueError as fault:
            faults.append(fault.args)
            continue
        result = accept(table)
        if result is None:
            faults.append((np.inf, f"it has {table.shape[1]} numbers on each line"))
        elif not any(np.array_equal(result, other) for other in readings):
            readings.append(result)
    if not readings:
        raise ValueError(f"{path} should hold {expected}, but {max(faults, key=lambda fault: fault[0])[1]}")
    if len(readings) > 1:
        number, line = lines[min(1, len(lines) - 1)]
        raise ValueError(
            f"{path} is ambiguous: the comma in {line!r} (line {number}) may be a decimal mark or a separator; "
            "save it with decimal points"
        )
    return Table(readings[0], remarks)


def _decode(path: Path) -> str:
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path} is larger than the limit of {_LARGEST // 2**20} MiB for a text file")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:  # UTF-16 without its mark: digits have a zero on one side
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"{path} is not a text file, or is cut off") from None
        return data.decode("cp1252", "replace")  # code pages agree on digits, so a wrong one only garbles remarks


def _content(path: Path) -> tuple[list[tuple[int, str]], str]:
    """The numbered lines from the first that holds data, and the remarks."""
    text = _decode(path)
    lines: list[tuple[int, str]] = []
    remarks = ["°"] * ("°" in text)
    for number, raw in enumerate(text.splitlines(), 1):
        line, *comment = re.split(r"#|%|//", unicodedata.normalize("NFKC", raw).translate(_SPELLINGS), maxsplit=1)
        remarks += comment
        fields = re.findall(r'[^\s,;|"]+', line)
        if fields and (lines or _is_data(fields)):
            lines.append((number, line.strip()))
        else:
            remarks.append(line)
    if not lines:
        raise ValueError(f"{path} has no line of numbers alone")
    return lines, " ".join(remarks).lower()


def _is_data(fields: list[str]) -> bool:
    """A first row with one bad cell must be refused, not skipped as a title."""
    numbers = [bool(_NUMBER.fullmatch(field) or _MISSING.fullmatch(field)) for field in fields]
    return sum(numbers) > len(fields) / 2 and (numbers[0] or sum(numbers) > _MOST_IN_A_TITLE)


def _with_decimal_points(line: str) -> list[str]:
    if "," in line and not re.search(r'[;|]|"[^",]*\d,\d[^",]*"', line):
        return [field.strip().strip('"').strip() for field in line.strip(", ").split(",")]
    return _split_without_commas(line)


def _with_decimal_commas(line: str) -> list[str]:
    if '","' in line or re.search(r',"|",', line):  # a spreadsheet quotes the fields that hold its separator
        fields = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^",\s]+)', line)]
    else:
        fields = _split_without_commas(line)
    # Among decimal commas, a point could only mark thousands.
    return [field + " " if "." in field or field.endswith(",") else field.replace(",", ".") for field in fields]


def _split_without_commas(line: str) -> list[str]:
    return re.split(r"\s*[;|]\s*|\s+", line.replace('"', "").strip(";| \t"))


def _parse(lines: list[tuple[int, str]], split: Callable[[str], list[str]]) -> np.ndarray:
    """Raises ValueError(line number, cause)."""
    rows: list[list[float]] = []
    for number, line in lines:
        fields = split(line)
        for field in fields:
            if not _NUMBER.fullmatch(field):
                raise ValueError(number, f"line {number} has {field.strip()[:40]!r}, which is not a number")
        if rows and len(fields) != len(rows[0]):
            raise ValueError(number, f"line {number} has {len(fields)} numbers where the first has {len(rows[0])}")
        rows.append([float(field.lower().replace("d", "e")) for field in fields])
        if not np.isfinite(rows[-1]).all():
            raise ValueError(number, f"line {number} has a number that is too large")
    return np.array(rows)
