"""A simulator's dynamics: its own steps, weighed by exp(−sΔA), and watched while they run."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Rows
from ssepld.models.simulator import audit
from ssepld.models.simulator.calls import Calls, Outcome, Schedule, States
from ssepld.models.simulator.generator import open_streams
from ssepld.models.simulator.outside import Outside, is_within
from ssepld.models.simulator.steps import Clock

#: One call in so many is made again in Python: a replay, and a check on compiled code.
_REPLAYED_ONE_IN, _COMPARED_ONE_IN = 64, 50_000


@dataclass
class Watch:
    """Looks for faults that only a rare branch or a late call shows. It changes no result."""

    calls: Calls
    #: The first call of an interval, which is as far as compiled code is compared.
    briefly: Schedule
    #: What the functions are known to change without harm, such as a cache.
    harmless: tuple[str, ...]
    _due: int = 0

    def __getstate__(self) -> Any:
        return {name: value for name, value in vars(self).items() if name != "_outside"}

    @cached_property
    def _outside(self) -> Outside:
        return Outside(self.calls.initial, self.calls.advance)

    def _changes(self) -> list[str]:
        return self._outside.changes(Outside(self.calls.initial, self.calls.advance))

    def check_unchanged(self) -> None:
        """Refuse to go on if a value that the functions read has been given another since."""
        harmless, generators = self.harmless, self._outside.generators
        changes = [
            name.strip()
            for name in self._changes()
            if name not in generators and not any(is_within(name, each) for each in harmless)
        ]
        if changes:
            raise InputError(
                f"{changes[0]} has changed since this Simulator was made, and its functions read "
                "it. Make the model again, with values of its own. If advance itself changes it, "
                "keep it in the state, since clones are copied as arrays."
            )

    def _marks(self) -> list[Any]:
        marks = self._outside.generator_marks()
        return [mark for name, mark in marks.items() if name not in self.harmless]

    def evolve(self, states: States, streams: Rows, schedule: Schedule, gains: Floats) -> None:
        """Do as `Calls.evolve` does, and now and then do it again."""
        calls, size = self.calls, self.calls.size
        self._due -= len(states)
        if calls.source is not None:
            if self._due < 0:
                self._due = _COMPARED_ONE_IN
                sample = states[-1:, :size].copy(), streams[-1:]
                if difference := audit.difference_from_python(calls, *sample, self.briefly):
                    raise InputError(
                        f"Numba changes the meaning of advance: {difference}. Write that step "
                        "with plain floats and loops."
                    )
            return calls.evolve(states, streams, schedule, gains)
        before, marks = (states[:, :size].copy(), streams.copy()), self._marks()
        calls.evolve(states, streams, schedule, gains)
        count = math.ceil(max(0, -self._due) / _REPLAYED_ONE_IN)
        self._due += count * _REPLAYED_ONE_IN
        if count := len(states) if marks != self._marks() else min(count, len(states)):
            again = calls.outcome(before[0][:count], before[1][:count], schedule)
            first = Outcome(states[:count, :size], gains[:count], streams[:count])
            if not audit.identical(first, again):
                raise audit.not_repeatable("advance", self._outside, self._changes())
        return None


@dataclass
class SimulatorDynamics(Dynamics):
    watch: Watch
    clock: Clock
    s: float
    cost: float
    #: Whether a shorter call is known to be the start of the same path.
    can_stop_early: bool
    _has_begun: bool = False

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        if not self._has_begun:
            self._has_begun = True
            self.watch.check_unchanged()
        n, streams = len(rows), open_streams(slots, np.uint64(key))
        states = rows.view(self.watch.calls.dtype)
        self.watch.evolve(states, streams, self.clock.schedule(duration), increments)
        log_weights[:n] = -self.s * increments[:n]

    def partway(
        self, row: Rows, slot: int, key: int, duration: float, times: Floats
    ) -> tuple[Rows, Floats]:
        """Between two steps the state is that after the earlier one."""
        # A frame's time is a difference, so it may miss an end of the interval by a rounding.
        times = np.where(times > duration * (1 - 1e-7), duration, times * (times > 1e-7 * duration))
        inside = [time for time in times if time < duration and self.clock.schedule(time).last]
        if inside and not self.can_stop_early:
            raise InputError(
                "frame_dt asks for the state within a call of advance, but a shorter call is not "
                "the start of the same path. Give a dt that divides frame_dt, such as dt=frame_dt."
            )
        return super().partway(row, slot, key, duration, times)
