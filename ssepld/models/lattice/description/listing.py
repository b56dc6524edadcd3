"""List a lattice model's initial states and jumps, within limits on time and memory."""

from __future__ import annotations

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Rows
from ssepld.models.jumping import Exits, fastest
from ssepld.models.lattice.kernels import evaluation
from ssepld.models.lattice.kernels.rules import Rules

#: Bounds the rules evaluated in a listing, and so its time and memory, whatever the model's shape.
_MAX_EVALUATIONS = 30_000_000


def listable(rules: Rules) -> int:
    """Count the states at which every move can be tried."""
    return _MAX_EVALUATIONS // (rules.n_sites * rules.code.n_moves)


def too_many_states(rules: Rules, most: int) -> SolverError:
    n_sites, n_moves, n_values = rules.n_sites, rules.code.n_moves, rules.code.n_values
    why = f" with {n_sites * n_moves:,} moves to try in each" * (most == listable(rules))
    smaller = [name for name, size in (("L", n_sites - 1), ("n_values", n_values - 2)) if size]
    return SolverError(
        f"With L={n_sites} and n_values={n_values:,} this model reaches more than {most:,} "
        f"states, which is too many to list{why}. Lower {' or '.join(smaller or ['n_moves'])}, "
        "or use ssepld.estimate, which lists none."
    )


def initial_states(rules: Rules, most: int) -> tuple[Rows, Floats]:
    """Follow every choice that ``initial`` allows, site by site."""
    if rules.fixed_start is not None:
        return rules.fixed_start[None].copy(), np.ones(1)
    rows, weights = np.zeros((1, rules.n_words), np.uint64), np.ones(1)
    for site in range(rules.n_sites):
        if len(rows) * rules.code.n_values > _MAX_EVALUATIONS:
            raise SolverError(
                f"initial allows more than {len(rows):,} states, too many to follow through "
                f"n_values={rules.code.n_values:,} values at each further site. Give one initial "
                "state, lower n_values, or use ssepld.estimate, which lists no states."
            )
        chances = np.empty((len(rows), rules.code.n_values))
        rules.call(evaluation.next_site, rules.initial, rows, site, chances)
        if np.count_nonzero(chances) > most:
            raise too_many_states(rules, most)
        parent, value = np.nonzero(chances)
        rows, weights = rows[parent], weights[parent] * chances[parent, value]
        word, shift = divmod(site * rules.bits, 64)
        rows[:, word] |= value.astype(np.uint64) << np.uint64(shift)
    rules.compare_starts(rows)
    return rows, weights


def exits(rules: Rules, rows: Rows, most: int | None) -> Exits:
    """Try every move in each state, and make those that are wanted."""
    pieces, done = [], 0
    for part in rules.batches(rows):
        rates, increments, integrands = rules.survey(part)
        rules.compare_moves(part, rules.listed, rates.size, 1000)
        possible = np.nonzero(rates)
        kept = fastest(possible[0], rates[possible], most)
        jumps = source, sites, moves = tuple(index[kept] for index in possible)
        reached = rules.after(part[source], sites, moves)
        by_state = rates.sum((1, 2)), integrands.sum(1)
        pieces.append((done + source, reached, rates[jumps], increments[jumps], *by_state))
        done += len(part)
    return Exits(*map(np.concatenate, zip(*pieces, strict=True)))
