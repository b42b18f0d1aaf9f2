"""One module per toolbox, each the only place that knows its conventions."""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """Each is imported when it is first used, since PyTorch is slow to load and may be missing."""
    if name not in ("astra", "tigre", "torch"):
        raise AttributeError(f"module 'geograd.adapters' has no attribute {name!r}")
    return import_module(f"geograd.adapters.{name}")
