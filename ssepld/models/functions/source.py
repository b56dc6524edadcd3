"""Freeze a user's function, together with everything that it refers to.

In a notebook, a function reads globals that the next cell may change. A model must not change with
them, so it keeps a copy of the function with private copies of its constants and helpers. The
copy travels to other processes by value.
"""

from __future__ import annotations

import dis
import inspect
import itertools
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ssepld.errors import InputError
from ssepld.models.description import Identity
from ssepld.models.functions import decorated, older
from ssepld.models.functions.identity import codes_within, identify, in_library

#: Ways to reach memory that Numba does not check.
_UNCHECKED = {"flat", "ctypes", "itemset", "as_strided", "carray", "farray"}


def names_in(code: CodeType) -> Iterator[str]:
    """Give the globals and attributes that some code mentions, inner functions included."""
    return (name for each in codes_within(code) for name in each.co_names)


def inverts(code: CodeType) -> bool:
    """Say whether some code has a ``~``, which means "not" only for NumPy's truth values."""
    steps = (step for each in codes_within(code) for step in dis.get_instructions(each))
    return any(step.opname == "UNARY_INVERT" for step in steps)


def _reads_random(code: CodeType, name: str) -> bool:
    """Tell ``np.random`` from the ``rng.random`` of an argument."""
    steps = (step for each in codes_within(code) for step in dis.get_instructions(each))
    words = (step.argval for step in steps if step.opname != "EXTENDED_ARG")
    return (name, "random") in itertools.pairwise(words)


def _is_random(value: Any, name: str, code: CodeType) -> bool:
    owner = getattr(value, "__self__", value)
    return (
        value is random
        or value is np.random
        or (value is np and _reads_random(code, name))
        or isinstance(owner, random.Random | np.random.RandomState | np.random.Generator)
    )


def rebuild(function: FunctionType, convert: Callable[[str, Any], Any]) -> FunctionType:
    """Copy a function, passing each name and value that it captures through ``convert``."""
    code, outer = function.__code__, function.__globals__
    steps = (step for each in codes_within(code) for step in dis.get_instructions(each))
    loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    scope = {name: convert(name, outer[name]) for name in sorted(loaded & {*outer})}
    cells = tuple(
        CellType(convert(name, cell.cell_contents))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    )
    defaults = tuple(convert("default", value) for value in function.__defaults__ or ())
    scope |= {"__name__": "__main__", "__builtins__": __builtins__}
    return FunctionType(code, scope, function.__name__, defaults or None, cells)


def is_users(value: Any) -> bool:
    """Say whether a value is a function that is copied and compiled with its caller."""
    is_function = isinstance(value, FunctionType) and value not in decorated.BUILT_IN
    return is_function and not in_library(value.__module__)


def _types(value: Any) -> Any:
    return list(map(_types, value)) if isinstance(value, tuple) else type(value).__name__


def _copy_constant(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, tuple):
        items = [_copy_constant(item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    return value


def _freeze(role: str, function: FunctionType, record: list[str], callers: tuple[Any, ...]) -> Any:
    """Copy a function, and add to ``record`` the types of all that it refers to."""
    if function in callers:
        raise InputError(
            f"{role} is recursive, through {function.__name__}(). Compiled code cannot survive a "
            "recursion that runs too deep, so write it as a loop."
        )
    names = sorted({*names_in(function.__code__)})
    if unchecked := sorted(_UNCHECKED.intersection(names) - function.__globals__.keys()):
        raise InputError(
            f"{role} uses .{unchecked[0]}, through which a wrong index would crash Python. "
            "Index the array itself, or its .ravel()."
        )

    def convert(name: str, value: Any, modules: tuple[Any, ...] = ()) -> Any:
        record.append(f"{_types(value)}{decorated.declared_types(value)}")
        if _is_random(value, name, function.__code__):
            raise InputError(
                f"{role} draws random numbers, so no run could be repeated or replayed. Make it "
                "deterministic: give each outcome a move of its own, with its own rate. For a "
                "random start, let initial return probabilities."
            )
        if is_users(plain := decorated.python_of(value)):
            return decorated.restore(value, _freeze(role, plain, record, (*callers, function)))
        if isinstance(value, ModuleType) and not in_library(value.__name__):
            copy = ModuleType(f"{value.__name__} (frozen)")
            for member in names:
                if member in vars(value) and value not in modules:
                    setattr(copy, member, convert(member, vars(value)[member], (*modules, value)))
            return copy
        return _copy_constant(value)

    return rebuild(function, convert)


@dataclass(frozen=True)
class Source:
    """A frozen function."""

    function: FunctionType
    identity: Identity
    #: What `identity` leaves out, although compiled code depends on it.
    constant_types: str
    #: From `older.hash_of_code`.
    older_hash: str

    def map_functions(self, wrap: Callable[[FunctionType], Any]) -> Any:
        """Apply ``wrap`` to each helper of the function, and give the function that calls those."""

        def convert(name: str, value: Any) -> Any:
            if is_users(value):
                return wrap(rebuild(value, convert))
            if isinstance(value, ModuleType) and not in_library(value.__name__):
                copy = ModuleType(value.__name__)
                vars(copy).update({key: convert(key, item) for key, item in vars(value).items()})
                return copy
            return value

        return rebuild(self.function, convert)


def freeze(role: str, function: Any, arguments: tuple[str, ...]) -> Source:
    """Check that ``function`` takes these arguments, and freeze it."""
    given, function = function, decorated.python_of(function)
    usage = f"Write it as `def {role}({', '.join(arguments)}):`."
    if not isinstance(function, FunctionType):
        raise InputError(f"{role}={function!r} is not a plain Python function. {usage}")
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(f"{role} takes the arguments {signature}. {usage}") from None
    if function.__code__.co_kwonlyargcount:
        raise InputError(f"{role} has keyword-only arguments, which Numba cannot take. {usage}")
    record = [str(decorated.declared_types(given))]
    try:
        frozen = decorated.restore(given, _freeze(role, function, record, ()))
    except InputError:
        raise
    except ValueError:  # from an empty cell
        raise InputError(
            f"{role} uses a variable that has no value yet. Set it before making the model."
        ) from None
    return Source(frozen, identify(function), " ".join(record), older.hash_of_code(function))
