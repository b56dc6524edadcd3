"""The model that a command names: the SSEP by ``--L`` and ``--N``, or another by ``--model``.

That is a built-in model with its parameters, a file that holds a model, or a name in a Python file.
"""

from __future__ import annotations

import argparse
import re
import sys
from pathlib import Path
from typing import Any

import ssepld
from ssepld.cli import calls, files, scripts
from ssepld.cli.reading import count
from ssepld.errors import InputError

_IN_SCRIPT = re.compile(r"(.+?\.py)(?:::?(.*))?", re.DOTALL)
#: A name with an extension, or with a folder, is meant as a file even if there is none.
_FILE_NAME = re.compile(r"[^(]*[/\\][^(]*|(?!ssepld\.)[^(]*\.[a-zA-Z]{2,4}|.*\)\.(csv|tsv|xml)")


def add_model_options(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument(
        "--model",
        help=f"a file (SBML, CSV, TSV, .mtx or .tra); models.py:name; or one of "
        f"{', '.join(calls.BUILT_IN)}, as in {calls.EXAMPLE}",
    )
    which.add_argument("--L", type=count, help="number of sites of the SSEP")
    parser.add_argument("--N", type=count, help="its number of particles (default: L // 2)")
    files.add_options(parser)


def _script(text: str | None) -> tuple[Path, str] | None:
    found = _IN_SCRIPT.fullmatch(text or "")
    return (Path(found[1]).expanduser(), found[2] or "") if found else None


def find_neighbours(options: argparse.Namespace) -> None:
    """Let a Python file import the modules beside it. Every rank may need those."""
    if (script := _script(options.model)) and str(script[0].resolve().parent) not in sys.path:
        sys.path.append(str(script[0].resolve().parent))


def _is_file(text: str) -> bool:
    try:
        return Path(text).expanduser().is_file() or bool(_FILE_NAME.fullmatch(text))
    except (OSError, RuntimeError):  # as for a long matrix
        return False


def chosen_model(options: argparse.Namespace) -> Any:
    """Build the model that the options name."""
    text, script = options.model, _script(options.model)
    if text is not None and options.N is not None:
        raise InputError('--N goes with --L. Give it inside --model, as in "ASEP(20, N=5)".')
    if text is not None and not script and _is_file(text):
        return files.read(text, options)
    files.refuse_options(options)
    if text is None:
        return ssepld.SSEP(options.L, options.N)
    try:
        return scripts.named_model(*script) if script else calls.built_in(text)
    except InputError as error:
        raise InputError(f"--model {calls.quoted(text)}: {error}") from error
