"""The ``ssepld`` command. Each subcommand is a module with a ``register`` function."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ssepld._version import __version__
from ssepld.cli import doctor, estimate, exact, lab, run, scan, tail
from ssepld.errors import SsepldError
from ssepld.results.text import SPELT


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one subcommand, and give its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELT)  # a console without Greek must not lose a result
    parser = argparse.ArgumentParser(
        prog="ssepld", description="Dynamical large deviations of jump processes, by cloning."
    )
    parser.add_argument("--version", action="version", version=f"ssepld {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    for module in (run, estimate, tail, exact, scan, lab, doctor):
        module.register(commands)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(options.action(options))
    except SsepldError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
