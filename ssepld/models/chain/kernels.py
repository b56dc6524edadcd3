"""Gillespie's method for a chain, at the tilted rates of `ssepld.models.jumps.tilt`.

In discrete time the tilted probabilities out of a state have some sum R. A step is drawn from their
shares, and multiplies the weight by R. The wait in a state is then geometric, so one kernel serves
both kinds of time, and a sticky state costs no more than any other.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Floats, Ints, Model, Rows
from ssepld.models.jumping import JumpTable
from ssepld.models.jumps.events import (
    MAX_JUMPS,
    NO_COUNTS,
    EventDynamics,
    TallyingEvents,
    too_many_jumps,
)
from ssepld.models.jumps.tilt import require_bearable, tilted
from ssepld.models.stepping import StepTable

#: A time that falls short of a whole number of steps by no more than this is that number.
_STEP_ROUNDING = 1e-6


@kernel
def _pick(cumulative: Floats, low: int, high: int, uniform: float) -> int:
    """Choose from ``low`` to ``high`` inclusive, given the running sums of their weights."""
    mark = uniform * cumulative[high]
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] > mark:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def draw_states(rows: Rows, slots: Ints, key: np.uint64, cumulative: Floats) -> None:
    """Draw each row's state from the distribution with these running sums."""
    for i in range(len(rows)):
        uniform, _ = next_uniform(open_stream(key, np.uint64(slots[i])))
        rows[i, 0] = _pick(cumulative, 0, len(cumulative) - 1, uniform)


@kernel
def _sums_by_source(source: Ints, rate: Floats) -> Floats:
    """Give running sums that restart at each source, so a fast state cannot drown a slow one."""
    sums = rate.copy()
    for j in range(1, len(sums)):
        if source[j] == source[j - 1]:
            sums[j] += sums[j - 1]
    return sums


class Tallies(NamedTuple):
    """What each counter gains: by jump and counter, and in a unit of time by state and counter."""

    increments: Floats
    state_rates: Floats


@inlined
def _evolve(
    tallying: bool,
    tallies: Tallies,
    counts: Floats,
    rows: Rows,
    slots: Ints,
    key: np.uint64,
    duration: float,
    log_weights: Floats,
    increments: Floats,
    first: Ints,
    cumulative: Floats,
    target: Ints,
    increment: Floats,
    escape: Floats,
    growth: Floats,
    state_rate: Floats,
    in_steps: bool,
) -> int:
    """Give the number of jumps made, or −1 if one clone made too many."""
    all_jumps, n_counters = 0, counts.shape[1] if tallying else 0
    for i in range(len(rows)):
        stream = open_stream(key, np.uint64(slots[i]))
        state = np.int64(rows[i, 0])
        left, time = duration, 0.0
        log_weight = total = 0.0
        for c in range(n_counters):
            counts[i, c] = 0.0
        for _ in range(MAX_JUMPS):
            uniform, stream = next_uniform(stream)
            wait = -math.log(uniform) / escape[state] if escape[state] > 0 else math.inf
            if in_steps:
                wait = np.floor(wait)
            stay = min(wait, left)
            log_weight += growth[state] * stay
            total += state_rate[state] * stay
            for c in range(n_counters):
                counts[i, c] += tallies.state_rates[state, c] * stay
            time += wait
            if time >= duration:
                break
            if in_steps:  # the jump takes a step of its own
                log_weight += growth[state]
                time += 1
            left = duration - time
            uniform, stream = next_uniform(stream)
            jump = _pick(cumulative, first[state], first[state + 1] - 1, uniform)
            state = target[jump]
            total += increment[jump]
            for c in range(n_counters):
                counts[i, c] += tallies.increments[jump, c]
            all_jumps += 1
        else:
            return -1
        rows[i, 0], log_weights[i], increments[i] = state, log_weight, total
    return all_jumps


@kernel
def _evolve_either(tallies: Tallies, counts: Floats, *arguments: Any) -> int:
    """The compiler makes a copy of the loop without the counters."""
    if len(counts):
        return _evolve(True, tallies, counts, *arguments)
    return _evolve(False, tallies, counts, *arguments)


class Tilt(NamedTuple):
    """What a bias and a guide make of some states."""

    #: The rate or the probability at which each jump is made.
    weight: Floats
    #: The rate at which ln Υ grows in each state, apart from the change of ln h.
    growth: Floats


def sums(places: Ints, values: Floats, size: int = 0) -> Floats:
    """Add up values by their places."""
    return np.bincount(places, values, size).astype(float)


