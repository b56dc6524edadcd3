"""Compiled loops that apply the rules of a lattice model to many states."""

from __future__ import annotations

import math

import numpy as np

from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.lattice.kernels.calls import (
    HUGE,
    INITIAL,
    NO_VALUE,
    OBSERVABLE,
    Code,
    Fault,
    Work,
    ask_move,
    ask_state,
    check_unchanged,
    checked,
    choose,
    kernel,
    make_jump,
    note,
    pack_row,
    rate_of,
    unpack_row,
)
from ssepld.models.lattice.kernels.counting import increment_of, integrand_of


@kernel
def _chances(code: Code, work: Work, initial: int, site: int, chances: Floats) -> None:
    """Give the probability of each value of a site, given the sites before it."""
    total = 0.0
    for value in range(code.n_values):
        note(work, INITIAL, site, value)
        chances[value] = checked(work, ask_move(initial, work.state, site, value), 0.0)
        total += chances[value]
    if total == 0:
        raise Fault(NO_VALUE)
    for value in range(code.n_values):
        chances[value] /= total


@kernel
def start(
    code: Code, work: Work, initial: int, rows: Rows, slots: Ints, key: np.uint64, chances: Floats
) -> None:
    """Draw initial states, site by site."""
    for i in range(len(rows)):
        stream = open_stream(key, np.uint64(slots[i]))
        for site in range(len(work.state)):
            work.state[site] = 0
        for site in range(len(work.state)):
            _chances(code, work, initial, site, chances)
            uniform, stream = next_uniform(stream)
            work.state[site] = choose(chances, 0, code.n_values, uniform)
        pack_row(code, work, rows[i])


@kernel
def next_site(code: Code, work: Work, initial: int, rows: Rows, site: int, chances: Floats) -> None:
    """Give, for each partly drawn state, the probabilities of the values of its next site."""
    for i in range(len(rows)):
        unpack_row(rows[i], code.bits, work.state)
        _chances(code, work, initial, site, chances[i])


@kernel
def log_initial(code: Code, work: Work, initial: int, values: Ints, chances: Floats) -> float:
    """Give the logarithm of the probability that `start` draws these values."""
    total = 0.0
    for site in range(len(values)):
        _chances(code, work, initial, site, chances)
        if chances[values[site]] == 0:
            return -math.inf
        total += math.log(chances[values[site]])
        work.state[site] = values[site]
    return total


@kernel
def survey(
    code: Code, work: Work, rows: Rows, rates: Floats, increments: Floats, integrands: Floats
) -> None:
    """Evaluate every rule at every site of each row."""
    for i in range(len(rows)):
        unpack_row(rows[i], code.bits, work.state)
        for site in range(len(work.state)):
            for move in range(code.n_moves):
                rate = rates[i, site, move] = rate_of(code, work, site, move)
                increments[i, site, move] = increment_of(code, work, site, move, rate)
            integrands[i, site] = integrand_of(code, work, site)
        check_unchanged(code, work, rows[i])


@kernel
def make_jumps(code: Code, work: Work, rows: Rows, sites: Ints, moves: Ints) -> None:
    """Make one given jump in each row."""
    for i in range(len(rows)):
        unpack_row(rows[i], code.bits, work.state)
        make_jump(code, work, sites[i], moves[i])
        pack_row(code, work, rows[i])


@kernel
def measure(code: Code, work: Work, observable: int, rows: Rows, values: Floats) -> None:
    """Evaluate a function of the state on each row."""
    note(work, OBSERVABLE, 0, 0)
    for i in range(len(rows)):
        unpack_row(rows[i], code.bits, work.state)
        values[i] = checked(work, ask_state(observable, work.state), -HUGE)
