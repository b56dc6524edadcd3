"""The states among which a model moves, found from its rules and its start.

The generator's top eigenvalue may belong to states that the process never meets, such as the empty
East ring. So the solver is confined to the set that a drawn initial state reaches. That set is
exact, whatever shapes it: conserved numbers, parities, frozen sites or forbidden patterns.

A single long-time limit also needs every state in it to lead back, which is proven too, and every
other initial state to lie in it, which is tested on draws and on states just outside.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.streams import derive_key
from ssepld.errors import SolverError
from ssepld.models.base import Ints
from ssepld.models.local import LocalTerms
from ssepld.theory.mps.diagrams import Diagrams, Rules, TooIntricate
from ssepld.theory.mps.jumps import Jumps, group_rows

#: Initial states that are drawn, and states outside the sector of each kind that are tried.
_DRAWS, _PROBES = 64, 48

_NO_WAY_BACK = (
    "The process can reach states from which it never returns, so it has no single long-time "
    "limit. Start it within one communicating class, or use ssepld.run for a finite time"
)
_SEVERAL_STARTS = (
    "initial allows states that cannot reach each other, such as a frozen one or those with "
    "different conserved numbers, so the model has no single long-time limit. Give one initial "
    "state, or let initial allow only one communicating class"
)


class Sector(NamedTuple):
    #: For each place: from a label and a value to the next label, or −1 if no state goes on so.
    layers: list[Ints]
    #: One of its states, by place.
    member: Ints
    #: Why its top eigenvalue may not be the answer, and the remedy. Empty if it is.
    doubt: str = ""

    def holds(self, states: Ints) -> Any:
        """Say which of these states, by place, are in it."""
        labels = np.zeros(len(states), np.int64)
        for table, values in zip(self.layers, states.T, strict=True):
            labels = np.where(labels < 0, -1, table[labels, values])
        return labels >= 0

    @property
    def log_size(self) -> float:
        """The logarithm of its number of states."""
        counts, log = np.ones(1), 0.0
        for table in reversed(self.layers):
            counts = np.append(counts, 0)[table].sum(axis=1)
            counts, log = counts / counts.max(), log + math.log(counts.max())
        return log


def _all_have_reverses(moves: Jumps) -> bool:
    there, back = (np.hstack([moves.places, *x]) for x in (moves[3:5], moves[4:2:-1]))
    return bool(group_rows(np.vstack([there, back]))[0].max(initial=-1) < len(there))


def _packed_member(layers: list[Ints]) -> list[int]:
    """Give the state with the greatest values first. What it reaches is simple at every step."""
    state, label = [], 0
    for table in layers:
        state.append(int(np.flatnonzero(table[label] >= 0)[-1]))
        label = table[label, state[-1]]
    return state


def _reach(moves: Jumps, start: list[int], tick: Callable[[], None]) -> tuple[list[Ints], bool]:
    """Give the states that a start reaches, and whether they all lead back to it."""
    sets, onwards = Diagrams(moves.n_sites, moves.n_values, tick), Rules(moves, True, False)
    if _all_have_reverses(moves):
        return sets.layers(sets.reached(start, onwards)), True
    backwards = Rules(moves, False, True)
    with contextlib.suppress(TooIntricate):  # a short cut, if direction makes no difference
        either = sets.reached(start, Rules(moves, True, True))
        packed = _packed_member(layers := sets.layers(either))
        if all(sets.reached(packed, rules) == either for rules in (onwards, backwards)):
            return layers, True
    sets = Diagrams(moves.n_sites, moves.n_values, tick)
    reached = sets.reached(start, onwards)
    return sets.layers(reached), sets.within(reached, sets.reached(start, backwards))


def _just_outside(sector: Sector, draws: Ints) -> Ints:
    """Give states that an initial distribution might allow by mistake.

    Some differ from a draw at one site. The others follow the sector up to a dead end, and go on
    as a draw does, or with the values that make up a draw's numbers of each.
    """
    rng, (n_sites, d) = np.random.default_rng(0), (len(sector.layers), sector.layers[0].shape[1])
    found = list(draws[:_PROBES].copy())
    for state in found:
        state[rng.integers(n_sites)] = rng.integers(d)
    spare, parents, ends = np.bincount(draws[0], minlength=d)[None], [], []
    for place, table in enumerate(sector.layers):
        label, value = np.nonzero(table < 0)
        fits = (spare.min(axis=1) >= 0)[label] & (spare[label, value] > 0)
        ends.append(np.array([np.full(len(label), place), label, value, fits]))
        onward, first = np.unique(table, return_index=True)
        parents.append(np.divmod(first[onward >= 0], d))
        spare = spare[parents[-1][0]] - (parents[-1][1][:, None] == np.arange(d))
    dead_ends = rng.permutation(np.hstack(ends).T)
    for kind in (0, 1):
        for place, label, value, fits in dead_ends[dead_ends[:, 3] == kind][:_PROBES]:
            state = draws[rng.integers(len(draws))].copy()
            state[place] = value
            for earlier in reversed(range(place)):
                label, state[earlier] = (each[label] for each in parents[earlier])
            if fits:
                left = np.bincount(draws[0], minlength=d) - np.bincount(state[: place + 1], None, d)
                state[place + 1 :] = rng.permutation(np.repeat(np.arange(d), left))
            found.append(state)
    return np.array(found)[~sector.holds(np.array(found))]


def _occurs(layers: list[Ints], patterns: Jumps) -> bool:
    """Say whether any state of the sector shows any of these patterns."""
    first, groups = group_rows(patterns.places)
    for group, places in enumerate(patterns.places[first].tolist()):
        values = dict(zip(places, patterns.before[groups == group].T, strict=True))
        used = [place for place in places if place < len(layers)] or [0]
        count = int(np.count_nonzero(groups == group))
        row, label = np.indices((count, len(layers[used[0]]))).reshape(2, -1)
        for place in range(used[0], used[-1] + 1):
            onward = layers[place][label]
            onward = (
                onward[np.arange(len(row)), values[place][row], None] if place in values else onward
            )
            at, value = np.nonzero(onward >= 0)
            label, row = np.divmod(np.unique(onward[at, value] * count + row[at]), count)
        if len(row):
            return True
    return False


def find_sector(
    model: Any, local: LocalTerms, order: Ints, jumps: Jumps, tick: Callable[[], None]
) -> Sector:
    rows = np.zeros((_DRAWS, model.n_words), np.uint64)
    model.start(rows, np.arange(_DRAWS), derive_key("sector"))
    draws = model.configurations(rows).astype(np.int64)[:, order]
    try:
        layers, returns = _reach(jumps.rows(jumps.moving), draws[0].tolist(), tick)
    except TooIntricate:
        raise SolverError(
            "The states that this model can reach form too intricate a set for matrix product "
            "states: it conserves too much, or is fragmented. Lower L, or use ssepld.estimate."
        ) from None
    if _occurs(layers, jumps.rows(np.isnan(jumps.rate))):
        raise SolverError(
            "In a state that this model can reach, its rules fail, give a rate that is negative or "
            "not finite, or make a value outside n_values. Run ssepld.check_model to find it."
        )
    sector = Sector(layers, draws[0])
    if not returns:
        return sector._replace(doubt=_NO_WAY_BACK)
    if local.starts_connect or min(table.min() for table in layers) >= 0:
        return sector
    strays = local.pack(_just_outside(sector, draws)[:, np.argsort(order)])
    if not sector.holds(draws).all() or any(model.log_initial(row) > -math.inf for row in strays):
        return sector._replace(doubt=_SEVERAL_STARTS)
    return sector
