"""Gillespie's method at steered rates that are looked up, and so call no rule.

`ssepld.models.lattice.kernels.factors` makes each rate a product of a few entries. A jump shifts
the entries that look at the sites which it changed, and multiplies the rates near them out again.
The process and the weights are those of `ssepld.models.lattice.kernels.gillespie`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from ssepld.compiled import jit
from ssepld.compiled.lanes import intrinsic
from ssepld.compiled.streams import exponential_of, next_bits, next_uniform, open_stream
from ssepld.models.base import Dynamics, Floats, Ints, Rows
from ssepld.models.jumps.events import MAX_JUMPS, require_finite, too_many_jumps
from ssepld.models.jumps.tilt import require_bearable, tilted
from ssepld.models.lattice.kernels.calls import choose, inline, kernel, unpack_row
from ssepld.models.lattice.kernels.factors import LANES, Blocks, Factors
from ssepld.models.lattice.kernels.ledger import total_of
from ssepld.models.lattice.kernels.tabulation import Terms
from ssepld.models.lattice.kernels.tree import Tree, add_up, draw, empty_tree, grand_total

U = np.uint64


class Tables(NamedTuple):
    """By entry: the factor, its share of the gain, and the entry of its term."""

    factor: Floats
    gain: Floats
    own: Any


class Clone(NamedTuple):
    """All that the loop knows of the clone in hand."""

    state: Ints
    #: By block and lane.
    entries: Any
    #: By term.
    steered: Floats
    plain: Floats
    integrands: Floats
    #: Its leaves are the groups.
    tree: Tree


@intrinsic
def _add_lanes(typer: Any, into: Any, at: Any, strides: Any, place: Any, times: Any) -> Any:
    """Add a multiple of one block of strides to one block of entries, as a single vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.IntType(32), LANES)

        def block(array: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, values[array]).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [values[array + 1]])

        target, factors = block(0), ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, values[4], ir.IntType(32)(lane))
        change = builder.mul(builder.load(block(2), align=4), factors)
        builder.store(builder.add(builder.load(target, align=4), change), target, align=4)

    return types.none(into, types.uint64, strides, types.uint64, types.int32), generate


@inline
def _shift(blocks: Blocks, clone: Clone, site: Any, change: int) -> None:
    for k in range(U(blocks.watchers.first[site]), U(blocks.watchers.first[site + U(1)])):
        _add_lanes(clone.entries, blocks.watchers.items[k], blocks.strides, k, change)


@inline
def _four(factor: Floats, entries: Any, at: Any) -> tuple[float, float, float, float]:
    return (
        factor[np.uint32(entries[at])],
        factor[np.uint32(entries[at + U(1)])],
        factor[np.uint32(entries[at + U(2)])],
        factor[np.uint32(entries[at + U(3)])],
    )


@inline
def _multiply_out(blocks: Blocks, factor: Floats, clone: Clone, group: Any) -> None:
    """Renew a group's steered rates, and its leaf of the tree."""
    total = 0.0
    for half in range(0, LANES, 4):
        a = b = c = d = 1.0
        for block in range(U(blocks.first[group]), U(blocks.first[group + U(1)])):
            p, q, r, t = _four(factor, clone.entries, U(LANES) * block + U(half))
            a, b, c, d = a * p, b * q, c * r, d * t
        at = U(LANES) * group + U(half)
        clone.steered[at], clone.steered[at + U(1)] = a, b
        clone.steered[at + U(2)], clone.steered[at + U(3)] = c, d
        total += (a + b) + (c + d)
    clone.tree.nodes[U(clone.tree.first_leaf) + group] = total


