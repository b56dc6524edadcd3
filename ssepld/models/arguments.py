"""Check the names and the labels that every user's model takes."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.counters import OWN
from ssepld.names import is_reserved


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument}={given!r} is not a dictionary. Give each entry a name.")
    for name in given:
        if not (isinstance(name, str) and name.isidentifier() and name[0] != "_"):
            raise InputError(
                f"{argument} has the name {name!r}, which a dataset cannot use. "
                "Start with a letter, and use letters, digits and underscores."
            )
    return dict(given)


def read_names(argument: str, given: Any, taken: frozenset[str]) -> dict[str, Any]:
    named = _by_name(argument, given)
    for name in named:
        if name in taken or is_reserved(name):
            raise InputError(
                f"{argument} has the name {name!r}, which is taken in datasets. Rename it."
            )
    return named


def read_counters(given: Any) -> dict[str, Any]:
    named = _by_name("counters", given)
    if OWN in named:
        raise InputError("counters has the name 'A', which is the model's own. Rename it.")
    for name, value in named.items():
        if value is None:
            raise InputError(f"counters[{name!r}] is None. Say what it counts, or leave it out.")
    return named


@contextlib.contextmanager
def for_counter(name: str) -> Iterator[None]:
    """Say which counter is at fault, in an error that was written for the model's own *A*."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In counters[{name!r}]: {error}") from None


def read_parameter(name: str, value: Any) -> int | float | str:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, numbers.Integral | np.bool_):
        return checks.integer(f"parameters[{name!r}]", int(value), -(2**63), 2**63 - 1)
    return checks.real(f"parameters[{name!r}]", value)