def jumps_out_of(sources: Ints, states: Ints) -> tuple[Ints, Ints]:
    """List the jumps out of these states: the place of each one's state, and its own number."""
    first = np.searchsorted(sources, states)
    counts = np.searchsorted(sources, states, side="right") - first
    place = np.repeat(np.arange(len(states)), counts)
    return place, np.arange(len(place)) + (first + counts - counts.cumsum())[place]


def tilt(table: JumpTable, s: float, log_h: Floats | None, states: Ints | None = None) -> Tilt:
    """Tilt and steer the jumps out of these states, or out of all."""
    states = np.arange(len(table.states)) if states is None else states
    n, (place, jump) = len(states), jumps_out_of(table.source, states)
    rate, increment = table.rate[jump], table.increment[jump]
    gain = 0.0 if log_h is None else log_h[table.target[jump]] - log_h[table.source[jump]]
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # `advance` reports it
        if not isinstance(table, StepTable):
            weight, excess = tilted(rate, increment, s, gain)
            return Tilt(weight, sums(place, excess, n) - s * table.state_rate[states])
        exponent = gain - s * increment
        peak = np.maximum.reduceat(exponent, np.searchsorted(place, np.arange(n)))
        weight = rate * np.exp(exponent - peak[place])
        total, excess = sums(place, weight, n), sums(place, rate * np.expm1(exponent), n)
        growth = np.where(np.abs(excess) < 0.5, np.log1p(excess), peak + np.log(total))
        return Tilt(weight / total[place], growth)


class ChainDynamics(TallyingEvents):
    """A chain at one bias, steered if it is given ln h for each state."""

    def __init__(
        self,
        model: Model,
        table: JumpTable,
        s: float,
        log_h: Floats | None = None,
        tallies: Tallies | None = None,
    ) -> None:
        self._tallies = tallies or Tallies(NO_COUNTS, NO_COUNTS)
        n, self._in_steps, self._log_h = len(table.states), isinstance(table, StepTable), log_h
        jump_cost = 15e-9 + 4e-9 * math.log2(len(table.rate) or 1)
        super().__init__(model, s, interval_jumps=8, jump_cost=jump_cost, setup_cost=20e-9)
        source, first = table.source, np.searchsorted(table.source, np.arange(n + 1))
        weight, growth = tilt(table, s, log_h)
        if self._in_steps:
            # One way of staying put in each state is the wait. Any others are jumps.
            stays = np.flatnonzero(source == table.target)
            stays = stays[np.unique(source[stays], return_index=True)[1]]
            state_rate = sums(source[stays], table.increment[stays], n)
            if tallies:
                waiting = np.zeros_like(tallies.state_rates)
                waiting[source[stays]] = tallies.increments[stays]
                self._tallies = Tallies(tallies.increments, waiting)
            staying = sums(source[stays], weight[stays], n)
            weight[stays] = 0
            with np.errstate(divide="ignore", invalid="ignore"):
                escape = np.log1p(sums(source, weight, n) / staying)
            # A probe starts from a tenth of the shortest wait, which must not be less than a step.
            self._speed = np.minimum(escape, 0.1)
        else:
            require_bearable(s, table.increment)
            state_rate, escape = table.state_rate, sums(source, weight, n)
            self._speed = np.maximum(escape, sums(source, table.rate, n))
        jumps = first, _sums_by_source(source, weight), table.target, table.increment
        self._tables = (*jumps, escape, growth, state_rate, self._in_steps)

    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
        counts: Floats = NO_COUNTS,
    ) -> int:
        assert counts.shape[1] <= self._tallies.increments.shape[1]  # kernels check no bounds
        time = float(np.floor(duration + _STEP_ROUNDING) if self._in_steps else duration)
        before = 0.0 if self._log_h is None else self._log_h[rows[:, 0]]
        clones = rows, slots, np.uint64(key), time, log_weights, increments
        jumps = _evolve_either(self._tallies, counts, *clones, *self._tables)
        if jumps < 0:
            raise too_many_jumps(self.s, duration)
        if self._log_h is not None:
            log_weights[: len(rows)] -= self._log_h[rows[:, 0]] - before
        return jumps

    def _fastest(self, rows: Rows) -> float:
        return float(self._speed[rows[:, 0]].max())

    def default_dt(self, unbiased: EventDynamics) -> float:
        return max(super().default_dt(unbiased), float(self._in_steps))


class SteeredChain(ChainDynamics):
    """A steered chain, whose cost is known from its rate of jumps."""

    def __init__(
        self,
        model: Model,
        table: JumpTable,
        s: float,
        log_h: Floats,
        jump_rate: float,
        tallies: Tallies | None = None,
    ) -> None:
        super().__init__(model, table, s, log_h, tallies)
        self.cost = jump_rate * self._jump_cost
