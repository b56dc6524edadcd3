"""Users' functions of the state, compiled to fill a whole block at one call."""

from __future__ import annotations

import math
import threading
from typing import Any

import numba
import numpy as np
from numba import literal_unroll, types
from numba.extending import overload

from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.models.diffusion.kernels.polynomials import is_polynomial
from ssepld.models.functions.compiling import Compiled, compile_function
from ssepld.models.functions.interpreting import describe, show
from ssepld.models.functions.source import Source

BLOCK, STATE = types.float64[:, ::1], types.float64[::1]
_READ_ONLY = STATE.copy(readonly=True)

# Kernels hold bare addresses, so these are kept for the life of the process.
_filling: dict[Compiled, Any] = {}
_lock = threading.Lock()


def _store(value: Any, out: Floats, at: int, lane: int) -> int:
    """Write numbers, however they are nested, down a lane. Gives the row after the last."""
    raise NotImplementedError("only compiled code calls this")


@overload(_store)
def _store_by_type(value: Any, out: Any, at: Any, lane: Any) -> Any:
    def number(value: Any, out: Any, at: Any, lane: Any) -> Any:
        if at < len(out):
            out[at, lane] = value
        return at + 1

    def sequence(value: Any, out: Any, at: Any, lane: Any) -> Any:
        for item in value:
            at = _store(item, out, at, lane)
        return at

    def mixed(value: Any, out: Any, at: Any, lane: Any) -> Any:
        for item in literal_unroll(value):
            at = _store(item, out, at, lane)
        return at

    if isinstance(value, types.Number | types.Boolean):
        return number
    return mixed if isinstance(value, types.Tuple) else sequence


def _filler(function: Any, of_number: bool, gives_number: bool) -> Any:
    def from_numbers(points: Floats, out: Floats, state: Floats) -> None:
        for lane in range(points.shape[1]):
            out[0, lane] = function(points[0, lane])

    def in_general(points: Floats, out: Floats, state: Floats) -> None:
        for lane in range(points.shape[1]):
            for i in range(len(state)):
                state[i] = points[i, lane]
            if _store(function(state), out, 0, lane) != len(out):
                raise ValueError("it does not always return the same number of values")

    def from_number(points: Floats, out: Floats, state: Floats) -> None:
        for lane in range(points.shape[1]):
            if _store(function(points[0, lane]), out, 0, lane) != len(out):
                raise ValueError("it does not always return the same number of values")

    fill = (from_numbers if gives_number else from_number) if of_number else in_general
    return numba.njit(types.none(BLOCK, BLOCK, STATE), nogil=True)(fill)


class Field:
    """One function, whose values have this ``shape``. It takes a number or an array."""

    def __init__(self, role: str, source: Source, of_number: bool, shape: tuple[int, ...]) -> None:
        self.role, self.shape, self.size, self._of_number = role, shape, math.prod(shape), of_number
        argument = types.float64 if of_number else _READ_ONLY
        self._compiled = compile_function(
            source, (argument,), None if shape else types.float64, label=role
        )
        with _lock:
            if self._compiled not in _filling:
                plain = of_number and is_polynomial(source.function)
                function = numba.njit(source.function) if plain else self._compiled.dispatcher
                _filling[self._compiled] = _filler(function, of_number, not shape)
            self._fill = _filling[self._compiled]
        (found,) = self._fill.overloads.values()
        self.address: int = found.library.get_pointer_to_function(found.fndesc.llvm_func_name)

    def _values(self, states: Floats) -> Floats:
        out = np.empty((self.size, len(states)))
        self._fill(np.array(states.T, order="C"), out, np.empty(states.shape[1]))
        return out.T

    def _argument(self, state: Floats) -> Any:
        own = state.copy()
        own.flags.writeable = False
        return float(state[0]) if self._of_number else own

    def __call__(self, states: Floats) -> Floats:
        """Give a row of values for each state, with NaN wherever the function fails."""
        try:
            return self._values(states)
        except (ArithmeticError, ValueError, IndexError, TypeError, AssertionError):
            if len(states) == 1:
                return np.full((1, self.size), np.nan)
        return np.concatenate([self(half) for half in np.array_split(states, 2)])

    def fault(self, states: Floats) -> str:
        """Say how it fails in one of these states, or give '' if it does not."""
        for state in states:
            try:
                values = self._values(state[None])[0]
            except Exception as error:
                return f"{self.role} raised {describe(error)} at x={show(self._argument(state))}"
            if not np.isfinite(values).all():
                bad = values[~np.isfinite(values)][0]
                return f"{self.role} gave {bad} at x={show(self._argument(state))}"
        return ""

    def check(self, states: Floats) -> None:
        """Insist on finite values in these states, and on those that Python gives."""
        if fault := self.fault(states):
            raise InputError(f"{fault}. Make it finite in every state that can occur.")
        for state in states:
            self._compiled.compare(self._argument(state))
