"""Small unbiased runs, which give a simulator's time scale and test how it treats time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ssepld.models.base import Floats, round_interval
from ssepld.models.simulator.calls import Calls, Outcome, Schedule, States
from ssepld.models.simulator.generator import DRAWS, SPARE, own_generator, trial_streams
from ssepld.models.simulator.steps import Clock

#: An interval holds at most so many steps or events. Selection then costs little beside them.
_MOST_UNITS = 32
#: The shortest interval that is tried, in events, and for a simulator that has none.
_FEWEST_EVENTS, _SHORTEST = 2.0**-7, 2.0**-30
#: An interval is too long to resolve the process once the state's correlation falls below this.
_FORGOTTEN = 0.4
#: The variance of the log-weights that an interval may have.
_VARIANCE = 0.5
#: One call is compared with so many shorter ones, ...
_PIECES = 16
#: ... for this many clones in Python, and compiled, ...
_SAMPLES = (144, 960)
#: ... in A and at most so many entries of the state.
_ENTRIES = 16
#: A difference counts beyond so many standard errors, and this share, which a solver may lose.
_ERRORS, _SHARE = 6.0, 0.01
#: Draws that a simulator may have made ahead for its next event.
_MOST_AHEAD = 256


@dataclass(frozen=True)
class Probe:
    """The increments of A over intervals that double, up to the longest that is of use."""

    durations: tuple[float, ...]
    gains: Floats
    #: The last states, and whether any ever changed or drew a random number.
    states: States
    moved: bool
    drew: bool

    @property
    def longest(self) -> float:
        return self.durations[-1]

    def interval(self, s: float) -> float:
        """Give the longest round interval in which the weights stay even."""
        for i, gains in enumerate(self.gains):
            weights = np.exp(-s * gains - (-s * gains).max())
            uneven = max(s**2 * gains.var(), math.log((weights**2).mean() / weights.mean() ** 2))
            if uneven > _VARIANCE:
                shorter = max(self.durations[i] * _VARIANCE / uneven, 1e-300)
                return round_interval(max(shorter, self.durations[i - 1] if i else 0.0))
        return round_interval(self.longest)


def _is_forgotten(before: States, after: States) -> bool:
    one, other = (np.nan_to_num(each.astype(float), posinf=0, neginf=0) for each in (before, after))
    varies = (np.ptp(one, axis=0) > 0) & (np.ptp(other, axis=0) > 0)
    if not varies.any() or (one != other).any(axis=1).mean() < 1 / 4:  # too few have moved to tell
        return False
    one, other = (each[:, varies] - each[:, varies].mean(axis=0) for each in (one, other))
    with np.errstate(all="ignore"):
        correlation = (one * other).mean(axis=0) / one.std(axis=0) / other.std(axis=0)
    return not np.median(correlation) >= _FORGOTTEN


def run_probe(calls: Calls, clock: Clock, start: States) -> Probe:
    """Follow some clones through ever longer intervals."""
    duration = clock.step or clock.unit * _FEWEST_EVENTS or _SHORTEST
    now = calls.outcome(start, trial_streams("pilot", len(start)), clock.schedule(duration))
    durations, gains, moved = [duration], [now.gains], now.states.tobytes() != start.tobytes()
    while (duration := 2 * duration) <= _MOST_UNITS * (clock.unit or 1.0):
        # What fails here fails in a run too, and says why, unless it is the long call that fails.
        if (after := calls.attempt(now.states, now.streams, clock.schedule(duration))) is None:
            break
        moved |= after.states.tobytes() != now.states.tobytes()
        if _is_forgotten(now.states, after.states):
            break
        now = after
        durations.append(duration)
        gains.append(now.gains)
    drew = bool(now.streams[:, DRAWS].any())
    return Probe(tuple(durations), np.array(gains), now.states, moved, drew)


def _differ(one: Floats, other: Floats, rounding: Floats) -> bool:
    """Say whether paired samples differ in the centre or the width of any column."""
    low, centre, high = np.quantile(np.concatenate([one, other]), [0.02, 0.5, 0.98], axis=0)
    one, other = np.clip(one, low, high), np.clip(other, low, high)
    room = _SHARE * np.maximum(abs(one), abs(other)).mean(axis=0) + rounding
    for gaps in (one - other, abs(one - centre) - abs(other - centre)):
        noise = _ERRORS * gaps.std(axis=0) / math.sqrt(len(gaps))
        if (abs(gaps.mean(axis=0)) > np.maximum(noise, room)).any():
            return True
    return False


def unsound_duration(calls: Calls, clock: Clock, probe: Probe) -> float | None:
    """Give a duration over which one call and several shorter ones have different statistics.

    In a Markov process they have the same. A single Euler step of dt fails at long durations, and
    a Gillespie loop that overshoots dt at short ones. Runs make no call longer than the probe's,
    so an error too faint to show at many times that length is much fainter there.
    """
    n = _SAMPLES[calls.source is not None]
    start = np.resize(probe.states, (n, calls.size))
    entries = np.unique(np.linspace(0, calls.size - 1, _ENTRIES).astype(int))
    origin = np.nan_to_num(start[:, entries].astype(float), posinf=0, neginf=0)
    precision = float(np.finfo(calls.dtype).eps) if calls.dtype.kind == "f" else 0.0
    rounding = np.append(4 * _PIECES * precision * abs(origin).max(axis=0), 0.0)

    def changes(result: Outcome) -> Floats:
        ends = np.nan_to_num(result.states[:, entries].astype(float), posinf=0, neginf=0)
        return np.column_stack([ends - origin, result.gains])

    # Without events a call costs the same however long it is, so a longer one is tried too.
    for power in (-2, 0, 1, 2) if probe.drew and not clock.unit else (-2, 0, 1):
        duration = 1.0137 * probe.longest * float(_PIECES) ** power  # no multiple of a period
        schedule = Schedule(0.0, _PIECES, duration / _PIECES)
        if (pieces := calls.attempt(start, trial_streams("pieces", n), schedule)) is None:
            break
        whole = calls.attempt(start, trial_streams("whole", n), Schedule(duration))
        with np.errstate(all="ignore"):
            if whole is None or _differ(changes(whole), changes(pieces), rounding):
                return duration
    return None


def _passes_through(
    calls: Calls, state: States, stream: np.ndarray, duration: float
) -> bool | None:
    """Say whether a long call goes on from where a short one ends, just after the first event.

    The short one has drawn ahead, to see that no other event is due. So its stream is wound back by
    each number of draws in turn. Gives None if nothing happens.
    """

    def until(time: float) -> Outcome:
        return calls.outcome(state, stream, Schedule(time))

    low, high, whole = duration * 1e-12, duration, until(duration)
    quiet = until(low).streams[0, DRAWS]
    if whole.streams[0, DRAWS] == quiet:
        return None
    while high - low > 1e-11 * duration:
        middle = (low + high) / 2
        low, high = (middle, high) if until(middle).streams[0, DRAWS] == quiet else (low, middle)
    event, (rng, words) = until(high), own_generator()
    for draws in range(int(event.streams[0, DRAWS]), -1, -1)[:_MOST_AHEAD]:
        words[:] = stream[0]
        rng.bit_generator.random_raw(draws)
        words[SPARE] = event.streams[0, SPARE]
        rest = calls.attempt(event.states, words[None].copy(), Schedule(duration - high))
        if (
            rest
            and np.array_equal(rest.streams[:, :SPARE], whole.streams[:, :SPARE])
            and np.allclose(rest.states, whole.states, 1e-6, 1e-9, equal_nan=True)
            and np.allclose(event.gains + rest.gains, whole.gains, 1e-6, 1e-6 * abs(rest.gains[0]))
        ):
            return True
    return False


def can_stop_early(calls: Calls, clock: Clock, probe: Probe) -> bool:
    """Say whether a shorter call, with the same random numbers, is the start of the same path."""
    if clock.step or not probe.drew:
        return True
    streams = trial_streams("paths", 8)
    found = [
        _passes_through(calls, probe.states[i : i + 1], streams[i : i + 1], 4 * clock.unit)
        for i in range(len(streams) if clock.unit else 0)
    ]
    return True in found and False not in found


def limited(clock: Clock, probe: Probe) -> Clock:
    """Give a clock whose calls are no longer than those that were tested."""
    return clock if clock.step else replace(clock, longest=round_interval(probe.longest))
