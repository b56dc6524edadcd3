"""Run a user's function in Python, which is what defines its value.

A state's whole numbers are Python's integers: they never overflow, they have negative powers, and
``(a == b) + (a == c)`` can be 2. The state is still an array, with all of NumPy's methods.
"""

from __future__ import annotations

import linecache
import numbers
import random
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ssepld.models.functions.identity import in_library

#: Single precision, sums in another order and cancellation all stay within these.
_RELATIVE, _ABSOLUTE = 1e-5, 1e-11


def _plain(value: Any) -> Any:
    return int(value) if type(value) is np.int64 else value


class State(np.ndarray):
    """An array whose entries and sums come out as Python's integers."""

    def __getitem__(self, index: Any) -> Any:
        return _plain(np.ndarray.__getitem__(self, index))

    def __iter__(self) -> Iterator[Any]:
        plain = self.view(np.ndarray)
        return iter(plain.tolist() if plain.ndim == 1 and plain.dtype == np.int64 else plain)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(State) if array.ndim else _plain(array.view(np.ndarray)[()])


def as_state(value: Any) -> Any:
    whole = isinstance(value, np.ndarray) and value.dtype == np.int64
    return value.view(State) if whole else _plain(value)


def interpret(function: Callable[..., Any], *arguments: Any) -> Any:
    """Give Python's value."""
    try:
        return function(*map(as_state, arguments))
    except AttributeError:  # it wants NumPy's integers, as in `state[0].astype(float)`
        return function(*arguments)


def is_interpreting(thread: int) -> bool:
    """Say whether a thread is inside a user's function that runs in Python."""
    top = sys._current_frames().get(thread)
    return top is not None and any(
        frame.f_code is interpret.__code__ for frame, _ in traceback.walk_stack(top)
    )


def as_real(value: Any) -> float:
    """Refuse None, complex numbers and text, some of which ``float`` would take."""
    if type(value) is float:
        return value
    number = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(number, numbers.Real | np.bool_):
        raise TypeError(f"it returns {value!r:.60}, which is not one real number")
    return float(number)


def agree(compiled: Any, interpreted: Any) -> bool:
    """Say whether two results are the same, but for rounding."""
    if isinstance(compiled, float) and isinstance(interpreted, float) and compiled == interpreted:
        return True
    if compiled is None or interpreted is None:
        return compiled is interpreted
    try:
        one, other = np.asarray(compiled, complex), np.asarray(interpreted, complex)
    except (TypeError, ValueError, OverflowError):
        return False
    return one.shape == other.shape and (
        bool((one == other).all()) or np.allclose(one, other, _RELATIVE, _ABSOLUTE, equal_nan=True)
    )


class Sampling:
    """Decides how many calls to compare: the first ones, and then a share that costs about 1%."""

    def __init__(self, free: int, one_in: int) -> None:
        self._free, self._one_in, self._earned = free, one_in, 0
        self._random = random.Random(0)

    def choose(self, offered: int, work: int, most_free: int) -> list[int]:
        """Choose among ``offered`` calls, after ``work`` calls of compiled code."""
        free = min(offered, most_free, self._free)
        earned, self._earned = divmod(self._earned + work, self._one_in)
        self._free = max(0, self._free - free)
        count = min(offered, free + earned)
        return self._random.sample(range(offered), count) if count else []


def describe(error: BaseException) -> str:
    """Write an error, with the line of the user's in which Python met it."""
    place = ""
    for frame, number in traceback.walk_tb(error.__traceback__):
        module = str(frame.f_globals.get("__name__"))
        if not (in_library(module) or module.startswith("ssepld.")):
            line = linecache.getline(frame.f_code.co_filename, number).strip()
            place = f" in `{line}`" if line else f" in line {number} of {frame.f_code.co_name}"
    return f"{error!r}{place}"


def show(value: Any) -> str:
    """Write an argument for an error message."""
    if isinstance(value, np.ndarray):
        return np.array2string(value, threshold=64, edgeitems=12, max_line_width=10**6)
    return str(value)
