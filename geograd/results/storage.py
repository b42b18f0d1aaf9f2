"""calibration.json. docs/files.md describes the format."""

from __future__ import annotations

import json
import os
import re
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from geograd.arrays import positive_count, positive_number
from geograd.atomic import replacing
from geograd.geometry import Grid, Views
from geograd.lazy import Deferred
from geograd.results.estimates import OwnEstimate
from geograd.results.findings import Residuals
from geograd.results.notices import Notice
from geograd.results.record import ScanRecord
from geograd.results.verdict import Verdict

_FORMAT = "geograd calibration"
_VERSION = 1  # entries that earlier readers can ignore, and that later ones can do without, need no new version


def write_record(record: ScanRecord, path: str | os.PathLike[str], **more: Any) -> None:
    text = record_text(record, **more)
    with replacing(Path(path)) as temporary:
        temporary.write_text(text, "utf-8")


def record_text(record: ScanRecord, **more: Any) -> str:
    """`more` adds top-level entries, which `read_document` gives back."""
    views = record.views
    grid = record.grid
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "geograd": metadata.version("geograd"),
        "parameters": _parameter_entries(record, record.units),
        "axis": asdict(record.axis),
        "reliable": record.reliable,
        "warnings": list(record.warnings),
        "warning_codes": [warning.code for warning in record.warnings],
        "remaining_error": _listed(record.remaining_error),
        "method": record.method,
        "confirmed_by": list(record.confirmed_by),
        "stop_reason": record.stop_reason,
        "verdict": record.verdict and asdict(record.verdict),
        "unchanged": list(record.unchanged),
        "left_out": list(record.left_out),
        "scans": _listed(record.scans),
        "device": record.device,
        "name": record.name,
        "metres": record.metres,
        "residual_before": record.residual_before,
        "residual_after": record.residual_after,
        "beam": "cone" if views.cone else "parallel",
        "detector": {"rows": views.rows, "columns": views.cols, "radius": _listed(views.radius)},
        "grid": {"shape": grid.shape, "spacing": grid.spacing, "centre": grid.centre},
        **more,
        "estimates": {name: _estimate_entries(each, record.units) for name, each in record.estimates.items()},
        "vectors": _listed(views.vectors.reshape(-1, 12)),
        "nominal_vectors": _listed(record.nominal.vectors.reshape(-1, 12)),
        "loss_history": _listed(record.loss_history),
    }
    entries = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(entries) + "\n}\n"


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a geograd calibration, or is cut off: {error}") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a geograd calibration")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}")
    if version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this geograd reads up to {_VERSION}; upgrade geograd"
        )
    return document


def read_record(path: str | os.PathLike[str]) -> ScanRecord:
    document = read_document(path)
    try:
        parameters = document["parameters"]
        before, after = (float(document[key]) for key in ("residual_before", "residual_after"))
        record = ScanRecord(
            *_values_and_errors(parameters),
            units={name: str(entry["unit"]) for name, entry in parameters.items()},
            _residuals=Deferred.of(Residuals(before, after, np.array(document["loss_history"], float))),
            remaining_error=None if (error := document.get("remaining_error")) is None else float(error),
            method=None if document.get("method") is None else str(document["method"]),
            confirmed_by=tuple(map(str, document.get("confirmed_by", ()))),
            estimates={name: _own_estimate(entries) for name, entries in document.get("estimates", {}).items()},
            stop_reason=None if document.get("stop_reason") is None else str(document["stop_reason"]),
            warnings=_notices(document),
            _verdict=_verdict(document.get("verdict")),
            unchanged=tuple(map(str, document.get("unchanged", ()))),
            views=_views(document, "vectors"),
            nominal=_views(document, "nominal_vectors"),
            grid=Grid(*(document["grid"][key] for key in ("shape", "spacing", "centre"))),
            device=None if document.get("device") is None else str(document["device"]),
            imaging=None,
            left_out=_left_out(document),
            scans=_scans(document),
            name=str(document.get("name", "")),
            metres=None if document.get("metres") is None else positive_number("metres", document["metres"]),
        )
        if len(record.views) != len(record.nominal):
            raise ValueError("vectors and nominal_vectors differ in length")
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return record


def _parameter_entries(found: ScanRecord | OwnEstimate, units: dict[str, str]) -> dict[str, Any]:
    return {
        name: {"unit": unit, "value": _listed(found.values[name]), "error": _listed(found.errors[name])}
        for name, unit in units.items()
    }


def _values_and_errors(parameters: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    values, errors = ({name: _numbers(entry[key]) for name, entry in parameters.items()} for key in ("value", "error"))
    return values, errors


def _estimate_entries(estimate: OwnEstimate, units: dict[str, str]) -> dict[str, Any]:
    return {
        "image_error": _listed(estimate.image_error),
        "distance": _listed(estimate.distance),
        "assumption_holds": estimate.assumption_holds,
        "parameters": _parameter_entries(estimate, units),
    }


def _own_estimate(entries: dict[str, Any]) -> OwnEstimate:
    sizes = _numbers(entries["image_error"]), _numbers(entries["distance"])
    return OwnEstimate(*_values_and_errors(entries["parameters"]), *sizes, bool(entries["assumption_holds"]))


def _notices(document: dict[str, Any]) -> tuple[Notice, ...]:
    texts = list(map(str, document["warnings"]))
    if "warning_codes" not in document:
        return tuple(map(Notice.without_code, texts))
    if len(document["warning_codes"]) != len(texts):
        raise ValueError("warnings and warning_codes differ in length")
    return tuple(map(Notice, map(str, document["warning_codes"]), texts))


def _left_out(document: dict[str, Any]) -> tuple[int, ...]:
    """The first release listed them in a warning alone, up to the tenth."""
    texts = [notice for notice in _notices(document) if notice.code == "views-left-out"]
    views = document.get("left_out", [int(view) for text in texts for view in re.findall(r"[:,] (\d+)", text)])
    if not all(type(view) is int and 0 <= view < len(document["vectors"]) for view in views):
        raise ValueError("left_out must list numbers of views")
    return tuple(views)


def _scans(document: dict[str, Any]) -> np.ndarray | None:
    if (numbers := document.get("scans")) is None:
        return None
    if len(numbers) != len(document["vectors"]) or not all(type(each) is int and each >= 0 for each in numbers):
        raise ValueError("scans must have a number for each view")
    return np.array(numbers)


def _verdict(entries: dict[str, Any] | None) -> Deferred[Verdict] | None:
    return None if entries is None else Deferred.of(Verdict(**{name: float(each) for name, each in entries.items()}))


def _views(document: dict[str, Any], key: str) -> Views:
    vectors = np.array(document[key], float)
    detector = document["detector"]
    radius = None if detector["radius"] is None else np.array(detector["radius"], float)
    if vectors.shape[1:] != (12,) or (radius is not None and radius.shape != vectors.shape[:1]):
        raise ValueError(f"{key} must have 12 numbers, and a curved detector one radius, per view")
    if document["beam"] not in ("cone", "parallel"):
        raise ValueError(f"its beam is {document['beam']!r}")
    rows, cols = (positive_count(name, detector[name]) for name in ("rows", "columns"))
    return Views(vectors, rows, cols, document["beam"] == "cone", radius).checked(key)


def _listed(array: Any) -> Any:
    """JSON has no infinity, so the error of a value that was not determined is null."""
    return None if array is None else np.where(np.isfinite(array), array, np.array(None)).tolist()


def _numbers(listed: Any) -> Any:
    array = np.array(listed, float)
    array = np.where(np.isnan(array), np.inf, array)
    return array if array.ndim else float(array)
