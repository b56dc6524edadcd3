"""Turn what users type into plain Python values, or say at once what is wrong with it."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ssepld.errors import InputError, SsepldWarning

P = ParamSpec("P")
T = TypeVar("T")
_PACKAGE = __file__.removesuffix("checks.py")


def _unwrap(value: Any) -> Any:
    """Give the Python scalar inside a NumPy scalar or a zero-dimensional array."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def real(name: str, value: Any) -> float:
    """Return a finite float."""
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name}={value!r} is not a number. Give one real number.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name}={number} is not finite. Give a finite number.")
    return number + 0.0  # -0.0 becomes 0.0, so that both key the same random streams


def positive(name: str, value: Any) -> float:
    """Return a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise InputError(f"{name}={number:g} is not positive. Give a value above 0.")
    return number


def integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return a whole number in ``[low, high]``. A float such as ``1e5`` is one."""
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        value = real(name, value)
        if not value.is_integer():
            raise InputError(f"{name}={value} is not a whole number. Round it.")
    whole = int(value)
    if whole < low or (high is not None and whole > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name}={whole} is out of range. Give a whole number {allowed}.")
    return whole


def flag(name: str, value: Any) -> bool:
    """Return True or False."""
    value = _unwrap(value)
    if not isinstance(value, bool):
        raise InputError(f"{name}={value!r} is not a switch. Give True or False.")
    return value


def suggestion(word: Any, options: Iterable[str]) -> str:
    """Return ' Did you mean ...?' if ``word`` is close to an option, else ''."""
    close = difflib.get_close_matches(str(word).lower(), list(options), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return one of ``options``."""
    value, options = _unwrap(value), list(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(
            f"{name}={value!r} is not known.{suggestion(value, options)} "
            f"Choose from {', '.join(map(repr, options))}."
        )
    return value


def is_sequence(value: Any) -> bool:
    """Tell a list, range or array from a single value."""
    single = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", None) == 0
    return isinstance(value, Iterable) and not single


def each(name: str, value: Any, check: Callable[[str, Any], T]) -> list[T]:
    """Apply ``check`` to one value, or to every value of a flat sequence without repeats."""
    if not is_sequence(value):
        return [check(name, value)]
    items = list(np.asarray(value) if hasattr(value, "ndim") else value)
    if not items:
        raise InputError(f"{name} is empty. Give at least one value.")
    if any(is_sequence(item) for item in items):
        raise InputError(f"{name} is nested. Give one value or a flat list of values.")
    values = [check(name, item) for item in items]
    if len(set(values)) < len(values):
        raise InputError(f"{name} repeats a value. List each value once.")
    return values


def keywords(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that is not known, naming the one that was probably meant."""
    known = list(known)
    for name in given:
        if name not in known:
            raise TypeError(
                f"{function}() has no argument {name!r}.{suggestion(name, known)} "
                f"It takes {', '.join(known)}."
            )


def known_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function answer a misspelt keyword with a suggestion."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        keywords(function.__name__, kwargs, known)
        return function(*args, **kwargs)

    return checked


def warn(message: str, category: type[SsepldWarning]) -> None:
    """Give a warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith((_PACKAGE, functools.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
