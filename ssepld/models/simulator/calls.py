"""Call a simulator's two functions, compiled where that is possible and otherwise in Python.

Python defines what they mean. Compiled code works on a copy of the state, and raises wherever it
cannot be sure. That clone then starts again in Python, whose result or error stands.
"""

from __future__ import annotations

import math
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from ssepld.compiled.jit import kernel
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows, Runaway
from ssepld.models.functions import stopping
from ssepld.models.functions.compiling import caller, compile_function
from ssepld.models.functions.interpreting import as_real, describe, interpret, show
from ssepld.models.functions.source import Source
from ssepld.models.simulator.generator import own_generator

T = TypeVar("T")
#: One flat state in each row.
States = NDArray[Any]

#: Libraries and work arrays need not be safe for threads, which gain nothing in Python anyway.
_one_at_a_time = threading.RLock()


class Schedule(NamedTuple):
    """The calls that make up an interval: ``repeats`` of dt = ``each``, then any ``last``."""

    last: float
    repeats: int = 0
    each: float = 0.0


class Outcome(NamedTuple):
    states: States
    gains: Floats
    streams: Rows


def _call(address: int, state: Any, dt: float, rng: Any) -> float:
    raise NotImplementedError("only kernels call this")


@overload(_call, strict=False)
def _call_for_types(address: Any, state: Any, dt: Any, rng: Any) -> Any:
    call = caller(types.float64, state, types.float64, rng)
    return lambda address, state, dt, rng: call(address, state, dt, rng)


@kernel
def _evolve(
    address: int,
    states: States,
    streams: Rows,
    schedule: tuple[float, int, float],
    gains: Floats,
    state: Any,
    rng: Any,
    words: Rows,
    nan_is_fault: bool,
    at: Ints,
) -> None:
    """Evolve the clones from ``at[0]`` on. At a fault, that is the clone, and it is unchanged."""
    (last, count, each), flat = schedule, state.reshape(-1)
    for i in range(at[0], len(states)):
        for j in range(len(flat)):
            flat[j] = states[i, j]
        for j in range(len(words)):
            words[j] = streams[i, j]
        gain, has_nan = 0.0, False
        for call in range(count + (last > 0)):
            gain += _call(address, state, each if call < count else last, rng)
        for j in range(len(flat)):
            has_nan |= flat[j] != flat[j]
        if not math.isfinite(gain) or (has_nan and nan_is_fault):
            return
        for j in range(len(flat)):
            states[i, j] = flat[j]
        for j in range(len(words)):
            streams[i, j] = words[j]
        gains[i], at[0] = gain, i + 1


def in_python(work: Callable[[], T]) -> T:
    """Do work that calls a user's function, where Ctrl-C can reach it."""

    def alone() -> T:
        with _one_at_a_time, np.errstate(all="ignore"):
            return work()

    return interpret(alone)


def draw_states(initial: Callable[..., Any], streams: Rows) -> NDArray[Any]:
    """Stack one state from each stream, in the shape and the type that ``initial`` gives."""
    rng, words = own_generator()

    def draw(stream: Rows) -> NDArray[Any]:
        words[:] = stream
        try:
            value = initial(rng)
        except Exception as error:
            raise InputError(
                f"initial raised {describe(error)}. Make it return a state."
            ) from error
        try:
            state = np.array(value, ndmin=1)
        except ValueError:  # its parts are of unlike lengths
            state = np.array([None])
        if state.dtype.kind == "c":
            raise InputError(
                "initial returns complex numbers. Return z.view(float), and begin advance with "
                "z = state.view(np.complex128)."
            )
        if state.dtype.kind not in "biuf" or state.itemsize > 8 or not state.size:
            raise InputError(
                f"initial returns {value!r:.60}, which is not an array of numbers. Put the whole "
                "state into one array, as np.concatenate does."
            )
        return state

    states = in_python(lambda: [draw(stream) for stream in streams])
    if len(shapes := sorted({state.shape for state in states})) > 1:
        raise InputError(
            f"initial returns the shapes {shapes[0]} and {shapes[1]}. Pad every state to one shape."
        )
    return np.array(states)


def _real(value: Any) -> float:
    try:
        return as_real(value)
    except (TypeError, OverflowError):
        what = "nothing" if value is None else f"{value!r:.60}"
        raise InputError(
            f"advance returns {what}. It must change the state in place, and return one real "
            "number: what it added to A."
        ) from None


