"""Freeze a user's function, together with everything that it refers to.

In a notebook, a function reads globals that the next cell may change. A model must not change with
them, so it keeps a copy of the function with private copies of its constants and helpers. The
copy travels to other processes by value.
"""

from __future__ import annotations

import hashlib
import inspect
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from ssepld.errors import InputError
from ssepld.models.description import Identity
from ssepld.models.functions.identity import codes_within, identify, in_library

#: Ways to reach memory that Numba does not check.
_UNCHECKED = {"flat", "ctypes", "itemset", "as_strided", "carray", "farray"}


def _names(code: CodeType) -> Iterator[str]:
    """Give the globals and attributes that some code mentions, inner functions included."""
    return (name for each in codes_within(code) for name in each.co_names)


def _is_random(value: Any, names: list[str]) -> bool:
    owner = getattr(value, "__self__", value)
    return (
        value is random
        or value is np.random
        or (value is np and "random" in names)
        or isinstance(owner, random.Random | np.random.RandomState | np.random.Generator)
    )


def _rebuild(function: FunctionType, convert: Callable[[str, Any], Any]) -> FunctionType:
    """Copy a function, passing each name and value that it captures through ``convert``."""
    code, outer = function.__code__, function.__globals__
    scope = {name: convert(name, outer[name]) for name in sorted({*_names(code)} & {*outer})}
    cells = tuple(
        CellType(convert(name, cell.cell_contents))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    )
    defaults = tuple(convert("default", value) for value in function.__defaults__ or ())
    scope |= {"__name__": "__main__", "__builtins__": __builtins__}
    return FunctionType(code, scope, function.__name__, defaults or None, cells)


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


def _copy_constant(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, tuple):
        items = [_copy_constant(item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    return value


def _freeze(role: str, function: FunctionType, record: list[str], callers: tuple[Any, ...]) -> Any:
    """Copy a function, and add to ``record`` all that defines it."""
    if function in callers:
        raise InputError(
            f"{role} is recursive, through {function.__name__}(). Compiled code cannot survive a "
            "recursion that runs too deep, so write it as a loop."
        )
    names = sorted({*_names(function.__code__)})
    if unchecked := sorted(_UNCHECKED.intersection(names) - function.__globals__.keys()):
        raise InputError(
            f"{role} uses .{unchecked[0]}, through which a wrong index would crash Python. "
            "Index the array itself, or its .ravel()."
        )
    record.append(_describe(function.__code__))

    def convert(name: str, value: Any, modules: tuple[Any, ...] = ()) -> Any:
        record.append(name)
        if _is_random(value, names):
            raise InputError(
                f"{role} draws random numbers, so no run could be repeated or replayed. Make it "
                "deterministic: give each outcome a move of its own, with its own rate. For a "
                "random start, let initial return probabilities."
            )
        value = value.py_func if is_jitted(value) else value
        if isinstance(value, FunctionType) and not in_library(value.__module__):
            return _freeze(role, value, record, (*callers, function))
        if isinstance(value, ModuleType) and not in_library(value.__name__):
            copy = ModuleType(f"{value.__name__} (frozen)")
            for member in names:
                if member in vars(value) and value not in modules:
                    setattr(copy, member, convert(member, vars(value)[member], (*modules, value)))
            return copy
        record.append(_describe(value))
        return _copy_constant(value)

    return _rebuild(function, convert)


@dataclass(frozen=True)
class Source:
    """A frozen function."""

    function: FunctionType
    #: The hash by which datasets, and checkpoints of release 0.1, name it.
    fingerprint: str
    identity: Identity

    @property
    def constant_types(self) -> str:
        """What `identity` leaves out, although compiled code depends on it."""
        return self.fingerprint

    def map_functions(self, wrap: Callable[[FunctionType], Any]) -> Any:
        """Apply ``wrap`` to each helper of the function, and give the function that calls those."""

        def convert(name: str, value: Any) -> Any:
            if isinstance(value, FunctionType) and not in_library(value.__module__):
                return wrap(_rebuild(value, convert))
            if isinstance(value, ModuleType) and not in_library(value.__name__):
                copy = ModuleType(value.__name__)
                vars(copy).update({key: convert(key, item) for key, item in vars(value).items()})
                return copy
            return value

        return _rebuild(self.function, convert)


def freeze(role: str, function: Any, arguments: tuple[str, ...]) -> Source:
    """Check that ``function`` takes these arguments, and freeze it."""
    function = function.py_func if is_jitted(function) else function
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
    record: list[str] = []
    try:
        frozen = _freeze(role, function, record, ())
    except InputError:
        raise
    except ValueError:  # from an empty cell
        raise InputError(
            f"{role} uses a variable that has no value yet. Set it before making the model."
        ) from None
    return Source(
        frozen, hashlib.sha256(repr(record).encode()).hexdigest()[:16], identify(function)
    )


def recompiled(function: Any, callers: tuple[Any, ...] = ()) -> Any:
    """Give a function whose Numba parts are compiled anew, or itself if it has none.

    Numba keeps the constants that it saw at the first call, whatever they have become since.
    """
    plain = function.py_func if is_jitted(function) else function
    if not isinstance(plain, FunctionType) or in_library(plain.__module__) or plain in callers:
        return function
    renewed = []

    def convert(name: str, value: Any) -> Any:
        new = recompiled(value, (*callers, plain))
        renewed.append(new is not value)
        return new

    try:
        copy = _rebuild(plain, convert)
    except ValueError:  # from an empty cell
        return function
    copy.__kwdefaults__ = plain.__kwdefaults__
    if is_jitted(function):
        return numba.jit(**function.targetoptions)(copy)
    return copy if any(renewed) else function
