"""Gillespie's method for a chain, at the tilted rates of `ssepld.models.jumps.tilt`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ssepld.compiled.jit import kernel
from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Floats, Ints, Model, Rows
from ssepld.models.jumping import JumpTable
from ssepld.models.jumps.events import MAX_JUMPS, EventDynamics, too_many_jumps
from ssepld.models.jumps.tilt import require_bearable, tilted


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


@kernel
def _evolve(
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
    growth: Floats,
    state_rate: Floats,
) -> int:
    """Give the number of jumps made, or −1 if one clone made too many."""
    all_jumps = 0
    for i in range(len(rows)):
        stream = open_stream(key, np.uint64(slots[i]))
        state = np.int64(rows[i, 0])
        time = log_weight = total = 0.0
        for _ in range(MAX_JUMPS):
            last = first[state + 1] - 1
            uniform, stream = next_uniform(stream)
            escape = cumulative[last] if last >= first[state] else 0.0
            wait = -math.log(uniform) / escape if escape > 0 else math.inf
            stay = min(wait, duration - time)
            log_weight += growth[state] * stay
            total += state_rate[state] * stay
            time += wait
            if time >= duration:
                break
            uniform, stream = next_uniform(stream)
            jump = _pick(cumulative, first[state], last, uniform)
            state = target[jump]
            total += increment[jump]
            all_jumps += 1
        else:
            return -1
        rows[i, 0], log_weights[i], increments[i] = state, log_weight, total
    return all_jumps


class ChainDynamics(EventDynamics):
    """A chain at one bias."""

    def __init__(self, model: Model, table: JumpTable, s: float, gains: Any = 0.0) -> None:
        """``gains`` steers it: the logarithm of a further factor on the rate of each jump."""
        n = len(table.states)
        jump_cost = 15e-9 + 4e-9 * math.log2(len(table.rate) or 1)
        super().__init__(model, s, interval_jumps=8, jump_cost=jump_cost, setup_cost=20e-9)
        first = np.searchsorted(table.source, np.arange(n + 1))
        require_bearable(s, table.increment)
        rates, excess = tilted(table.rate, table.increment, s, gains)
        with np.errstate(over="ignore"):  # `advance` reports weights that overflow
            growth = np.bincount(table.source, excess, n) - s * table.state_rate
        cumulative = _sums_by_source(table.source, rates)
        self._escape = np.maximum(*(np.bincount(table.source, x, n) for x in (rates, table.rate)))
        self._tables = (first, cumulative, table.target, table.increment, growth, table.state_rate)

    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> int:
        jumps = _evolve(
            rows, slots, np.uint64(key), float(duration), log_weights, increments, *self._tables
        )
        if jumps < 0:
            raise too_many_jumps(self.s, duration)
        return jumps

    def _fastest(self, rows: Rows) -> float:
        return float(self._escape[rows[:, 0]].max())


class SteeredChain(ChainDynamics):
    """A chain steered by a guide whose ln h is given state by state."""

    def __init__(
        self, model: Model, table: JumpTable, s: float, log_h: Floats, jump_rate: float
    ) -> None:
        super().__init__(model, table, s, log_h[table.target] - log_h[table.source])
        self._log_h, self.cost = log_h, jump_rate * self._jump_cost

    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> int:
        before = self._log_h[rows[:, 0]]
        jumps = super()._evolve(rows, slots, key, duration, log_weights, increments)
        log_weights[: len(rows)] -= self._log_h[rows[:, 0]] - before
        return jumps
