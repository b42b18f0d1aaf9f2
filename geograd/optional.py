"""Importing packages that only some features need."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def require(module: str, purpose: str, package: str | None = None) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        name = package or module
        raise ImportError(f"{purpose} needs the package {name} ({error}): pip install {name}") from error
