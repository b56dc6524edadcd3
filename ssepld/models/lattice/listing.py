"""List every state that a small lattice model can reach, and every jump between them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Floats, JumpTable, Rows
from ssepld.models.lattice import kernels
from ssepld.models.lattice.rules import Rules

MAX_STATES = 300_000
#: Bounds the rules evaluated, and so the time and memory, whatever the shape of the model.
_MAX_EVALUATIONS = 30_000_000


def _check_size(rules: Rules, count: int, max_states: int) -> None:
    n_sites, n_moves, n_values = rules.n_sites, rules.code.n_moves, rules.code.n_values
    limit = min(max_states, _MAX_EVALUATIONS // (n_sites * n_moves))
    if count <= limit:
        return
    why = f" with {n_sites * n_moves:,} moves to try in each" * (limit < max_states)
    smaller = [name for name, size in (("L", n_sites - 1), ("n_values", n_values - 2)) if size]
    raise SolverError(
        f"With L={n_sites} and n_values={n_values:,} this model reaches more than {limit:,} "
        f"states, which is too many to list{why}. Lower {' or '.join(smaller or ['n_moves'])}, "
        "or use ssepld.estimate, which lists none."
    )


def _initial_states(rules: Rules, max_states: int) -> tuple[Rows, Floats]:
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
        rules.call(kernels.next_site, rules.initial, rows, site, chances)
        _check_size(rules, int(np.count_nonzero(chances)), max_states)
        parent, value = np.nonzero(chances)
        rows, weights = rows[parent], weights[parent] * chances[parent, value]
        word, shift = divmod(site * rules.bits, 64)
        rows[:, word] |= value.astype(np.uint64) << np.uint64(shift)
    return rows, weights


def _as_keys(rows: Rows) -> list[Any]:
    return rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()


def jump_table(rules: Rules, max_states: int = MAX_STATES) -> JumpTable:
    """Search outwards from the initial states, numbering states as they are found."""
    frontier, weights = _initial_states(rules, max_states)
    numbers = {key: number for number, key in enumerate(_as_keys(frontier))}
    pieces, done = [], 0
    while len(frontier):
        found = []
        for rows in rules.batches(frontier):
            rates, increments, integrands = rules.survey(rows)
            jumps = source, sites, moves = np.nonzero(rates)
            reached, known = rules.after(rows[source], sites, moves), len(numbers)
            keys = _as_keys(reached)
            target = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
            _check_size(rules, len(numbers), max_states)
            new = np.flatnonzero(target >= known)
            found.append(reached[new[np.unique(target[new], return_index=True)[1]]])
            pieces.append(
                (rows, integrands.sum(1), done + source, target, rates[jumps], increments[jumps])
            )
            done += len(rows)
        frontier = np.concatenate(found)
    states, *columns = map(np.concatenate, zip(*pieces, strict=True))
    return JumpTable(states, np.pad(weights, (0, done - len(weights))), *columns)
