"""Dynamics from a table of the moves, which call no rule and cost the same on any lattice.

Every move has a Poisson clock of one rate Λ, the greatest tilted rate. When a clock rings, its move
is made with probability (its tilted rate)/Λ. The pattern around the move gives that probability,
what it changes, and how it changes the growth rate of the weight. So a step needs no sum of rates,
and has no branch. The process and the weights are those of `ssepld.models.jumps.tilt`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.compiled.streams import counted_bits, exponential_of, next_bits, open_stream
from ssepld.models.base import Dynamics, Floats, Ints, Rows
from ssepld.models.jumps.events import MAX_JUMPS, too_many_jumps
from ssepld.models.jumps.tilt import require_bearable, tilted
from ssepld.models.lattice.kernels.effects import Effects
from ssepld.models.lattice.kernels.rules import Rules

U = np.uint64
#: Rings whose random numbers are drawn together, in a loop that the compiler vectorises.
_BLOCK = 128
#: One draw of this many bits, times the number of moves, gives a move and a fraction.
_BITS = 50
_MOST_RINGS = 20 * MAX_JUMPS


class Places(NamedTuple):
    """Where to look patterns up. A tuple tells its length to the compiler, to unroll loops."""

    origins: Any
    sites: Any
    strides: Any


class Table(NamedTuple):
    """A model at one bias."""

    #: The terms, and for each entry its shares of the growth rates of ln Υ and of A.
    terms: Places
    shares: Floats
    #: The moves. For each wide entry: its probability in units of 2^(−_BITS); its changes to the
    #: first sites; and its changes to those two growth rates, and its increment.
    moves: Places
    chances: Rows
    changes: Any
    each_change: Any
    gains: Floats
    #: The rate at which any clock rings.
    ring_rate: float
    n_sites: int
    bits: int


def _places(origins: Ints, sites: Ints, n_values: int) -> Places:
    strides = tuple(n_values**j for j in range(sites.shape[1]))
    return Places(origins.astype(np.uint32), sites.astype(np.uint32).ravel(), strides)


class TabledDynamics(Dynamics):
    def __init__(self, rules: Rules, effects: Effects, s: float) -> None:
        terms, own, n_values = effects.terms, effects.own, rules.code.n_values
        require_bearable(s, terms.increments)
        rates, excess = tilted(terms.rates, terms.increments, s)
        clock = max(float(rates.max()), 1e-280)
        growth = excess - s * terms.integrands
        shares = np.column_stack([growth, terms.integrands])
        gains = (shares[effects.after] - shares[effects.before]).sum(axis=1)
        self.s = s
        self._table = Table(
            _places(terms.origins, terms.sites, n_values),
            shares.ravel(),
            _places(effects.origins, effects.sites, n_values),
            np.rint(rates[own] / clock * 2.0**_BITS).astype(U),
            terms.changes[own].astype(np.int16).ravel(),
            (0,) * terms.changes.shape[1],
            np.column_stack([gains, terms.increments[own]]).ravel(),
            clock * len(effects.origins),
            rules.n_sites,
            rules.bits,
        )
        self.cost = self._table.ring_rate * (7e-9 + 0.6e-9 * effects.sites.shape[1])

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        if self._table.ring_rate * duration > _MOST_RINGS:
            raise too_many_jumps(self.s, duration)
        _evolve(self._table, rows, slots, U(key), float(duration), log_weights, increments)


@inlined
def _entry(places: Places, values: Any, which: Any) -> Any:
    entry, first = U(places.origins[which]), which * U(len(places.strides))
    for j in range(len(places.strides)):
        entry += U(values[U(places.sites[first + U(j)])]) * U(places.strides[j])
    return entry


@kernel(error_model="numpy", _nrt=False)
def _run(
    table: Table, values: Any, draws: Rows, waits: Floats, counter: Any, duration: float
) -> tuple[float, float]:
    """Evolve one clone. Gives ln Υ and the increment of A."""
    moves, growth, integrand = table.moves, 0.0, 0.0
    for term in range(len(table.terms.origins)):
        entry = U(2) * _entry(table.terms, values, U(term))
        growth, integrand = growth + table.shares[entry], integrand + table.shares[entry + U(1)]
    # Time is counted in mean waits between rings.
    end, rung, n_changes = duration * table.ring_rate, U(0), U(len(table.each_change))
    now = log_weight = integral = counted = 0.0
    over = False
    while not over:
        size = int(min(_BLOCK, end - now + 8))
        for k in range(size):
            at = U(2) * (rung + U(k))
            draws[U(k)] = (counted_bits(counter, at) >> U(64 - _BITS)) * U(len(moves.origins))
            waits[U(k)] = exponential_of(counted_bits(counter, at + U(1)))
        rung += U(size)
        for k in range(size):
            wait = waits[U(k)]
            if now + wait >= end:
                over = True
                break
            now += wait
            log_weight += growth * wait
            integral += integrand * wait
            move, fraction = draws[U(k)] >> U(_BITS), draws[U(k)] & U((1 << _BITS) - 1)
            entry = _entry(moves, values, move)
            entry &= U(np.int64(fraction - table.chances[entry]) >> 63)  # or 0, which does nothing
            for j in range(len(table.each_change)):
                site = U(moves.sites[move * U(len(moves.strides)) + U(j)])
                values[site] += table.changes[entry * n_changes + U(j)]
            growth += table.gains[U(3) * entry]
            integrand += table.gains[U(3) * entry + U(1)]
            counted += table.gains[U(3) * entry + U(2)]
    log_weight += growth * (end - now)
    integral += integrand * (end - now)
    return log_weight / table.ring_rate, counted + integral / table.ring_rate


@kernel(error_model="numpy")
def _evolve(
    table: Table,
    rows: Rows,
    slots: Ints,
    key: Any,
    duration: float,
    log_weights: Floats,
    increments: Floats,
) -> None:
    values, draws = np.zeros(table.n_sites + 1, np.int32), np.empty(_BLOCK, U)
    waits, per_word, mask = np.empty(_BLOCK), 64 // table.bits, U((1 << table.bits) - 1)
    for i in range(len(rows)):
        for site in range(table.n_sites):
            at = U(site * table.bits)
            values[U(site)] = (rows[i, at >> U(6)] >> (at & U(63))) & mask
        counter, _ = next_bits(open_stream(key, U(slots[i])))
        log_weights[i], increments[i] = _run(table, values, draws, waits, counter, duration)
        for first in range(0, table.n_sites, per_word):
            word = U(0)
            for site in range(first, min(table.n_sites, first + per_word)):
                word |= U(values[U(site)]) << U((site - first) * table.bits)
            rows[i, first // per_word] = word