@dataclass(frozen=True)
class Calls:
    """The user's functions, and the form of their state."""

    initial: Callable[..., Any]
    advance: Callable[..., Any]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    #: False if initial states hold NaN, which must then be padding.
    nan_is_fault: bool
    #: What to compile, if ``advance`` can be.
    source: Source | None = None

    def __getstate__(self) -> Any:
        return {name: value for name, value in vars(self).items() if name != "address"}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def address(self) -> int:
        """Where the compiled ``advance`` is in this process."""
        assert self.source is not None
        state, rng = (
            numba.typeof(np.empty(self.shape, self.dtype)),
            numba.typeof(own_generator()[0]),
        )
        arguments = state, types.float64, rng
        return compile_function(
            self.source, arguments, types.float64, label="advance", pure=False
        ).address

    def draw(self, streams: Rows) -> States:
        """Give one initial state from each stream."""
        states = draw_states(self.initial, streams)
        if states.shape[1:] != self.shape or not np.can_cast(states.dtype, self.dtype, "safe"):
            states = self._conformed(states)
        return states.reshape(len(streams), -1).astype(self.dtype)

    def _conformed(self, states: NDArray[Any]) -> NDArray[Any]:
        if states.shape[1:] == self.shape and (states.astype(self.dtype) == states).all():
            return states
        raise InputError(
            f"initial returns {states.dtype} of shape {states.shape[1:]}, but at first returned "
            f"{self.dtype} of shape {self.shape}. Give every state one type and one shape."
        )

    def evolve(self, states: States, streams: Rows, schedule: Schedule, gains: Floats) -> None:
        """Move states and streams on, in place. Rows may be longer than a state."""
        if self.source is None:
            return in_python(lambda: self._interpret(states, streams, schedule, gains))
        address, at = self.address, np.zeros(1, np.int64)
        work = np.empty(self.shape, self.dtype), *own_generator(), self.nan_is_fault, at
        plan = float(schedule.last), int(schedule.repeats), float(schedule.each)
        while at[0] < len(states):
            try:
                _evolve(address, states, streams, plan, gains, *work)
            except Exception as error:
                files = {f.f_code.co_filename for f, _ in traceback.walk_tb(error.__traceback__)}
                if stopping.__file__ in files:
                    raise  # a poll has cancelled the run
            if (one := slice(at[0], at[0] + 1)).start < len(states):
                in_python(lambda: self._interpret(states[one], streams[one], schedule, gains[one]))
                at += 1
        return None

    def _interpret(self, states: States, streams: Rows, schedule: Schedule, gains: Floats) -> None:
        (rng, words), advance = own_generator(), self.advance
        durations = [schedule.each] * schedule.repeats + [float(schedule.last)] * bool(
            schedule.last
        )
        before = states[:, : self.size].reshape(len(states), *self.shape)
        after = before.copy()
        for i, state in enumerate(after):
            words[:], gain = streams[i], 0.0
            for dt in durations:
                try:
                    value = advance(state, dt, rng)
                except Exception as error:
                    raise self._failure(error, dt, before[i]) from error
                gain += value if isinstance(value, float | int) else _real(value)
            gains[i], streams[i] = gain, words
        flat, found = after.reshape(len(states), -1), gains[: len(states)]
        if (bad := ~np.isfinite(found) | (np.isnan(flat).any(axis=1) & self.nan_is_fault)).any():
            i = int(bad.argmax())
            raise Runaway(
                f"advance returned {found[i]} and left the state {show(after[i])}, in an interval "
                f"that began at {show(before[i])}",
                "Keep both finite. If the process blows up, shorten its time step or weaken s",
            )
        states[:, : self.size] = flat

    def _failure(self, error: Exception, dt: float, state: Any) -> InputError:
        remedy = "Make it work in every state."
        if isinstance(error, TypeError) and "integer" in str(error):
            remedy = "dt is a float: count steps as round(dt / h)."
        elif isinstance(error, TypeError) and "Cannot cast" in str(error):
            remedy = f"The state is of type {self.dtype}: let initial return floats."
        return InputError(
            f"advance raised {describe(error)}, with dt={dt:.6g}, in an interval that began at "
            f"the state {show(state)}. {remedy}"
        )

    def outcome(self, states: States, streams: Rows, schedule: Schedule) -> Outcome:
        """Evolve copies."""
        result = Outcome(states.copy(), np.empty(len(states)), streams.copy())
        self.evolve(result.states, result.streams, schedule, result.gains)
        return result

    def attempt(self, states: States, streams: Rows, schedule: Schedule) -> Outcome | None:
        """Evolve copies, or give None if ``advance`` fails, as it may with an unusual dt."""
        try:
            return self.outcome(states, streams, schedule)
        except InputError:
            return None
