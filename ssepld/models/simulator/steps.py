"""Learn what ``advance`` does with dt, so that it is only given durations that it honours.

With the state and the random numbers held fixed, its result is a function of dt alone.

* If that is constant, ``advance`` is a map, and one call is one unit of time.
* If it jumps at equally spaced values, ``advance`` makes steps of that spacing. Whether it rounds
  down, up or to the nearest shows in where the jumps lie. It is then given whole steps, moved
  slightly away from the jump, since ``int(0.3 / 0.1)`` is 2.
* Otherwise time is continuous, and `probe` tests whether it is treated soundly.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ssepld.models.base import Floats
from ssepld.models.simulator.calls import Calls, Schedule, States
from ssepld.models.simulator.generator import DRAWS, trial_streams

#: The durations that are searched, which cover femtoseconds and centuries in seconds.
_SHORTEST, _LONGEST = 1.37e-18, 1e10
#: The search grows by this factor. With 2, a map of period 2 could hide.
_GROWTH = 1.9
#: It ends early if two calls running take this many seconds, and far longer than the first.
_SLOW_SECONDS, _SLOWER = 0.02, 20
#: A jump is located to this relative precision, ...
_PRECISION = 1e-11
#: ... and steps are equal to this, which allows for such guards as ``int(dt / h + 1e-9)``.
_EQUAL = 1e-7
#: The share of a step by which dt is kept from a jump. It outweighs the rounding of a long clock.
_NUDGE = 1e-6
#: Steps in one call, if a call of several is seen to do the same as several calls of one.
_BLOCK = 32


class NotRepeatable(Exception):
    """The same call gave two results."""


@dataclass(frozen=True)
class Clock:
    """How an interval is turned into calls."""

    #: The length of a step, or 0 if time is continuous.
    step: float = 0.0
    #: What is added to a whole number of steps.
    nudge: float = 0.0
    #: The longest time that one call may cover.
    longest: float = math.inf
    #: The time in which something happens: a step or an event. It is 0 if there are neither.
    unit: float = 0.0

    def schedule(self, duration: float) -> Schedule:
        """Cover a duration, or the whole steps within it, by the calls that begin a longer one."""
        if self.step:
            steps, block = int(duration / self.step + 1e-3), round(self.longest / self.step)
            count, left = divmod(steps, block)
            last = left * self.step + self.nudge if left else 0.0
            return Schedule(last, count, self.longest + self.nudge)
        count = int(duration / self.longest + 1e-9)
        if not count:
            return Schedule(duration)
        last = duration - count * self.longest
        return Schedule(last if last > 1e-9 * self.longest else 0.0, count, self.longest)


class _Response:
    """What a few clones do, as a function of dt. Entries that vary smoothly are set aside."""

    def __init__(self, calls: Calls, states: States, draws_only: bool = False) -> None:
        self._calls, self._states = calls, states
        self._streams = trial_streams("steps", len(states))
        #: For each clone its count of draws, its gain and its state.
        self.watched = np.ones((len(states), 2 + calls.size), bool)
        self.watched[:, 1:] = not draws_only
        # A smooth entry has moved by many roundings before it counts, so it is seen to be smooth.
        self._rtol = 4096 * float(np.finfo(calls.dtype if calls.dtype.kind == "f" else float).eps)

    def __call__(self, dt: float) -> Floats:
        if (result := self._calls.attempt(self._states, self._streams, Schedule(dt))) is None:
            return np.full(self.watched.shape, -np.inf)
        columns = result.streams[:, DRAWS], result.gains, result.states
        return np.nan_to_num(np.column_stack(columns).astype(float))

    def differs(self, values: Floats, base: Floats) -> bool:
        return not np.isclose(values, base, self._rtol, 0)[self.watched].all()

    def is_idle_at_first(self) -> bool:
        """Say whether a very short call does nothing, or fails."""
        least, untouched = self(_SHORTEST), np.pad(self._states.astype(float), ((0, 0), (2, 0)))
        return bool(least[0, 0] < 0) or not self.differs(least, np.nan_to_num(untouched))

    def next_jump(self, start: float) -> float | None:
        """Give the first dt beyond ``start`` at which the result jumps."""
        base, low, seconds = self(start), start, []
        while (high := low * _GROWTH) < _LONGEST:
            began = time.thread_time()
            values = self(high)
            seconds.append(time.thread_time() - began)
            if self.differs(values, base):
                if (self(high) != values).any():
                    raise NotRepeatable
                smooth = (self(0.99 * high) != values) & (self(1.01 * high) != values)
                self.watched[:, 1:] &= ~smooth[:, 1:]
            if self.differs(values, base):
                while high - low > _PRECISION * high:
                    middle = (low + high) / 2
                    low, high = (
                        (low, middle) if self.differs(self(middle), base) else (middle, high)
                    )
                return high
            if min(seconds[-2:]) > max(_SLOW_SECONDS, _SLOWER * min(seconds)):
                break
            low = high
        return None

    def jumps(self) -> list[float]:
        """Give the first three, as far as there are any."""
        found: list[float] = []
        while len(found) < 3:
            if not (jump := self.next_jump(found[-1] * (1 + _NUDGE) if found else _SHORTEST)):
                break
            found.append(jump)
        return found


def _tidy(step: float) -> float:
    """Give the number that the user wrote, such as 0.01 or 1/30."""
    for digits in range(9):
        for near in (float(f"{step:.{digits}e}"), 1 / float(f"{1 / step:.{digits}e}")):
            if math.isclose(near, step, rel_tol=100 * _PRECISION):
                return near
    return step


def _stepped(jumps: list[float]) -> Clock | None:
    if len(jumps) < 3:
        return None
    step = _tidy(jumps[2] - jumps[1])
    if not math.isclose(step, jumps[1] - jumps[0], rel_tol=_EQUAL):
        return None
    return Clock(step, 0.0, step, step)


def _nudged(clock: Clock, jumps: list[float], response: _Response) -> Clock:
    """Put dt on that side of the jumps on which one step's worth makes one step."""
    step = clock.step
    if abs(math.remainder(jumps[1], step)) > _NUDGE * step / 2:  # it rounds to the nearest
        return clock
    # Rounding down does nothing at first, and max(1, ...) first jumps at two steps.
    nudge = (
        _NUDGE * step if response.is_idle_at_first() or jumps[0] > 1.5 * step else -_NUDGE * step
    )
    is_exact = math.frexp(step)[0] == 0.5 or step.is_integer()
    if is_exact and not response.differs(response(step), response(step + nudge)):
        return clock
    return replace(clock, nudge=nudge)


