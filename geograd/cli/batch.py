"""Calibrating several scans, each into a folder of its own, with a table of how they went."""

from __future__ import annotations

import argparse
import csv
import io
import os
import sys
from collections import Counter
from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import takewhile
from pathlib import Path

from geograd.atomic import replacing
from geograd.cli import flags
from geograd.cli.guard import claim
from geograd.cli.provenance import absolute, asked_for, frame_of, legible
from geograd.distributed import Ranks
from geograd.files.inputs import note_input
from geograd.files.opening import series_length
from geograd.files.stored import warn
from geograd.results.findings import CARRIED_OVER
from geograd.results.record import ScanRecord
from geograd.results.storage import read_document, read_record

SUMMARY = "summary.csv"
_COLUMNS = ["scan", "folder", "status", "axis_column", "axis_degrees", "remaining_error", "method", "messages"]
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # what a spreadsheet would run a cell for
Row = dict[str, str]


def run_batch(
    options: argparse.Namespace, ranks: Ranks, calibrate: Callable[[argparse.Namespace], object], files: list[str]
) -> list[str]:
    """Each scan's status. `calibrate` does one scan in this process alone, and writes these `files`."""
    table = options.out / SUMMARY
    each = ranks.run(lambda: _each_scan(options, ranks))
    for name in options.scan:
        note_input(Path(name))
    rows = ranks.run(lambda: _earlier_rows(table, options.overwrite) if ranks.rank == 0 else {})
    if ranks.size > 1:  # each takes its own GPU, or its share of the cores
        os.environ["GEOGRAD_THREADS"] = str(ranks.backend(options.device).threads)

    def own_turns(turns: list[argparse.Namespace]) -> dict[str, Row]:
        own = {}
        for one in turns[ranks.rank :: ranks.size]:
            row = {"scan": _as_text(one.scan[0]), "folder": _as_text(one.out.name)} | _attempt(one, calibrate, files)
            own[row["folder"]] = row
            if ranks.rank == 0:  # a run that is killed still leaves a table
                _write(table, rows | done | own)
        return own

    done: dict[str, Row] = {}
    for is_later in (False, True):  # the others of a series wait for its first
        turns = [one for one in each if bool(one.first) == is_later]
        for part in ranks.allgather(ranks.run(partial(own_turns, turns))):
            done |= part
    in_order = {folder: done[folder] for folder in (_as_text(one.out.name) for one in each)}
    statuses = [row["status"] for row in in_order.values()]
    others = {folder: row for folder, row in rows.items() if folder not in done}
    ranks.run(lambda: None if ranks.rank else _write(table, others | in_order))
    if ranks.rank == 0:
        print(f"Wrote {table}: " + ", ".join(f"{count} {status}" for status, count in Counter(statuses).items()))
    return statuses


def _each_scan(options: argparse.Namespace, ranks: Ranks) -> list[argparse.Namespace]:
    """The flags for each. A 4D array is a series, whose scans get numbered folders."""
    each: list[argparse.Namespace] = []
    for name, folder in zip(options.scan, _folders(options.scan), strict=True):
        count, start = series_length(name, flags.reading(options)), len(each)
        for index in range(count) if count else [options.index]:
            one = copy(options)
            one.scan, one.index, one.progress = [name], index, options.progress and ranks.size == 1
            one.out = options.out / (f"{folder}_{index:03}" if count else folder)
            first = 0 if options.series else start
            one.first = each[first] if first < len(each) else None
            each.append(one)
    by_folder = {one.out.name.casefold(): one for one in each}
    if twin := next((one for one in each if by_folder[one.out.name.casefold()] is not one), None):
        raise _sharing_a_folder(twin.scan[0], by_folder[twin.out.name.casefold()].scan[0])
    if options.method == "joint" and any(one.first for one in each):
        raise ValueError(
            "--method joint would fit each volume of a series in a frame of its own; use geograd reconstruct"
        )
    return each


