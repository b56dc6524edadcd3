"""The model that a command names: the SSEP by ``--L`` and ``--N``, or another by ``--model``.

``--model`` is written as the call would be in Python, but is never run. Its name is looked up among
the built-in models, and its arguments must be literals.
"""

from __future__ import annotations

import argparse
import ast
import inspect
import warnings
from typing import Any

import ssepld
from ssepld import checks
from ssepld.cli.reading import count
from ssepld.errors import InputError, SsepldError

#: The public models that literals can describe.
_BUILT_IN = ("SSEP", "ASEP", "OpenASEP", "East", "FA", "MarkovChain")
_EXAMPLE = "\"East(100, c=0.5, boundary='open')\""
#: What a word processor or a PDF makes of minus signs and quotes.
_TYPESET = str.maketrans("−–‘’“”", "--''\"\"")
#: A message quotes no more of what was typed than this, since a matrix may fill the screen.
_QUOTED_CHARACTERS = 60


def add_model_options(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--model", help=f"such as {_EXAMPLE}; one of {', '.join(_BUILT_IN)}")
    which.add_argument("--L", type=count, help="number of sites of the SSEP")
    parser.add_argument("--N", type=count, help="its number of particles (default: L // 2)")


def chosen_model(options: argparse.Namespace) -> Any:
    """Build the model that the options name."""
    if options.model is None:
        return ssepld.SSEP(options.L, options.N)
    if options.N is not None:
        raise InputError('--N goes with --L. Give it inside --model, as in "ASEP(20, N=5)".')
    try:
        return _built_in(options.model)
    except InputError as error:
        raise InputError(f"--model {_quoted(options.model)}: {error}") from error


def _quoted(text: str) -> str:
    return repr(text if len(text) <= _QUOTED_CHARACTERS else f"{text[:_QUOTED_CHARACTERS]}…")


def _built_in(text: str) -> Any:
    """Build a built-in model from the text of a call."""
    text = text.translate(_TYPESET).strip()
    call = _parse(text)
    name = _known(ast.unparse(call.func).removeprefix("ssepld."))
    values = [_literal(text, node) for node in call.args]
    named: dict[str, Any] = {}
    for keyword in call.keywords:
        if keyword.arg is None:
            raise InputError("** is not understood. Write each parameter as name=value.")
        if keyword.arg in named:
            raise InputError(f"{keyword.arg} is given twice. Give it once.")
        named[keyword.arg] = _literal(text, keyword.value)
    _check_signature(name, values, named)
    try:
        return getattr(ssepld, name)(*values, **named)
    except SsepldError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"a value is of the wrong kind ({error}). {_usage(name)}") from error


def _parse(text: str) -> ast.Call:
    advice = f"Write a model and its parameters, all in quotes, as in --model {_EXAMPLE}."
    try:
        with warnings.catch_warnings(action="ignore"):  # Python's, about text that is no code
            node = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        cause = error.msg.partition(". ")[0].partition(";")[0]
        place = f", at character {error.offset}" if error.offset else ""
        raise InputError(f"it cannot be read ({cause}{place}). {advice}") from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError(f"it cannot be read. {advice}") from None
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    owner = call.func.value if isinstance(call.func, ast.Attribute) else call.func
    if not isinstance(owner, ast.Name):
        raise InputError(f"it is not one model. {advice}")
    return call


def _suggestion(word: str, options: list[str]) -> str:
    """Suggest an option whatever the case of the letters, which matters in names such as L."""
    by_small = {option.lower(): option for option in options}
    hint = checks.suggestion(word, by_small)
    for small, option in by_small.items():
        hint = hint.replace(repr(small), repr(option))
    return hint


def _known(name: str) -> str:
    if name not in _BUILT_IN:
        raise InputError(
            f"{_quoted(name)} is not a built-in model.{_suggestion(name, list(_BUILT_IN))} "
            f"Choose from {', '.join(_BUILT_IN)}. Models with rules of your own need Python."
        )
    return name


def _literal(text: str, node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, OverflowError, RecursionError):
        typed = _quoted(ast.get_source_segment(text, node) or "")
    if isinstance(node, ast.Name):
        raise InputError(
            f"the word {node.id} is not a value. If it is text, write {typed}, and put the whole "
            f"model in double quotes, as in --model {_EXAMPLE}."
        )
    raise InputError(
        f"{typed} is not a plain value, and nothing is computed here. Write out a number, a text "
        "in quotes or a list: 0.25, and not 1/4."
    )


def _usage(name: str) -> str:
    listed = inspect.signature(getattr(ssepld, name)).parameters.values()
    bare = (str(parameter.replace(annotation=parameter.empty)) for parameter in listed)
    return f"The parameters are {name}({', '.join(bare)})."


def _check_signature(name: str, values: list[Any], named: dict[str, Any]) -> None:
    signature = inspect.signature(getattr(ssepld, name))
    for key in named:
        if key not in signature.parameters:
            hint = _suggestion(key, list(signature.parameters))
            raise InputError(f"{name} has no parameter {key!r}.{hint} {_usage(name)}")
    try:
        signature.bind(*values, **named)
    except TypeError as error:
        raise InputError(f"{error}. {_usage(name)}") from None
