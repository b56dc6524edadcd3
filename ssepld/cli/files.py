"""The options for a model in a file: what *A* counts, and what the file leaves open."""

from __future__ import annotations

import argparse
import ast
import re
import warnings
from typing import Any

from ssepld.cli.calls import TYPESET, quoted
from ssepld.errors import InputError

_BY_NAME = {
    "jumps": "what jumps add to A: 1, or R1=1 'R2=(1,-1)' 'a->b=1', or a column, or a file",
    "state": "the rate at which states or molecules add to A: P=0.1 M=1, or a .srew file",
    "initial": "where to start: a state, or probabilities or counts as a=0.5 b=0.5",
}
_CHOSEN = {
    "layout": "matrix, transposed or edges",
    "values": "rates or probabilities",
    "decimal": "the decimal mark, . or ,",
    "separator": "what stands between cells, such as ';' or tab or space",
}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
#: An argument of `read_model` where a message advises it.
_ADVICE = re.compile(rf"(?<= )({'|'.join([*_BY_NAME, *_CHOSEN])})=")


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a model in a file, as for ssepld.read_model")
    for name, summary in _BY_NAME.items():
        group.add_argument(f"--{name}", nargs="+", action="extend", metavar="TERM", help=summary)
    for name, summary in _CHOSEN.items():
        group.add_argument(f"--{name}", help=summary)


def refuse_options(options: argparse.Namespace) -> None:
    for name in (*_BY_NAME, *_CHOSEN):
        if getattr(options, name) is not None:
            raise InputError(
                f"--{name} goes with a model in a data file. Any other model takes all its "
                "parameters where it is written."
            )


def _value(flag: str, text: str) -> Any:
    """Give a literal or, if the text is none, the text."""
    typed = text.translate(TYPESET).strip()
    if re.fullmatch(r"[-+\d.]+,[-+\d.]+", typed):
        raise InputError(
            f"--{flag} has {quoted(text)}, which is ambiguous. Write a decimal with a point, and a "
            "pair in brackets, as in '(1,-1)'."
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # Python's, about text that is no code
            return ast.literal_eval(typed)
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        return text


def _terms(flag: str, terms: list[str]) -> Any:
    """Give one value, a list of them, or a dictionary from terms such as name=value."""
    named = ["=" in term and not term.lstrip().startswith("{") for term in terms]
    if not any(named):
        if flag == "initial" and len(terms) == 1 and not terms[0].lstrip().startswith(("[", "{")):
            return terms[0]  # a label, even if it looks like a number
        values = [_value(flag, term) for term in terms]
        return values if len(values) > 1 else values[0]
    found: dict[Any, Any] = {}
    for term in terms:
        name, sign, value = term.rpartition("=")
        key = tuple(map(str.strip, name.split("->"))) if "->" in name else name.strip()
        if not sign or key in found:
            raise InputError(f"--{flag} has {quoted(term)}. Give each name once, as name=value.")
        found[key] = _value(flag, value)
    return found


def read(path: str, options: argparse.Namespace) -> Any:
    from ssepld.readers import read_model

    given = {name: _terms(name, terms) for name in _BY_NAME if (terms := getattr(options, name))}
    given |= {name: getattr(options, name) for name in _CHOSEN}
    given["separator"] = _SEPARATORS.get(options.separator, options.separator)
    try:
        return read_model(path, **given)
    except InputError as error:
        raise InputError(_ADVICE.sub(r"--\1=", str(error))) from error