def _folders(scans: list[str]) -> list[str]:
    """Each scan's name without its suffix, with as many of its folders' names as tell it from the others."""
    names = []
    for scan in scans:
        path = Path(os.path.abspath(scan))
        parts = list(
            path.parts[1:] if path.exists() else takewhile(lambda part: not set(part) & set("*?"), path.parts[1:])
        )
        stem = path.stem if len(parts) == len(path.parts) - 1 and not path.is_dir() else parts[-1] if parts else "scan"
        names.append([*parts[:-1], stem])
    for depth in range(1, max(map(len, names)) + 1):
        folders = ["_".join(parts[-depth:]) for parts in names]
        counts = Counter(folder.casefold() for folder in [*folders, SUMMARY])
        if max(counts.values()) == 1:
            return folders
    twins = [scan for scan, folder in zip(scans, folders, strict=True) if counts[folder.casefold()] > 1]
    raise _sharing_a_folder(*twins[:2])


def _sharing_a_folder(*scans: str) -> ValueError:
    return ValueError(f"{' and '.join(scans)} would share a folder in --out; calibrate them in separate calls")


def _attempt(one: argparse.Namespace, calibrate: Callable[[argparse.Namespace], object], files: list[str]) -> Row:
    document = one.out / files[0]
    try:
        is_own = not one.overwrite and document.is_file() and _is_of(document, one)
        if is_own and all((one.out / name).exists() for name in files):
            if one.first and read_document(document).get("frame") != frame_of(one):
                raise ValueError(f"{one.out} does not lie in the frame of {one.first.out}; pass --overwrite")
            print(f"Kept      {one.out}, which is done")
            _warn_of_other_flags(document, one)
        else:
            one.overwrite |= is_own
            calibrate(one)
        return _row(read_record(document))
    except Exception as error:  # whatever is wrong with one scan, the night is not to be lost for the others
        message = legible(" ".join(str(error).split()) or type(error).__name__)
        print(f"geograd: error: {legible(one.scan[0])}: {message}", file=sys.stderr)
        return {"status": "failed", "messages": "'" * message.startswith(_FORMULA) + message}


def _is_of(document: Path, one: argparse.Namespace) -> bool:
    return bool((read_document(document).get("scan") or {}).get("path") == absolute(one.scan[0]))


def _warn_of_other_flags(path: Path, one: argparse.Namespace) -> None:
    document = read_document(path)
    turned = document.get("reversed") or ()  # which a run may add by itself
    for key, part in asked_for(one, flags.overrides(one)).items():
        saved = document.get(key) or {}
        if differing := [name for name, value in part.items() if saved.get(name) != value and name not in turned]:
            flag = "from" if differing[0] == "earlier" else differing[0].replace("_", "-")
            warn(f"{one.out} was made with another --{flag}; pass --overwrite to do it again")


def _row(record: ScanRecord) -> Row:
    is_checked = record.method != CARRIED_OVER
    return {
        "status": ("reliable" if is_checked else "unchecked") if record.reliable else "unreliable",
        "axis_column": f"{record.axis.column:.3f}",
        "axis_degrees": f"{record.axis.degrees:.4f}",
        "remaining_error": "" if record.remaining_error is None else f"{record.remaining_error:.3f}",
        "method": record.method or "",
        "messages": " ".join(warning.labelled() for warning in record.warnings),
    }


def _as_text(path: str) -> str:
    """The same path, in a form that no spreadsheet takes for a formula, a number or a date."""
    return legible(os.path.join(os.curdir, path))


def _earlier_rows(table: Path, overwrite: bool) -> dict[str, Row]:
    """Of our own table, which is brought up to date. Any other file there is the user's."""
    text = table.read_text("utf-8-sig", "replace") if table.is_file() else ""
    is_ours = text.startswith(",".join(_COLUMNS) + "\n")
    claim([table], overwrite or is_ours)
    return {row["folder"]: row for row in csv.DictReader(io.StringIO(text))} if is_ours else {}


def _write(table: Path, rows: dict[str, Row]) -> None:
    # Excel reads UTF-8 only after a byte-order mark.
    with replacing(table) as temporary, temporary.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, _COLUMNS, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows.values())
