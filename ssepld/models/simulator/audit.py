"""Look for the mistakes in a simulator that would give a wrong answer and no error.

Cloning copies a clone as its array, and replays it from its stream. So a call must depend on its
three arguments alone, and leave all that it has done in the array.
"""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from types import FrameType
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.base import Rows
from ssepld.models.functions.interpreting import agree, show
from ssepld.models.simulator.calls import Calls, Outcome, Schedule, States, in_python
from ssepld.models.simulator.generator import DRAWS, own_generator, trial_streams
from ssepld.models.simulator.outside import Outside
from ssepld.models.simulator.probe import Probe

#: Clones that are replayed when a model is made, and the intervals of each.
_REPLAYED, _INTERVALS = 12, 3


def not_repeatable(role: str, outside: Outside, changes: list[str]) -> InputError:
    return InputError(
        f"{role} is not repeatable: called again with the same arguments, it did something else. "
        f"{outside.blame(changes)}"
    )


def identical(one: Outcome, other: Outcome) -> bool:
    return all(a.tobytes() == b.tobytes() for a, b in zip(one, other, strict=True))


def check_replay(calls: Calls, schedule: Schedule, outside: Outside) -> list[str]:
    """Run some clones twice, in opposite orders and with empty caches. Gives what they change."""
    found, changes = [], []
    for order in (slice(None), slice(None, None, -1)):
        outside.restore(outside.changes(Outside(calls.initial, calls.advance)))
        start = calls.draw(trial_streams("start", _REPLAYED)[order].copy())
        now = Outcome(start, np.zeros(_REPLAYED), trial_streams("replay", _REPLAYED)[order].copy())
        for _ in range(_INTERVALS):
            after = calls.outcome(now.states, now.streams, schedule)
            now = after._replace(gains=now.gains + after.gains)
        found.append((start[order], Outcome._make(each[order] for each in now)))
        changes += outside.changes(Outside(calls.initial, calls.advance))
    changes = list(dict.fromkeys(changes))
    if found[0][0].tobytes() != found[1][0].tobytes():
        raise not_repeatable("initial", outside, changes)
    if not identical(found[0][1], found[1][1]):
        raise not_repeatable("advance", outside, changes)
    outside.restore(changes)
    return changes


def check_noise(calls: Calls, probe: Probe, changes: list[str]) -> None:
    """Refuse a fixed seed of the simulator's own, which replays but gives all clones one noise."""
    own = Outside(calls.advance)
    if not probe.drew and own.seeds_itself:
        raise InputError(
            "advance seeds a generator of its own and never draws from rng, so every clone would "
            "get the same noise. Draw from rng, or take the seed from it: rng.integers(2**32)."
        )
    for name in {*changes} & {*own.generators}:
        marks = set()
        for stream in trial_streams("noise", 4):
            calls.attempt(probe.states[:1], stream[None], Schedule(probe.longest))
            marks.add(own.generator_marks()[name])
        if len(marks) == 1 and own.seeds_itself:
            raise InputError(
                f"advance gives {name.strip()} a fixed seed, so every clone would get the same "
                "noise from it. Draw from rng, or take the seed from it: rng.integers(2**32)."
            )


def trace(calls: Calls, state: Any, stream: Rows, dt: float) -> tuple[int, int]:
    """Count the lines that a call runs, and its draws. Refuse one that loses its array.

    ``state = state + step`` makes a new array, which the caller never sees.
    """
    state, (rng, words) = state.reshape(calls.shape).copy(), own_generator()
    lines, lost = 0, []
    owners: dict[FrameType, str] = {}

    def watch(frame: FrameType, event: str, argument: Any) -> Any:
        nonlocal lines
        lines += event == "line"
        if event == "call" and not owners:
            owners.update((frame, name) for name, v in frame.f_locals.items() if v is state)
        elif event == "return" and frame in owners:
            left: Any = frame.f_locals.get(name := owners[frame])
            is_other = isinstance(left, np.ndarray) and not np.may_share_memory(left, state)
            if is_other and left.size == state.size and not agree(left.ravel(), state.ravel()):
                lost.append(name)
        return watch

    def call() -> None:
        words[:], outer = stream, sys.gettrace()
        sys.settrace(watch)
        try:
            with contextlib.suppress(Exception):  # the same call reports it, elsewhere
                calls.advance(state, dt, rng)
        finally:
            sys.settrace(outer)

    in_python(call)
    if lost:
        raise InputError(
            f"advance binds the name {lost[0]} to a new array, so the clone never sees that "
            f"change. Write into the array itself: `{lost[0]}[:] = ...` or `{lost[0]} += ...`."
        )
    return lines, int(words[DRAWS])


def check_motion(calls: Calls, probe: Probe) -> None:
    """Warn of a state that never changes, if the code cannot be seen to write to it."""
    own = Outside(calls.advance)
    if probe.moved or "STORE_SUBSCR" in own.operations:
        return
    streams, schedule = trial_streams("motion", len(probe.states)), Schedule(probe.longest)
    other = np.ascontiguousarray(probe.states == 0, calls.dtype)
    one, two = (calls.attempt(each, streams, schedule) for each in (probe.states, other))
    if one and not (two and np.array_equal(one.gains, two.gains)):
        checks.warn(
            "advance reads the state, but never changed it in a trial. If it works on a copy, such "
            "as x = state[0], write the result back: state[0] = x.",
            SsepldWarning,
        )


def check_whole_numbers(calls: Calls, states: States, schedule: Schedule) -> None:
    """Refuse an array of integers that is given fractions, which NumPy cuts off in silence."""
    if calls.dtype.kind not in "iu":
        return
    real = dataclasses.replace(calls, dtype=np.dtype(float), source=None)
    result = real.attempt(states.astype(float), trial_streams("whole", len(states)), schedule)
    if result and (result.states % 1 > 0).any():
        raise InputError(
            f"advance stores fractions in a state of type {calls.dtype}, which cuts them off. Let "
            "initial return floats, such as 0.0 for 0, or else round with int() in advance."
        )


def difference_from_python(
    calls: Calls, states: States, streams: Rows, schedule: Schedule
) -> str | None:
    """Say how the compiled ``advance`` differs from Python's, if by more than rounding can."""
    plain = dataclasses.replace(calls, source=None)

    def alike(one: Outcome | None, other: Outcome | None) -> bool:
        return bool(one and other and all(map(agree, one[:2], other[:2])))

    for state, stream in zip(states[:, None], streams[:, None], strict=True):
        compiled, python = (each.attempt(state, stream, schedule) for each in (calls, plain))
        if compiled is None or alike(compiled, python):
            continue
        if python is None:
            plain.outcome(state, stream, schedule)  # raises Python's error
        elif calls.dtype.kind == "f":  # chaos may have magnified the last bit
            nearby = state * (1 + 64 * np.finfo(calls.dtype).eps)
            if not alike(plain.attempt(nearby, stream, schedule), python):
                continue
        assert python is not None
        return (
            f"from the state {show(state[0])} it gives {show(compiled.states[0])} and "
            f"{compiled.gains[0]} when compiled, but {show(python.states[0])} and "
            f"{python.gains[0]} in Python"
        )
    return None
