"""A model that is written as a call would be in Python, but is never run.

Its name is looked up, and its arguments must be literals.
"""

from __future__ import annotations

import ast
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import ssepld
from ssepld import checks
from ssepld.errors import InputError, SsepldError

#: The public models that literals can describe.
BUILT_IN = (
    *("SSEP", "ASEP", "OpenASEP", "East", "FA", "Reactions", "MarkovChain", "DiscreteChain"),
    *("MarkovChain.from_edges", "DiscreteChain.from_edges"),
)
EXAMPLE = "\"East(100, c=0.5, boundary='open')\""
#: What a word processor or a PDF makes of minus signs and quotes.
TYPESET = str.maketrans("−–‘’“”", "--''\"\"")
#: A message quotes no more of what was typed than this, since a matrix may fill the screen.
_QUOTED_CHARACTERS = 60


def quoted(text: str) -> str:
    return repr(text if len(text) <= _QUOTED_CHARACTERS else f"{text[:_QUOTED_CHARACTERS]}…")


def read_call(text: str) -> tuple[str, list[Any], dict[str, Any]]:
    """Give the name in a call, and its arguments by position and by name."""
    text = text.translate(TYPESET).strip()
    call = _parse(text)
    values = [_literal(text, node) for node in call.args]
    named: dict[str, Any] = {}
    for keyword in call.keywords:
        if keyword.arg is None:
            raise InputError("** is not understood. Write each parameter as name=value.")
        if keyword.arg in named:
            raise InputError(f"{keyword.arg} is given twice. Give it once.")
        named[keyword.arg] = _literal(text, keyword.value)
    return ast.unparse(call.func), values, named


def built_in(text: str) -> Any:
    """Build a built-in model from the text of a call."""
    typed, values, named = read_call(text)
    name = _known(typed.removeprefix("ssepld."))
    build: Any = functools.reduce(getattr, name.split("."), ssepld)
    check_signature(name, build, values, named)
    try:
        return build(*values, **named)
    except SsepldError:
        raise
    except (TypeError, ValueError) as error:
        usage = _usage(name, build)
        raise InputError(f"a value is of the wrong kind ({error}). {usage}") from error


def _parse(text: str) -> ast.Call:
    advice = f"Write a model and its parameters, all in quotes, as in --model {EXAMPLE}."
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
    owner = call.func
    while isinstance(owner, ast.Attribute):
        owner = owner.value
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
    if name not in BUILT_IN:
        raise InputError(
            f"{quoted(name)} is not a built-in model.{_suggestion(name, list(BUILT_IN))} "
            f"Choose from {', '.join(BUILT_IN)}, or give a file, or models.py:name."
        )
    return name


def _literal(text: str, node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, OverflowError, RecursionError):
        typed = quoted(ast.get_source_segment(text, node) or "")
    if isinstance(node, ast.Name):
        raise InputError(
            f"the word {node.id} is not a value. If it is text, write {typed}, and put the whole "
            f"model in double quotes, as in --model {EXAMPLE}."
        )
    raise InputError(
        f"{typed} is not a plain value, and nothing is computed here. Write out a number, a text "
        "in quotes or a list: 0.25, and not 1/4."
    )


def _usage(name: str, build: Callable[..., Any]) -> str:
    listed = inspect.signature(build).parameters.values()
    bare = (str(parameter.replace(annotation=parameter.empty)) for parameter in listed)
    return f"The parameters are {name}({', '.join(bare)})."


def check_signature(
    name: str, build: Callable[..., Any], values: list[Any], named: dict[str, Any]
) -> None:
    signature = inspect.signature(build)
    takes_any = any(each.kind == each.VAR_KEYWORD for each in signature.parameters.values())
    for key in () if takes_any else named:
        if key not in signature.parameters:
            hint = _suggestion(key, list(signature.parameters))
            raise InputError(f"{name} has no parameter {key!r}.{hint} {_usage(name, build)}")
    try:
        signature.bind(*values, **named)
    except TypeError as error:
        raise InputError(f"{error}. {_usage(name, build)}") from None
