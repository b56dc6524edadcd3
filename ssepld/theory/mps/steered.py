"""Gillespie's method for any local model, steered by a matrix product state.

A jump from x to y is made at the tilted rate times h(y)/h(x). The products of the matrices to the
left and to the right of each bond are kept, so each ratio costs only the sites that its move
changes. Where h is poor a ratio can be absurd, so it is capped. The weight

    ln Υ = ∫ (steered rates − plain rates − s·g) dt − Σ ln(factor of each jump made)

is exact whatever the factors are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.jumping import Exits
from ssepld.models.local import LocalTerms
from ssepld.theory.mps.amplitudes import (
    Product,
    log_sum,
    normalise,
    read,
    step_left,
    step_right,
    write,
)

#: Under the true h, no steered rate exceeds ψ + escape rate + s·g. We allow this many times that.
_HEADROOM = 4.0
#: The logarithm of the least factor, which keeps every jump possible.
_LEAST_GAIN = -40.0


class Moves(NamedTuple):
    """The terms of a model at one bias, in flat arrays."""

    #: For each term: the number of its places, those places, and where its patterns start.
    counts: Ints
    places: Ints
    origins: Ints
    #: For each pattern.
    rates: Floats
    tilted: Floats
    increments: Floats
    integrands: Floats
    after: Ints
    s: float
    #: The guide's |ψ|, and the power of h that steers.
    growth: float
    strength: float


def moves_of(local: LocalTerms, order: Ints, s: float, psi: float, strength: float) -> Moves:
    counts = np.array([len(term.sites) for term in local.terms])
    places = np.zeros((len(counts), counts.max()), np.int64)
    place_of = np.argsort(order)
    for row, term in zip(places, local.terms, strict=True):
        row[: len(term.sites)] = place_of[list(term.sites)]
    origins = np.cumsum([0, *(len(term.rate) for term in local.terms)])
    _, *columns = zip(*local.terms, strict=True)
    rates, increments, integrands, after = map(np.concatenate, columns)
    tilted = rates * np.exp(-s * increments)
    return Moves(
        counts, places, origins, rates, tilted, increments, integrands, after, s, abs(psi), strength
    )


def limited(exits: Exits, gains: Floats, s: float, psi: float) -> Floats:
    """Give what `evolve` makes of these changes of ln h."""
    tilted = exits.rate * np.exp(-s * exits.increment)
    sizes = exits.escape + np.bincount(exits.source, tilted, len(exits.escape))
    cap = _HEADROOM * (abs(psi) + sizes + np.abs(s * exits.state_rate))
    return np.minimum(np.maximum(gains, _LEAST_GAIN), np.log(cap[exits.source] / tilted))


@inlined
def _set(moves: Moves, term: int, pattern: int, d: int, values: Ints) -> tuple[int, int]:
    """Put a pattern on a term's places. Gives the range of the places that changed."""
    low, high = len(values), 0
    for j in range(moves.counts[term]):
        place = moves.places[term, j]
        if values[place] != pattern % d:
            values[place], low, high = pattern % d, min(low, place), max(high, place + 1)
        pattern //= d
    return low, high


