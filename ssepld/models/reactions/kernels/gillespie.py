"""Gillespie's method for a network, plain and steered in one kernel.

Channel r, of rate w, fires at the rate q = w·e^γ. Whatever the *gains* γ are, the weight

    ln Υ = ∫ (Σq − Σw − s·g) dt − Σ (γ + s·a),

with the last sum over the jumps, makes up for them exactly. Without a guide γ = −sa, and that sum
is 0. With one, γ also holds the change of ln h. Where counts are large, this hardly differs from
one jump to the next. So the gains are renewed only once a coordinate has moved some way, and a
steered jump then costs little more than a plain one.
"""

from __future__ import annotations

import copy
import math
import threading
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.streams import counted_bits, next_uniform, open_stream
from ssepld.models.base import Floats, Ints, Model, Rows, Runaway
from ssepld.models.jumps.events import (
    MAX_JUMPS,
    NO_COUNTS,
    EventDynamics,
    TallyingEvents,
    too_many_jumps,
)
from ssepld.models.jumps.tilt import require_bearable
from ssepld.models.reactions.kernels.counting import Counters, begin_tally, remainder_of, tally
from ssepld.models.reactions.kernels.network import Network
from ssepld.models.reactions.kernels.rates import (
    HUGE,
    Code,
    Work,
    common_rate,
    fire,
    inline,
    kernel,
    load,
    rate_of,
    store,
)
from ssepld.models.reactions.kernels.shape import Shape, fill_coordinates, fill_terms, gain_of
from ssepld.models.reactions.kernels.waiting import next_exponential

#: Rates are summed in groups of this size, so that a jump need not add them all up again.
_GROUP = 8
#: The gains are renewed when a coordinate has moved by this share of the distance between knots,
#: or of itself. They are then off by a few per cent of what they change from knot to knot.
_STALE = 1 / 8
#: Gains that a thread remembers: a megabyte or so, which stays in the processor's cache.
_REMEMBERED = 1 << 16
#: A clone that never ends its interval has run away if its escape rate has grown by this factor.
_RUNAWAY_GROWTH = 1e3
#: Jumps of one clone in a trial interval, in units of those that the default interval may hold.
_PROBE_PATIENCE = 100


class _Scratch(NamedTuple):
    #: By channel: w, q, γ and e^γ − 1. By group: the sum of q.
    rates: Floats
    steered: Floats
    gains: Floats
    excess: Floats
    factors: Floats
    sums: Floats
    #: By coordinate: its value, and the range in which the gains stay as they are.
    y: Floats
    lowest: Floats
    highest: Floats
    terms: Floats
    #: γ, e^γ and e^γ − 1 for states that were met before, and the hash of each of those states.
    known: Floats
    hashes: Rows


@inline
def _renew_gains(shape: Shape, tilts: Floats, at: _Scratch) -> None:
    """Small counts come back to the same states, so look there first. That changes no bit."""
    mark = np.uint64(0)
    for k in range(len(at.y)):
        mark = counted_bits(mark, np.uint64(at.y[k] + 1))
    place, mark = mark >> np.uint64(1) & np.uint64(len(at.hashes) - 1), mark | np.uint64(1)
    if at.hashes[place] != mark:
        at.hashes[place] = mark
        fill_terms(shape, at.y, at.terms)
        for r in range(len(tilts)):
            at.known[place, r, 0] = gain = gain_of(shape, at.y, at.terms, r, tilts[r])
            at.known[place, r, 1] = factor = math.exp(gain)
            at.known[place, r, 2] = factor - 1 if abs(gain) > 1e-4 else math.expm1(gain)
    for r in range(len(tilts)):
        at.gains[r], at.factors[r] = at.known[place, r, 0], at.known[place, r, 1]
        at.excess[r] = at.known[place, r, 2]
    for k in range(len(at.y)):
        slack = _STALE * min(shape.spacing[k], abs(at.y[k]))
        at.lowest[k], at.highest[k] = at.y[k] - slack, at.y[k] + slack


@inline
def _sum_group(at: _Scratch, group: Any) -> None:
    q, i = at.steered, np.uint64(group * _GROUP)
    halves = q[i] + q[i + np.uint64(1)] + (q[i + np.uint64(2)] + q[i + np.uint64(3)])
    i += np.uint64(4)
    at.sums[group] = halves + (
        q[i] + q[i + np.uint64(1)] + (q[i + np.uint64(2)] + q[i + np.uint64(3)])
    )


@inline
def _steer_all(at: _Scratch) -> float:
    """Apply the gains to every rate, and give Σq − Σw."""
    excess = 0.0
    for r in range(len(at.rates)):
        at.steered[r] = at.rates[r] * at.factors[r]
        excess += at.rates[r] * at.excess[r]
    for group in range(len(at.sums)):
        _sum_group(at, group)
    return excess


@inline
def _steer_by_state(code: Code, work: Work, counters: Counters, s: float, at: _Scratch) -> float:
    """Do the same where the increments depend on the counts."""
    excess = 0.0
    for r in range(len(at.rates)):
        tilt = -s * remainder_of(code, work, counters, r, at.rates[r])
        more = at.rates[r] * math.expm1(at.gains[r] + tilt)
        at.steered[r], excess = at.rates[r] * at.factors[r] * math.exp(tilt), excess + more
    for group in range(len(at.sums)):
        _sum_group(at, group)
    return excess


