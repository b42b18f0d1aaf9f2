"""The `geograd` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from geograd import __version__
from geograd.cli import calibrate, check, demo, launcher, reconstruct


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"geograd: error: {message} (see '{self.prog} --help')\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="geograd", description="Find a CT scan's true geometry from its own projections.")
    parser.add_argument("--version", action="version", version=f"geograd {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (calibrate, reconstruct, demo, check):
        name = module.__name__.rpartition(".")[2]
        text = module.__doc__
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # ± and ° are not worth failing for
        sys.stdout.reconfigure(errors="replace", line_buffering=True)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"geograd: warning: {message}", file=sys.stderr)
            return options.run(options) or 0
    except KeyboardInterrupt:
        print("geograd: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if launcher.rank() == 0:  # every rank has the error, and one line is enough
            print(f"geograd: error: {' '.join(str(error).split()) or type(error).__name__}", file=sys.stderr)
        return 1
