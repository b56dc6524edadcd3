"""Check the names and the labels that every user's model takes."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.names import is_reserved


def read_names(argument: str, given: Any, taken: frozenset[str]) -> dict[str, Any]:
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
        if name in taken or is_reserved(name):
            raise InputError(
                f"{argument} has the name {name!r}, which is taken in datasets. Rename it."
            )
    return dict(given)


def read_parameter(name: str, value: Any) -> int | float | str:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, numbers.Integral | np.bool_):
        return checks.integer(f"parameters[{name!r}]", int(value), -(2**63), 2**63 - 1)
    return checks.real(f"parameters[{name!r}]", value)