@inline
def _update_rates(code: Code, work: Work, at: _Scratch, fired: Any) -> float:
    """Renew the rates that a jump has changed, and give the change of Σq − Σw."""
    change, group = 0.0, np.uint32(0)
    for j in range(code.dependents.first[fired], code.dependents.first[fired + 1]):
        r = code.dependents.entries[j]
        rate = rate_of(code, work, r)
        change += (rate - at.rates[r]) * at.excess[r]
        at.rates[r], at.steered[r] = rate, rate * at.factors[r]
        if r // _GROUP != group:
            _sum_group(at, group)
            group = np.uint32(r // _GROUP)
    _sum_group(at, group)
    return change


@inline
def _fire_among_few(code: Code, work: Work, at: _Scratch, fired: Any) -> tuple[float, float]:
    """Fire, renew every rate, and give Σq and Σq − Σw.

    The work is the same for each channel, so the processor never guesses a branch wrong. That is
    worth more than to skip some of a few products.
    """
    for i in range(len(code.weight)):
        work.counts[i] += code.change[fired, i]
    escape = excess = 0.0
    for r in range(len(at.rates)):
        at.rates[r] = rate = common_rate(code, work, r)
        at.steered[r] = steered = rate * at.factors[r]
        escape += steered
        excess += rate * at.excess[r]
    return escape, excess


@inline
def _escape(at: _Scratch) -> float:
    total = 0.0
    for group in range(len(at.sums)):
        total += at.sums[group]
    return total


@inline
def _pick(weights: Floats, first: Any, count: int, mark: float) -> tuple[Any, float]:
    """Find the weight in which a mark falls, and how far into it. No branch is taken by chance."""
    passed, total, before = np.uint64(0), 0.0, 0.0
    for j in range(count - 1):
        total += weights[first + np.uint64(j)]
        passed += np.uint64(total <= mark)
        before = total if total <= mark else before
    chosen = first + passed
    while weights[chosen] == 0:  # rounding has carried the mark beyond the last weight
        chosen -= np.uint64(1)
    return chosen, mark - before


@inline
def _is_stale(shape: Shape, at: _Scratch, fired: Any) -> bool:
    """Move the coordinates, and say whether one has left its range."""
    layout, stale = shape.layout, False
    for j in range(layout.moved.first[fired], layout.moved.first[fired + 1]):
        k = layout.moved.entries[j]
        at.y[k] += layout.moves[fired, k]
        stale |= (at.y[k] < at.lowest[k]) | (at.y[k] > at.highest[k])
    return stale


@kernel
def _evolve(
    code: Code,
    work: Work,
    counters: Counters | None,
    counts: Floats,
    shape: Shape,
    at: _Scratch,
    tilts: Floats,
    state_change: Floats,
    s: float,
    patience: int,
    rows: Rows,
    slots: Ints,
    key: np.uint64,
    duration: float,
    log_weights: Floats,
    increments: Floats,
) -> int:
    """Give the number of jumps made, or −1 − i if clone i never reached the end.

    Without ``counters``, the compiler drops all that serves them.
    """
    all_jumps, curved, in_group = 0, shape.layout.n_steps > 0, min(_GROUP, len(tilts))
    few = len(tilts) <= _GROUP and len(code.weight) <= _GROUP and code.is_common
    if not curved:
        _renew_gains(shape, tilts, at)
    for i in range(len(rows)):
        stream = open_stream(key, np.uint64(slots[i]))
        load(work, rows, i)
        time = log_weight = counted = integral = state_rate = 0.0
        for species in range(len(code.weight)):
            state_rate += code.weight[species] * work.counts[species]
        for r in range(len(tilts)):
            at.rates[r] = rate_of(code, work, r)
        if curved:
            fill_coordinates(shape.layout, rows, i, at.y)
            _renew_gains(shape, tilts, at)
        excess, escape = _steer_all(at), _escape(at)
        if counters is not None:
            begin_tally(work, counters, counts, i, duration)
        for jumps in range(patience + 1):
            if counters is not None and counters.entropy_weight:
                excess, escape = _steer_by_state(code, work, counters, s, at), _escape(at)
            if jumps == patience or not escape < HUGE:
                store(work, rows, i)
                return -1 - i
            wait, stream = next_exponential(stream)
            wait = wait / escape if escape > 0 else math.inf
            stay = min(wait, duration - time)
            log_weight += excess * stay
            integral += state_rate * stay
            time += wait
            if time >= duration:
                break
            uniform, stream = next_uniform(stream)
            if few:
                fired, _ = _pick(at.steered, np.uint64(0), in_group, uniform * escape)
            else:
                group, mark = _pick(at.sums, np.uint64(0), len(at.sums), uniform * escape)
                fired, _ = _pick(at.steered, group * np.uint64(_GROUP), in_group, mark)
            if counters is not None:
                if len(counts):
                    tally(code, work, counters, counts, i, fired, at.rates[fired], duration - time)
                if counters.entropy_weight:
                    counted += remainder_of(code, work, counters, fired, at.rates[fired])
            if few:
                escape, excess = _fire_among_few(code, work, at, fired)
            else:
                fire(code, work, fired, 1)
                excess += _update_rates(code, work, at, fired)
                escape = _escape(at)
            counted += code.increment[fired]
            state_rate += state_change[fired]
            log_weight -= at.gains[fired] - tilts[fired]
            if curved and _is_stale(shape, at, fired):
                _renew_gains(shape, tilts, at)
                excess, escape = _steer_all(at), _escape(at)
            all_jumps += 1
        store(work, rows, i)
        log_weights[i], increments[i] = log_weight - s * integral, counted + integral
    return all_jumps


def jump_seconds(network: Network, shape: Shape) -> float:
    """Give the rough cost of one jump."""
    layout, n_channels = shape.layout, len(network.constant)
    dependents = len(network.code.dependents.entries) / n_channels
    seconds = 20e-9 + 0.1e-9 * n_channels + dependents * (8e-9 if network.functions else 3e-9)
    seconds += 60e-9 * n_channels * network.varies + 40e-9 * bool(network.counters.increments.size)
    if layout.n_steps:
        terms = len(layout.moved.entries) + len(layout.moved_pairs.entries) + len(shape.corners)
        between = max(1.0, _STALE * float(shape.spacing.min())) ** 2
        states = np.log(shape.spacing * layout.n_steps / 2).sum()
        new = math.exp(min(0.0, states + math.log(n_channels / _REMEMBERED)))
        renewal = 10e-9 + 3e-9 * n_channels + new * (10e-9 * n_channels + 6e-9 * terms)
        seconds += 5e-9 + renewal / between
    return seconds


class NetworkDynamics(TallyingEvents):
    """A network at one bias, steered by a guide of this shape."""

    def __init__(
        self, model: Model, network: Network, s: float, shape: Shape, interval_jumps: float
    ) -> None:
        setup = 30e-9 + 5e-9 * len(network.constant)
        super().__init__(model, float(s), interval_jumps, jump_seconds(network, shape), setup)
        require_bearable(s, network.increment[network.live])
        self._network, self._shape, self._probing = network, shape, False
        self._tilts = np.where(network.live, -s * network.increment, 0.0)
        self._scratches: dict[int, _Scratch] = {}
        self._state_change = np.einsum("ri,i->r", network.change, network.weight)

    def _scratch(self) -> _Scratch:
        """Give this thread's own."""
        if (thread := threading.get_ident()) not in self._scratches:
            n, axes = len(self._tilts), len(self._shape.low)
            groups, terms = -(-n // _GROUP), axes + len(self._shape.corners)
            states = 1 << (_REMEMBERED // n // 2).bit_length() if self._shape.layout.n_steps else 1
            sizes: Any = (
                n,
                groups * _GROUP,
                n,
                n,
                n,
                groups,
                axes,
                axes,
                axes,
                terms,
                (states, n, 3),
            )
            arrays: list[Any] = [*map(np.zeros, sizes), np.zeros(states, np.uint64)]
            self._scratches[thread] = _Scratch(*arrays)
        return self._scratches[thread]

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
        patience = int(_PROBE_PATIENCE * self._interval_jumps) if self._probing else MAX_JUMPS
        before = rows.copy() if self._probing else rows[:0]
        fixed = self._shape, self._scratch(), self._tilts, self._state_change, self.s, patience
        clones = rows, slots, np.uint64(key), float(duration), log_weights, increments
        network = self._network
        counters = network.counters if len(counts) or network.varies else None
        if (jumps := network.call(_evolve, counters, counts, *fixed, *clones)) >= 0:
            return int(jumps)
        if self._probing:  # this interval is too long, which is all that a probe asks
            rows[:], log_weights[:] = before, np.arange(len(rows))
            return patience
        raise self._endless(rows[-1 - jumps][None], duration)

    def _endless(self, row: Rows, duration: float) -> Exception:
        """Tell a process that has run away from an interval that is merely too long."""
        network = self._network
        if self._fastest(row) < _RUNAWAY_GROWTH * self._fastest(network.initial):
            return too_many_jumps(self.s, duration)
        return Runaway(
            f"At s={self.s:g} the counts explode: a clone has reached {network.show(row[0])}, and "
            f"makes more than {MAX_JUMPS:,} jumps in an interval dt={duration:g}",
            "If they level off higher up, use a smaller dt. Otherwise add a reaction that limits "
            "them, or end the run sooner",
        )

    def tentative(self) -> NetworkDynamics:
        """Give dynamics that take back an interval with far too many jumps, and raise no error."""
        probing = copy.copy(self)
        probing._probing = True
        return probing

    def _run_probe(self) -> tuple[float, float]:
        return EventDynamics._run_probe(self.tentative())

    def _fastest(self, rows: Rows) -> float:
        factors = np.exp(np.maximum(self._tilts, 0.0))
        return float((self._network.rates(rows) * factors).sum(axis=1).max())