@inline
def _own_entry(blocks: Blocks, tables: Tables, clone: Clone, term: Any) -> Any:
    at = U(LANES) * U(blocks.first[term // U(LANES)]) + term % U(LANES)
    return U(tables.own[np.uint32(clone.entries[at])])


@inline
def _take_up(terms: Terms, blocks: Blocks, tables: Tables, clone: Clone) -> None:
    for at in range(len(clone.entries)):
        clone.entries[at] = blocks.origins[at]
    for site in range(len(clone.state)):
        _shift(blocks, clone, U(site), clone.state[site])
    n_groups = len(blocks.first) - 1
    for group in range(n_groups):
        _multiply_out(blocks, tables.factor, clone, U(group))
        if group & 7 == 7 or group == n_groups - 1:
            add_up(clone.tree, group)
    for term in range(len(clone.plain)):
        own = _own_entry(blocks, tables, clone, U(term))
        clone.plain[term], clone.integrands[term] = terms.rates[own], terms.integrands[own]


@inline
def _jump(
    terms: Terms, blocks: Blocks, tables: Tables, clone: Clone, term: Any
) -> tuple[float, float, float, float]:
    """Make a move. Gives its increment, its gain, and its changes of escape rate and integrand."""
    own, group, gain = _own_entry(blocks, tables, clone, term), term // U(LANES), 0.0
    for block in range(U(blocks.first[group]), U(blocks.first[group + U(1)])):
        gain += tables.gain[np.uint32(clone.entries[U(LANES) * block + term % U(LANES)])]
    for j in range(terms.changes.shape[1]):
        site, change = U(terms.sites[term, j]), terms.changes[own, j]
        if change:
            clone.state[site] += change
            _shift(blocks, clone, site, change)
    stop = U(blocks.regained.first[term + U(1)])
    for k in range(U(blocks.regained.first[term]), stop):
        group = U(blocks.regained.items[k])
        _multiply_out(blocks, tables.factor, clone, group)
        if k + U(1) == stop or blocks.regained.items[k + U(1)] >> 3 != np.int64(group) >> 3:
            add_up(clone.tree, np.int64(group))
    escape = integrand = 0.0
    for k in range(U(blocks.altered.first[term]), U(blocks.altered.first[term + U(1)])):
        other = U(blocks.altered.items[k])
        entry = _own_entry(blocks, tables, clone, other)
        escape += terms.rates[entry] - clone.plain[other]
        integrand += terms.integrands[entry] - clone.integrands[other]
        clone.plain[other], clone.integrands[other] = terms.rates[entry], terms.integrands[entry]
    return terms.increments[own], gain, escape, integrand


@kernel
def _evolve(
    terms: Terms,
    blocks: Blocks,
    tables: Tables,
    clone: Clone,
    bits: int,
    s: float,
    rows: Rows,
    slots: Ints,
    key: np.uint64,
    duration: float,
    log_weights: Floats,
    increments: Floats,
) -> bool:
    """Evolve each row. Says whether all came to an end."""
    tree, last_group = clone.tree, len(blocks.first) - 2
    for i in range(len(rows)):
        stream = open_stream(key, U(slots[i]))
        unpack_row(rows[i], bits, clone.state)
        _take_up(terms, blocks, tables, clone)
        escape, integrand = total_of(clone.plain), total_of(clone.integrands)
        time = log_weight = counted = integral = peak = 0.0
        for _ in range(MAX_JUMPS):
            peak = max(peak, escape)
            if escape < 1e-4 * peak:  # rounding left behind by a fast move would swamp slow ones
                peak = escape = total_of(clone.plain)
            random, stream = next_bits(stream)
            wait = exponential_of(random) / grand_total(tree)  # infinite in a frozen state
            stay = min(wait, duration - time)
            log_weight += (grand_total(tree) - escape) * stay
            integral += integrand * stay
            time += wait
            if not (time < duration and grand_total(tree) < math.inf):
                break
            uniform, stream = next_uniform(stream)
            group, mark = draw(tree, uniform)
            first = LANES * min(group, last_group)  # whatever subnormal rates do to the sums
            term = U(first + choose(clone.steered, first, LANES, mark))
            increment, gain, more_escape, more_integrand = _jump(terms, blocks, tables, clone, term)
            counted, log_weight = counted + increment, log_weight - gain
            escape, integrand = escape + more_escape, integrand + more_integrand
        else:
            return False
        word = 0
        for site in range(len(clone.state)):
            at = site * bits
            word = (word if at & 63 else 0) | clone.state[site] << (at & 63)
            rows[i, at >> 6] = U(word)
        log_weights[i], increments[i] = log_weight - s * integral, counted + integral
    return True


@jit.kernel
def _fill_in(factors: Factors, rates: Floats, theta: Floats) -> Tables:
    factor, gain = np.empty(len(factors.own)), np.empty(len(factors.own))
    for entry in range(len(factor)):
        total = 0.0
        for k in range(factors.before.shape[1]):
            total += theta[U(factors.after[entry, k])] - theta[U(factors.before[entry, k])]
        rate = rates[factors.own[entry]] if factors.leads[entry] else 1.0
        factor[entry], gain[entry] = rate * math.exp(total) if total else rate, total
    return Tables(factor, gain, factors.own)


def jump_seconds(blocks: Blocks) -> float:
    """Give the rough cost of a jump."""
    renewed = np.diff(blocks.first)[blocks.regained.items].sum()
    return 4e-8 + 4e-9 * renewed / max(1, np.count_nonzero(np.diff(blocks.regained.first)))


class FactoredDynamics(Dynamics):
    def __init__(
        self, factors: Factors, n_sites: int, bits: int, s: float, theta: Floats, cost: float
    ) -> None:
        require_bearable(s, factors.terms.increments)
        self._factors, self._n_sites, self._bits, self._theta = factors, n_sites, bits, theta
        self.s, self.cost = s, cost

    @cached_property
    def _tables(self) -> Tables:
        terms = self._factors.terms
        return _fill_in(
            self._factors, tilted(terms.rates, terms.increments, self.s)[0], self._theta
        )

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        terms, blocks = self._factors[:2]
        n_groups, n_terms = len(blocks.first) - 1, len(terms.origins)
        by_term = np.empty(LANES * n_groups), np.empty(n_terms), np.empty(n_terms)
        entries, tree = np.empty_like(blocks.origins), empty_tree(n_groups)
        clone = Clone(np.empty(self._n_sites, np.int64), entries, *by_term, tree)
        how = terms, blocks, self._tables, clone, self._bits, self.s
        if not _evolve(*how, rows, slots, U(key), float(duration), log_weights, increments):
            raise too_many_jumps(self.s, duration)
        require_finite(self.s, log_weights[: len(rows)])
