"""The `geograd` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import geograd
from geograd.cli import launcher
from geograd.cli.streams import forgiving_streams
from geograd.files.inputs import recording_inputs
from geograd.interrupts import hold, stopping_on_signals

# Each is a module with `add_arguments` and `run`. Only the one that is asked for is imported.
_COMMANDS = {
    "calibrate": "Calibrate a scan or several, and write each one's geometry and a report.",
    "reconstruct": "Reconstruct a scan by FDK or least squares, with a saved calibration or the geometry's flags.",
    "align": "Write a scan's line integrals as an ideal scanner would have taken them, for other programs.",
    "export": "Convert a saved calibration for IMOD, RTK or ASTRA, or into projection matrices.",
    "demo": "Simulate a misaligned scan, calibrate it, and save a picture.",
    "check": "Check this machine: run every kernel and a small calibration on the GPU against the CPU.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"geograd: error: {message} (see '{self.prog} --help')\n")


def main(arguments: Sequence[str] | None = None) -> int:
    with forgiving_streams(), stopping_on_signals(), recording_inputs(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"geograd: warning: {message}", file=sys.stderr)
        try:
            options = _parse(sys.argv[1:] if arguments is None else arguments)
            return options.run(options) or 0
        except KeyboardInterrupt:
            status, text = 130, "interrupted"
        except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
            status, text = 1, f"error: {' '.join(str(error).split()) or type(error).__name__}"
        hold()
        if launcher.rank() == 0:  # every rank has the error, and one line is enough
            print(f"geograd: {text}", file=sys.stderr)
        return status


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
    if arguments[:1] and arguments[0] in _COMMANDS:  # whose names may stand between its flags
        return commands.choices[arguments[0]].parse_intermixed_args(
            arguments[1:], argparse.Namespace(arguments=arguments)
        )
    return parser.parse_args(arguments)
