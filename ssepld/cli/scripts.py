"""A model by its name in a Python file. That file is the user's program, so it is run."""

from __future__ import annotations

import contextlib
import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ssepld import checks
from ssepld.cli.calls import check_signature, read_call
from ssepld.errors import FileError, InputError

#: No module has this name, so the file's functions travel to other ranks by value.
_RUN_NAME = "__ssepld_script__"


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """Keep the command's options from the file, and name the line at which it fails."""
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f"line {frame.lineno} of " for frame in frames if frame.filename == str(path)]
        raise InputError(
            f"{''.join(lines[-1:])}{path.name} raised {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.argv = arguments


def named_model(path: Path, text: str) -> Any:
    """Give the model of this name, or the one that a function of this name returns."""
    from ssepld.models.base import Model

    if not path.is_file():
        raise FileError(f"{path} does not exist. Give a Python file, as in models.py:gene.")
    name, values, named = read_call(text) if text.strip() else ("", [], {})
    with _running(path):
        defined = runpy.run_path(str(path), run_name=_RUN_NAME)
    if name not in defined:
        known = [
            key
            for key, value in defined.items()
            if isinstance(value, Model) or getattr(value, "__module__", "") == _RUN_NAME
        ]
        fault = f"{path.name} defines no {name!r}" if name else "it names no model"
        raise InputError(
            f"{fault}.{checks.suggestion(name, known)} After the colon, give a model or a function "
            f"that returns one. The file has {', '.join(known[:12]) or 'neither'}."
        )
    found = defined[name]
    if inspect.isroutine(found) or inspect.isclass(found) or hasattr(found, "func"):
        check_signature(name, found, values, named)
        with _running(path):
            found = found(*values, **named)
    elif values or named:
        raise InputError(f"{name} is no function, so it takes no parameters. Leave them out.")
    if not isinstance(found, Model):
        raise InputError(f"{name} gives {type(found).__name__}, which is no model. Name a model.")
    return found
