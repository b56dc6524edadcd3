"""A sum of local functions of the state, as the scores along a path through layers of nodes.

A node remembers its label in the sector, and the values that functions still to come will need.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.jumps import Jumps, group_rows


class Layer(NamedTuple):
    """The steps over one place. Each leaves a node, takes a value and arrives at a node."""

    source: Ints
    value: Ints
    target: Ints
    score: Floats
    #: For each node arrived at: the step that ends the best path to it, and that path's score.
    best_step: Ints
    best_score: Floats


def tables_of(jumps: Jumps, entries: Floats) -> dict[tuple[int, ...], Floats]:
    """Add up a number for each row of the jumps, by its places and their values before it."""
    d, (first, groups) = jumps.n_values, group_rows(jumps.places)
    used = [tuple(p for p in row if p < jumps.n_sites) for row in jumps.places[first].tolist()]
    at = np.cumsum([0] + [d ** len(places) for places in used])
    patterns = jumps.before @ d ** np.arange(jumps.before.shape[1])
    flat = np.bincount(at[groups] + patterns, entries, at[-1]).astype(float)
    pieces = zip(used, np.split(flat, at[1:-1]), strict=False)
    return {places: piece.reshape((d,) * len(places)).T for places, piece in pieces}


def walk(
    layers: list[Ints], tables: Mapping[tuple[int, ...], Floats], most: int | None = None
) -> Iterator[Layer]:
    """``tables`` go by their places, in rising order. Beyond ``most`` nodes, the worst are dropped.

    The best node of each label always stays.
    """
    d, ending, needed_until = (
        layers[0].shape[1],
        dict[int, list[tuple[int, ...]]](),
        dict[int, int](),
    )
    for places in tables:
        ending.setdefault(places[-1], []).append(places)
        for place in places:
            needed_until[place] = max(needed_until.get(place, 0), places[-1])
    labels, best, values = np.zeros(1, np.int64), np.zeros(1), dict[int, Ints]()
    for place, table in enumerate(layers):
        source, value = np.nonzero(table[labels] >= 0)
        values = {other: column[source] for other, column in values.items()} | {place: value}
        labels, score = table[labels[source], value], np.zeros(len(source))
        for places in ending.get(place, ()):
            score += tables[places][tuple(values[other] for other in places)]
        values = {other: x for other, x in values.items() if needed_until.get(other, 0) > place}
        keys, total = labels, best[source] + score
        for column in values.values():
            keys = keys * d + column
        order = np.lexsort((-total, keys))
        is_new = np.append(True, keys[order[1:]] != keys[order[:-1]])
        steps, target = order[is_new], np.empty(len(order), np.int64)
        target[order] = np.cumsum(is_new) - 1
        if most and len(steps) > most:
            ranked = np.argsort(-total[steps], kind="stable")
            leaders = ranked[np.unique(labels[steps[ranked]], return_index=True)[1]]
            nodes = np.union1d(ranked[:most], leaders)
            number = np.full(len(steps), -1)
            number[nodes] = np.arange(len(nodes))
            steps, target = steps[nodes], number[target]
        kept, best = target >= 0, total[steps]
        ways = source[kept], value[kept], target[kept]
        yield Layer(*ways, score[kept], np.cumsum(kept)[steps] - 1, best)
        labels, values = labels[steps], {other: x[steps] for other, x in values.items()}
