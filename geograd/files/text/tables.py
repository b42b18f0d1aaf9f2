"""Tables of numbers in text files, however they were saved."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from geograd.files.text.settings import plain_lines, read_text

_MOST_IN_A_TITLE = 4  # numbers after a word; a row of six vectors with a bad first cell has five
_MOST_TITLES = 50  # lines above the names of the columns
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/a)", re.I)
_UNIT = re.compile(r"[(\[]?(°|deg|degs|degrees?|rad|rads|radians?)\.?[)\]]?", re.I)  # in a row below the names
_SYMBOLS = str.maketrans({"°": None, "'": None})
_NUMBERING = re.compile(r"^(\s*\d+):(?=\s)")  # as in Nikon's "12: 1.65"


@dataclass(frozen=True, eq=False)
class Table:
    numbers: np.ndarray
    remarks: str  # the title, header and comments in lower case, with any degree sign


def read_table(path: Path, expected: str, accept: Callable[[np.ndarray, list[str]], np.ndarray | None]) -> Table:
    """`accept` turns a table and its columns' names into the result, or gives None if it is not what is `expected`.

    A comma may separate numbers or be a decimal mark. Both readings are tried, and the file is
    refused if they differ and both make sense.
    """
    lines, remarks, names = _content(path)
    readings: list[np.ndarray] = []
    faults = []
    for split in (_with_decimal_points, _with_decimal_commas):
        try:
            table = _parse(lines, split)
        except ValueError as fault:
            faults.append(fault.args)
            continue
        result = accept(table, names)
        if result is None:
            header = f", under the columns {', '.join(names)}" * (len(names) > 1)
            faults.append(
                (np.inf, f"it has {table.shape[1]} numbers on each line{header}".replace(" 1 numbers", " one number"))
            )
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


def read_column(path: Path, wanted: str) -> Table | None:
    """From a log that has text beside its numbers: the one column whose name matches the pattern `wanted`.

    None for any other file. The remarks are that column's name.
    """
    text = read_text(path)
    lines = [(number, line) for number, line in enumerate(plain_lines(text), 1) if line.strip(" \t,;|")]
    for place, (_, header) in enumerate(lines[:_MOST_TITLES]):
        separator = max("\t;|,", key=lambda each: (each in header, each != ","))
        separator = separator if separator in header else " "
        names = _cells(re.sub(r" +(?=[(\[])", "", header.lstrip("#%/ ")), separator)
        matches = [index for index, name in enumerate(names) if re.search(wanted, name, re.I)]
        body = [(number, line) for number, line in lines[place + 1 :] if not re.match(r"\s*(#|%|//)", line)]
        rows = [_cells(line, separator) for _, line in body]
        if len(names) < 2 or len(matches) != 1 or not rows or len(rows[0]) <= matches[0]:
            continue
        column = matches[0]
        # Free text may hold the separator, which is harmless after the last column that counts.
        is_whole = [len(row) == len(names) or (len(row) > column < len(names) - 1 and separator != ",") for row in rows]
        units = rows[0][column] if _UNIT.fullmatch(rows[0][column]) and len(rows) > 1 else ""
        if units:
            body, rows, is_whole = body[1:], rows[1:], is_whole[1:]
        if not (is_whole[0] and (_as_number(rows[0][column]) or _is_faulty_first_row(rows, column, wanted))):
            continue
        if not units and all(_as_number(cell) for row in rows for cell in row):
            return None
        for (number, line), row, whole in zip(body, rows, is_whole, strict=True):
            if not (whole and _as_number(row[column])):
                raise ValueError(f"{path} has no number under {names[column]!r} in line {number}: {line[:60]!r}")
        numbers = np.array([_as_number(row[column]) for row in rows], float)
        return Table(numbers, f"{names[column]} {units}".lower() + "°" * ("°" in rows[0][column]))
    return None


def _is_faulty_first_row(rows: list[list[str]], column: int, wanted: str) -> bool:
    """Whether it is like the next but for that column, and so not the true header below a title."""
    kinds = [[bool(_as_number(cell)) for cell in row] for row in rows[:2]]
    kinds[0][column] = True
    return len(rows) > 1 and kinds[0] == kinds[1] and not any(re.search(wanted, cell, re.I) for cell in rows[0])


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    return [
        cell.strip()
        for cell in next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
    ]


def _as_number(cell: str) -> str | None:
    """With a decimal point; None if it is no number."""
    text = cell.translate(_SYMBOLS).strip().replace(",", ".").lower().replace("d", "e")
    return text if _NUMBER.fullmatch(text) else None


def _content(path: Path) -> tuple[list[tuple[int, str]], str, list[str]]:
    """The numbered lines from the first that holds data, the remarks, and the names of the columns."""
    text = read_text(path)
    lines: list[tuple[int, str]] = []
    remarks = ["°"] * ("°" in text)
    names: list[str] = []
    for number, raw in enumerate(plain_lines(text), 1):
        line, *comment = re.split(r"#|%|//", _NUMBERING.sub(r"\1 ", raw.translate(_SYMBOLS)), maxsplit=1)
        remarks += comment
        fields = re.findall(r'[^\s,;|"]+', line)
        # Nikon's _ctdata.txt has a table of one row above that of the angles.
        if len(lines) == 1 and names and "angle" in line.lower():
            lines.clear()
        if fields and (lines or _is_data(fields)):
            lines.append((number, line.strip()))
        else:
            remarks.append(line)
            names = (
                [name.strip(' "').lower() for name in re.split(r"[\t,;|]", line.strip("\t,;| "))] if fields else names
            )
    if not lines:
        raise ValueError(f"{path} has no line of numbers alone")
    return lines, " ".join(remarks).lower(), names


def _is_data(fields: list[str]) -> bool:
    """A first row with one bad cell must be refused, not skipped as a title."""
    numbers = [bool(_NUMBER.fullmatch(field) or _MISSING.fullmatch(field)) for field in fields]
    return sum(numbers) > len(fields) / 2 and (numbers[0] or sum(numbers) > _MOST_IN_A_TITLE)


def _with_decimal_points(line: str) -> list[str]:
    line = line.rstrip(", ")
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
