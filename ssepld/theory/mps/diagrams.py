"""Sets of states as decision diagrams, and all that local jumps can reach from them.

A node stands for a set of endings of a state. It has one child for each value of its site, and
equal sets are the same node. The reachable set is found by saturation (Ciardo, Lüttgen and
Siminiceanu): a node is closed under every jump that lies below it before its parent is looked at.
That lists no states, yet it is a proof.
"""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ssepld.models.base import Ints
from ssepld.theory.mps.jumps import Jumps

#: The set with no state, and the end of a state.
NOTHING, END = 0, 1
#: Nodes, which cost some ten seconds and a few hundred megabytes.
_MOST_NODES = 600_000
_deep = threading.Lock()


class TooIntricate(Exception):
    """A set has too many nodes."""


@contextlib.contextmanager
def _room_to_recurse(n_sites: int) -> Iterator[None]:
    """Each site adds a few calls. Calls from Python to Python do not use the machine's stack."""
    with _deep:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + 3 * n_sites)
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)


class Rules:
    """Jumps as trees: from a place's value to its new value and the rest of the jump."""

    def __init__(self, jumps: Jumps, forwards: bool, backwards: bool) -> None:
        #: The trees' nodes: a place, and what each value there can do. Node 0 does nothing.
        self.nodes: list[Any] = [None]
        self._numbers: dict[Any, int] = {}
        blocks: dict[Any, set[Any]] = {}
        for places, before, after in zip(
            *(map(tuple, x.tolist()) for x in jumps[2:5]), strict=True
        ):
            rows = blocks.setdefault(places, set())
            rows.update([(before, after)] * forwards + [(after, before)] * backwards)
        #: For each place, the jumps that start there.
        self.first: list[dict[int, list[Any]]] = [{} for _ in range(jumps.n_sites)]
        for places, rows in blocks.items():
            used = [place for place in places if place < jumps.n_sites]
            for value, options in self.nodes[self._tree(used, 0, list(rows))][1].items():
                self.first[used[0]].setdefault(value, []).extend(options)

    def _tree(self, places: list[int], j: int, rows: list[Any]) -> int:
        if j == len(places):
            return 0
        branches: dict[Any, list[Any]] = {}
        for row in rows:
            branches.setdefault((row[0][j], row[1][j]), []).append(row)
        key = tuple((*step, self._tree(places, j + 1, branches[step])) for step in sorted(branches))
        if (places[j], key) not in self._numbers:
            options: dict[int, list[Any]] = {}
            for before, after, rest in key:
                options.setdefault(before, []).append((after, rest))
            self._numbers[places[j], key] = len(self.nodes)
            self.nodes.append((places[j], options))
        return self._numbers[places[j], key]


class Diagrams:
    """Sets of states of one row of sites, each known by the number of its first node."""

    def __init__(self, n_sites: int, n_values: int, tick: Callable[[], None]) -> None:
        self.n_sites, self.n_values, self._tick = n_sites, n_values, tick
        self.children: list[tuple[int, ...]] = [(NOTHING,) * n_values, ()]
        self._numbers = {self.children[NOTHING]: NOTHING}
        self._unions: dict[Any, int] = {}

    def _node(self, children: Sequence[int]) -> int:
        key = tuple(children)
        number = self._numbers.setdefault(key, len(self.children))
        if number == len(self.children):
            self.children.append(key)
            if number % 1024 == 0:
                self._tick()
                if number * max(1, self.n_values / 8) > _MOST_NODES:
                    raise TooIntricate
        return number

    def _union(self, a: int, b: int) -> int:
        if a == b or not a or not b:
            return a or b
        key = (a, b) if a < b else (b, a)
        if key not in self._unions:
            pairs = zip(self.children[a], self.children[b], strict=True)
            self._unions[key] = self._node([self._union(x, y) for x, y in pairs])
        return self._unions[key]

    def within(self, inner: int, outer: int) -> bool:
        with _room_to_recurse(self.n_sites):
            return self._union(inner, outer) == outer

    def reached(self, state: Sequence[int], rules: Rules) -> int:
        """Give every state that the jumps can reach from one, itself included."""
        children, union, known = self.children, self._union, dict[Any, int]()

        def close(place: int, node: list[int]) -> int:
            first = rules.first[place]
            waiting = [value for value in first if node[value]]
            while waiting:
                value = waiting.pop()
                for after, rest in first[value]:
                    grown = union(node[after], jump(place + 1, node[value], rest))
                    if grown != node[after]:
                        node[after] = grown
                        if after in first and after not in waiting:
                            waiting.append(after)
            return self._node(node)

        def jump(place: int, node: int, rule: int) -> int:
            if not rule:
                return node
            if (node, rule) not in known:
                (at, options), made = rules.nodes[rule], [NOTHING] * self.n_values
                for value, child in enumerate(children[node]):
                    if child:
                        for after, rest in (
                            options.get(value, ()) if at == place else [(value, rule)]
                        ):
                            made[after] = union(made[after], jump(place + 1, child, rest))
                known[node, rule] = close(place, made)
            return known[node, rule]

        root = END
        with _room_to_recurse(self.n_sites):
            for place in reversed(range(self.n_sites)):
                node = [NOTHING] * self.n_values
                node[state[place]] = root
                root = close(place, node)
        return root

    def layers(self, root: int) -> list[Ints]:
        """Give a set as one table for each place: from a label and a value to the next, or −1."""
        tables, nodes = [], [root]
        for _ in range(self.n_sites):
            labels = {NOTHING: -1}
            rows = [
                [labels.setdefault(x, len(labels) - 1) for x in self.children[n]] for n in nodes
            ]
            tables.append(np.array(rows, np.int64))
            nodes = list(labels)[1:]
        return tables