@kernel(error_model="numpy")
def evolve(
    h: Product,
    moves: Moves,
    rows: Rows,
    slots: Ints,
    key: np.uint64,
    duration: float,
    log_weights: Floats,
    increments: Floats,
    most_jumps: int,
) -> int:
    """Give the number of jumps made, or −1 if one clone made too many."""
    (n, d), n_terms, size = h.faint.shape, len(moves.places), h.sizes.max()
    values, entries = np.empty(n, np.int64), np.empty(n_terms, np.int64)
    left, right, middle = np.ones((n + 1, size)), np.ones((n + 1, size)), np.empty((2, size))
    log_left, log_right, faint = np.zeros(n + 1), np.zeros(n + 1), np.zeros(n + 1)
    gains, running, all_jumps = np.empty(n_terms), np.empty(n_terms), 0
    for i in range(len(rows)):
        stream = open_stream(key, np.uint64(slots[i]))
        read(h, rows[i], values)
        time = log_weight = total = 0.0
        first, stop = 0, n
        for _ in range(most_jumps):
            for place in range(first, n):
                step_right(h, place, values[place], left, place, left, place + 1)
                log_left[place + 1] = log_left[place] + normalise(
                    left, place + 1, h.sizes[place + 1]
                )
                faint[place + 1] = faint[place] + h.faint[place, values[place]]
            for place in range(stop - 1, 0, -1):
                step_left(h, place, values[place], right)
                log_right[place] = log_right[place + 1] + normalise(right, place, h.sizes[place])
            log_h, escape, tilted, integrand = log_sum(log_left[n], faint[n]), 0.0, 0.0, 0.0
            for term in range(n_terms):
                pattern = 0
                for j in range(moves.counts[term] - 1, -1, -1):
                    pattern = pattern * d + values[moves.places[term, j]]
                at = entries[term] = moves.origins[term] + pattern
                escape, tilted = escape + moves.rates[at], tilted + moves.tilted[at]
                integrand += moves.integrands[at]
            cap = _HEADROOM * (moves.growth + escape + tilted + abs(moves.s * integrand))
            steered = 0.0
            for term in range(n_terms):
                at, gain = entries[term], 0.0
                if moves.tilted[at] > 0:
                    low, high = _set(moves, term, moves.after[at], d, values)
                    if low < high:
                        moved = faint[n] - faint[high] + faint[low]
                        for place in range(low, high):
                            old, row = (left, low) if place == low else (middle, place % 2)
                            step_right(h, place, values[place], old, row, middle, 1 - place % 2)
                            moved += h.faint[place, values[place]]
                        amplitude = 0.0
                        for b in range(h.sizes[high]):
                            amplitude += middle[high % 2, b] * right[high, b]
                        log = np.log(abs(amplitude)) + log_left[low] + log_right[high]
                        gain = max(moves.strength * (log_sum(log, moved) - log_h), _LEAST_GAIN)
                        gain = min(gain, math.log(cap / moves.tilted[at]))
                        _set(moves, term, at - moves.origins[term], d, values)
                    steered += moves.tilted[at] * math.exp(gain)
                gains[term], running[term] = gain, steered
            uniform, stream = next_uniform(stream)
            wait = -math.log(uniform) / steered if steered > 0 else math.inf
            stay = min(wait, duration - time)
            log_weight += (steered - escape - moves.s * integrand) * stay
            total += integrand * stay
            time += wait
            if time >= duration:
                break
            uniform, stream = next_uniform(stream)
            term = 0
            while running[term] < uniform * steered:
                term += 1
            first, stop = _set(moves, term, moves.after[entries[term]], d, values)
            log_weight -= gains[term]
            total += moves.increments[entries[term]]
            all_jumps += 1
        else:
            return -1
        write(h, values, rows[i])
        log_weights[i], increments[i] = log_weight, total
    return all_jumps


@kernel(error_model="numpy")
def propose(
    h: Product,
    chances: Floats,
    endings: Floats,
    share: float,
    rows: Rows,
    slots: Ints,
    key: np.uint64,
    log_chances: Floats,
) -> None:
    """Redraw a share of the rows from h times a product of chances. Gives each row's chance so.

    ``endings`` are the sums of that over all that follows each bond.
    """
    (n, d), size = h.faint.shape, h.sizes.max()
    values, vectors, weights = np.empty(n, np.int64), np.empty((d + 1, size)), np.empty(d)
    for i in range(len(rows)):
        uniform, stream = next_uniform(open_stream(key, np.uint64(slots[i])))
        redrawn, vectors[d, 0], log_chances[i] = uniform < share, 1.0, 0.0
        read(h, rows[i], values)
        for place in range(n):
            total = 0.0
            for value in range(d):
                step_right(h, place, value, vectors, d, vectors, value)
                weight = 0.0
                for b in range(h.sizes[place + 1]):
                    weight += vectors[value, b] * endings[place + 1, b]
                weights[value] = chances[place, value] * (abs(weight) + 1e-200)
                total += weights[value]
            if redrawn:
                uniform, stream = next_uniform(stream)
                value, mark = 0, uniform * total
                while value < d - 1 and mark > weights[value]:
                    value, mark = value + 1, mark - weights[value]
                values[place] = value
            log_chances[i] += np.log(weights[values[place]] / total)
            for b in range(h.sizes[place + 1]):
                vectors[d, b] = vectors[values[place], b]
            normalise(vectors, d, h.sizes[place + 1])
        write(h, values, rows[i])
