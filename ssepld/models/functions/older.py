"""The hashes by which releases 0.1 and 0.2 knew a user's function. `identity` has replaced them.

They are weaker: one follows bytecode, which changes with Python's minor version, and the other only
the values on a few states. They decide nothing unless an old file holds nothing better, as a
checkpoint of 0.1 does. A lattice's definition and a guide's label still carry them, so that new
results join stored ones. Never change what they give.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from ssepld.models.functions.identity import codes_within, in_library


def _describe(value: Any) -> str:
    """Give text that identifies a constant in every process: no addresses, paths or lines."""
    if isinstance(value, CodeType):
        parts = (value.co_code, value.co_exceptiontable, value.co_names, value.co_argcount)
        return f"{parts}{_describe(value.co_consts)}"
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return f"{getattr(value, '_fields', '')}({','.join(map(_describe, value))})"
    if isinstance(value, frozenset):
        return str(sorted(map(_describe, value)))
    if isinstance(value, np.generic):
        return f"{value.dtype}({value.item()!r})"
    if isinstance(value, type) and hasattr(value, "__members__"):
        return repr(dict(value.__members__))
    if hasattr(value, "__name__"):
        return f"{getattr(value, '__module__', '')}.{value.__name__}"
    return repr(value)


def _record(function: FunctionType) -> Iterator[str]:
    code, outer = function.__code__, function.__globals__
    names = sorted({name for each in codes_within(code) for name in each.co_names})

    def entry(name: str, value: Any, modules: tuple[Any, ...] = ()) -> Iterator[str]:
        yield name
        value = value.py_func if is_jitted(value) else value
        if isinstance(value, FunctionType) and not in_library(value.__module__):
            yield from _record(value)
        elif isinstance(value, ModuleType) and not in_library(value.__name__):
            for member in names:
                if member in vars(value) and value not in modules:
                    yield from entry(member, vars(value)[member], (*modules, value))
        else:
            yield _describe(value)

    yield _describe(code)
    captured = [(name, outer[name]) for name in names if name in outer]
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    captured += zip(code.co_freevars, cells, strict=True)
    for name, value in captured + [("default", each) for each in function.__defaults__ or ()]:
        yield from entry(name, value)


def hash_of_code(function: FunctionType) -> str:
    """Hash the bytecode and the constants of a lattice's function, which is not recursive."""
    return hashlib.sha256(repr(list(_record(function))).encode()).hexdigest()[:16]


def without_hashes(definition: str) -> str:
    """Take each `hash_of_code` out of a model's definition."""
    return re.sub(r'(?<!"neighbours": )"[0-9a-f]{16}"', '""', definition)


def hash_of_values(measure: Callable[..., Any], probes: Any) -> str:
    """Hash the values of a guide or an observable on the rows of `on_rows.probe_states`."""
    values = np.asarray(getattr(measure, "on_plain_arrays", measure)(probes), np.float32)
    return hashlib.blake2b(values.tobytes(), digest_size=6).hexdigest()


def without_hash(label: str | None) -> str | None:
    """Take the `hash_of_values` out of a guide's label."""
    return label and re.sub(r" \([0-9a-f]{12}\)$", "", label)
