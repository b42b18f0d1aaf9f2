"""The `geograd` command."""

from __future__ import annotations

import argparse
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

import geograd
from geograd.cli import launcher

# Each is a module with `add_arguments` and `run`. Only the one that is asked for is imported.
_COMMANDS = {
    "calibrate": "Calibrate a scan, and write its geometry and a report.",
    "reconstruct": "Reconstruct a scan by FDK or least squares, with a saved calibration.",
    "export": "Convert a saved calibration for IMOD, RTK or ASTRA, or into projection matrices.",
    "demo": "Simulate a misaligned scan, calibrate it, and save a picture.",
    "check": "Check this machine: run every kernel and a small calibration on the GPU against the CPU.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"geograd: error: {message} (see '{self.prog} --help')\n")


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = _parse(sys.argv[1:] if arguments is None else arguments)
        if hasattr(sys.stdout, "reconfigure"):  # ± and ° are not worth failing for
            sys.stdout.reconfigure(errors="replace", line_buffering=True)
        with warnings.catch_warnings(), _interrupted_by_sigterm():
            warnings.showwarning = lambda message, *_: print(f"geograd: warning: {message}", file=sys.stderr)
            return options.run(options) or 0
    except KeyboardInterrupt:
        print("geograd: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if launcher.rank() == 0:  # every rank has the error, and one line is enough
            print(f"geograd: error: {' '.join(str(error).split()) or type(error).__name__}", file=sys.stderr)
        return 1


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """A batch system's request to stop then clears up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="geograd", description="Find a CT scan's true geometry from its own projections.")
    parser.add_argument("--version", action="version", version=f"geograd {geograd.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, text in _COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if name in arguments[:1]:
            module = import_module(f"geograd.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(arguments)