def _in_blocks(clock: Clock, calls: Calls, states: States) -> Clock:
    """Spare calls, if that changes nothing: it is then also true that a path can be cut short."""
    blocks, streams = (
        replace(clock, longest=_BLOCK * clock.step),
        trial_streams("blocks", len(states)),
    )
    for steps in (2, 3, 7, _BLOCK):
        one, other = (
            calls.attempt(states, streams, each.schedule(steps * clock.step))
            for each in (clock, blocks)
        )
        if not (
            one
            and other
            and np.array_equal(one.streams, other.streams)
            and np.allclose(one.states, other.states, 1e-12, 0, equal_nan=True)
            and np.allclose(one.gains, other.gains, 1e-9, 1e-9 * abs(one.gains).max())
        ):
            return clock
    return blocks


def find_clock(calls: Calls, states: States) -> Clock:
    """Find out how ``advance`` counts time, from a few initial states."""
    response = _Response(calls, states)
    jumps = response.jumps()
    if not jumps and response.watched.all():  # it ignores dt, or fails unless that is whole
        calls.outcome(states, trial_streams("steps", len(states)), Schedule(1.0))
        return Clock(1.0, 0.0, 1.0, 1.0)
    clock, events = _stepped(jumps), jumps
    if jumps and not clock:  # steps that shrink to fit dt show only in their draws
        response = _Response(calls, states, draws_only=True)
        clock = _stepped(jumps := response.jumps())
    if clock:
        return _in_blocks(_nudged(clock, jumps, response), calls, states)
    return Clock(unit=events[-1] / len(events) * len(states) if events else 0.0)
