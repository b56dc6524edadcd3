"""States to start from. One start finds one phase, and looks converged in it.

Broad starts find the phases that fill the chain. Slow starts are single states, the best to sit
still in: one for each site and value, since a slow phase may huddle anywhere in a disordered chain.
"""

from __future__ import annotations

import numpy as np

from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.jumps import Jumps, group_rows
from ssepld.theory.mps.operator import Operator
from ssepld.theory.mps.trellis import Layer, tables_of, walk

#: What a start that favours one value takes from the logarithm of every other's amplitude.
_FAVOUR = 2.0
#: Nodes for each bond in the search for slow states. Beyond them it is no longer exhaustive.
_BEAM = 2048
#: Sites count as alike if the model is the same up to this many moves away.
_ROUNDS = 2


def broad_starts(operator: Operator) -> list[Floats]:
    """Give logarithms of amplitudes, by place and value. The first is equilibrium, if it exists."""
    singles, d = operator.gauge.singles, operator.jumps.n_values
    starts = [-singles] if operator.symmetric else [np.zeros_like(singles)]
    for value in sorted({0, 1, d // 2, d - 1}):
        starts.append(np.tile(-_FAVOUR * (np.arange(d) != value), (len(singles), 1)))
    return starts


def _diagonal(jumps: Jumps, s: float) -> dict[tuple[int, ...], Floats]:
    """Give the generator's diagonal, as a table for each set of places."""
    staying = np.where(jumps.moving, 0, jumps.rate * np.exp(-s * jumps.increment))
    return tables_of(jumps, staying - jumps.rate - s * jumps.integrand)


def _kinds_of_place(jumps: Jumps, s: float) -> Ints:
    """Number the places, so that those with the same surroundings share a number."""
    numbers = np.column_stack([jumps.rate, s * jumps.increment, s * jumps.integrand])
    marks = np.arctan(numbers + np.array([0.1, 0.2, 0.3])).prod(axis=1)
    weights = 1.0 + (jumps.before != jumps.after) + jumps.before / np.pi
    kinds = np.zeros(jumps.n_sites + 1)
    for _ in range(_ROUNDS):
        seen = marks * (1 + np.sin(kinds[jumps.places] * weights).sum(axis=1) / 16)
        kinds[:-1] = np.bincount(
            jumps.places.ravel(), (seen[:, None] * weights).ravel(), len(kinds)
        )[:-1]
    return np.unique(kinds[:-1].astype(np.float32), return_inverse=True)[1]


def _best_endings(trellis: list[Layer]) -> tuple[list[Ints], list[Floats]]:
    """Give the best step out of each node, and the score of the best path through each step."""
    onward, steps, through = np.zeros(1), [], []
    for place in reversed(range(len(trellis))):
        layer, before = trellis[place], trellis[place - 1].best_score if place else np.zeros(1)
        total = layer.score + onward[layer.target]
        order = np.argsort(total, kind="stable")
        steps.append(np.zeros(len(before), np.int64))
        onward = np.full(len(before), -np.inf)
        steps[-1][layer.source[order]], onward[layer.source[order]] = order, total[order]
        through.append(before[layer.source] + total)
    return steps[::-1], through[::-1]


def _paths(trellis: list[Layer], exits: list[Ints], places: Ints, steps: Ints) -> Ints:
    """Give the best state through each of these steps."""
    states, nodes = np.zeros((len(places), len(trellis)), np.int64), np.zeros(len(places), np.int64)
    for way in (1, -1):
        for place in range(len(trellis))[::way]:
            layer, on = trellis[place], np.flatnonzero(way * places <= way * place)
            here = places[on] == place
            best = (exits[place] if way == 1 else layer.best_step)[nodes[on] * ~here]
            taken = np.where(here, steps[on], best)
            states[on, place] = layer.value[taken]
            nodes[on] = (layer.target if way == 1 else layer.source)[taken]
    return states


def slow_starts(operator: Operator, most: int, twins: bool) -> list[tuple[float, Ints]]:
    """Give each one's diagonal entry, which bounds ψ from below, and its values. Best first.

    Of starts that differ only in lying at like places, one is given, or with ``twins`` two.
    """
    jumps, d = operator.jumps, operator.jumps.n_values
    trellis = list(walk(operator.layers, _diagonal(jumps, operator.s), _BEAM))
    exits, through = _best_endings(trellis)
    counts = [len(scores) for scores in through]
    places, scores = np.repeat(np.arange(len(counts)), counts), np.concatenate(through)
    steps = np.arange(len(places)) - (np.cumsum(counts) - counts)[places]
    values = np.concatenate([layer.value for layer in trellis])
    ranks = np.round(scores / (1e-10 * operator.norms[0] or 1))
    order = np.argsort(-ranks, kind="stable")
    pins = order[np.sort(np.unique((places * d + values)[order], return_index=True)[1])]
    pins = pins[np.isfinite(scores[pins])]
    kinds = np.column_stack(
        [-ranks[pins], _kinds_of_place(jumps, operator.s)[places[pins]], values[pins]]
    )
    chosen = group_rows(kinds)[0]
    if twins:
        chosen = np.union1d(chosen, len(pins) - 1 - group_rows(kinds[::-1])[0])
    pins = pins[np.sort(chosen)][: 4 * most]
    states = _paths(trellis, exits, places[pins], steps[pins])
    return [(float(scores[pins[i]]), states[i]) for i in np.sort(group_rows(states)[0])[:most]]
