"""What chains in continuous and in discrete time share. A state is one word: its number."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.arguments import for_counter, read_counters, read_names, read_parameter
from ssepld.models.base import Floats, Ints, Observable, Rows, recall
from ssepld.models.chain import graph
from ssepld.models.chain.description import arrays, counted, matrices
from ssepld.models.chain.description.labels import aligned, numbered
from ssepld.models.chain.description.matrices import Entries
from ssepld.models.chain.features import States, look_up
from ssepld.models.chain.kernels import ChainDynamics, Tallies, draw_states
from ssepld.models.counters import ACTIVITY, ENTROPY, OWN, WithCounters
from ssepld.models.description import Description, Geometry
from ssepld.models.jumping import JumpTable
from ssepld.models.reducible import Reducible
from ssepld.models.steerable import Steerable

_JUMPS_IN_FULL = 64
_MAX_CELLS = 10**9
_OBSERVED = ("increment", "escape_rate", "occupancy", "state")
_TAKEN = frozenset((*_OBSERVED, "n_states", "dynamics", "guide", "seed", "n_runs"))


class Chain(Steerable, Reducible, WithCounters):
    """A process that is given as the list of its jumps."""

    n_words = 1
    dynamics_names = ("bkl",)
    #: What the public class calls its matrix, and the weight of an edge.
    _matrix_name: str
    _edge_name: str
    #: A listed edge whose reverse has the weight 0, in words.
    _shut = ""
    _tallies: Tallies | None = None

    @abstractmethod
    def _checked(self, name: str, entries: Entries, is_matrix: bool) -> Entries:
        """Give the jumps, if the weights are of the right kind."""

    @abstractmethod
    def _tabulate(self, table: JumpTable) -> JumpTable:
        """Give the table that the kernels and the solvers read."""

    @abstractmethod
    def _counted(self, jumps: Entries) -> Floats:
        """Give the increments if the user names no observable."""

    def _from_matrix(self, weights: Any, jumps: Any, state: Any, *rest: Any) -> None:
        name, given = self._matrix_name, {self._matrix_name: weights}
        texts, (matrix, jumps, state) = aligned(**given, jumps=jumps, state=state)
        entries = self._checked(name, matrices.read_matrix(name, matrix, texts), True)
        kind = "MarkovChain" if name == "rates" else "DiscreteChain"

        def by_jump(value: Any) -> Floats:
            return matrices.read_jumps(value, entries, weights, kind)

        def in_order(value: Any) -> Floats:
            return by_jump(aligned(**given, jumps=value)[1][1])

        increment = None if jumps is None else counted.read_jumps(jumps, entries, by_jump)
        self._define(entries, increment, range(entries.labels.n), in_order, True, state, *rest)

    @classmethod
    def _from_edges(cls, source: Any, target: Any, weight: Any, increment: Any, *rest: Any) -> Self:
        labels, states, source, target = numbered(source, target)
        if labels.n < 2:
            raise InputError("source and target name only one state. Give at least two.")
        edges = Entries(
            labels, source, target, matrices.per_edge(cls._edge_name, weight, len(source))
        )
        order = np.lexsort((target, source))
        order = order[edges.weight[order] != 0]
        chain = cls.__new__(cls)
        entries = chain._checked(cls._edge_name, edges.only(order), False)

        def by_jump(value: Any) -> Floats:
            return matrices.per_edge("increment", value, len(source))[order]

        if increment is not None:
            increment = counted.read_jumps(increment, entries, by_jump)
        chain._define(entries, increment, states, by_jump, False, *rest)
        chain._shut = counted.shut_reverse(edges)
        return chain

    def _define(
        self,
        jumps: Entries,
        increment: Floats | None,
        states: Any,
        by_jump: Callable[[Any], Floats],
        is_matrix: bool,
        state: Any,
        initial: Any,
        counters: Any,
        observables: Any,
        parameters: Any,
        name: Any,
    ) -> None:
        """``states`` are what the user's functions of a state are given, and ``by_jump`` reads
        increments in the form that the weights had.
        """
        self._labels, self._n, self._is_matrix = jumps.labels, jumps.labels.n, is_matrix
        if not isinstance(name, str | None):
            raise InputError(f"name={name!r} is not text. Give a string.")
        self._name = name or type(self).__name__
        named = read_names("parameters", parameters, _TAKEN)
        self._parameters = {key: read_parameter(key, value) for key, value in named.items()}
        self._observables = {
            key: self._by_state(f"observables[{key!r}]", each, states, on_sites=True)
            for key, each in read_names(
                "observables", observables, _TAKEN.union(named, "N")
            ).items()
        }
        if increment is None:
            increment = self._counted(jumps) * (state is None)
            self._natural_name = ACTIVITY if state is None else OWN
        self._has_initial = initial is not None
        start = (
            arrays.read_initial(initial, self._labels) if self._has_initial else self._law(jumps)
        )
        rows = np.arange(self._n, dtype=np.uint64)[:, None]

        def tabulated(increment: Floats, state: Any) -> JumpTable:
            rate = np.zeros(self._n) if state is None else self._by_state("state", state, states)
            return self._tabulate(JumpTable(rows, start, rate, *jumps[1:], increment))

        #: Every state, by its number. Some may be out of reach of the start.
        self._table = tabulated(increment, state)
        self._reached = graph.reachable(self._table)
        self._given = {}
        for key, value in read_counters(counters).items():
            with for_counter(key):
                at_jumps, in_states = counted.split(value, jumps, is_matrix)
                at_jumps = 0 if at_jumps is None else at_jumps
                table = tabulated(counted.read_jumps(at_jumps, jumps, by_jump), in_states)
            self._given[key] = table.increment, table.state_rate

    def _reached_jumps(self) -> tuple[Entries, Any]:
        table = self._table
        live = np.isin(table.source, self._reached)
        return Entries(self._labels, table.source, table.target, table.rate).only(live), live

    def one_way_jump(self) -> str:
        return self._shut or counted.one_way_jump(self._reached_jumps()[0])

    def how_to_count(self, name: str) -> str:
        form = "a matrix like jumps" if self._is_matrix else "one increment for each edge"
        ends = self._table.source, self._table.target
        i, j = (self._labels[end[0]] for end in ends) if len(ends[0]) else (0, 1)
        return (
            f"To add one, make the chain with counters={{{name!r}: ...}}, and give {form}, or a "
            f"dictionary by pairs of states such as {{({i}, {j}): 1}}"
        )

    @cached_property
    def _all_counters(self) -> Tallies:
        table, (reached, live) = self._table, self._reached_jumps()
        own, nothing = (table.increment, table.state_rate), np.zeros(self._n)
        every = Entries(self._labels, table.source, table.target, table.rate)
        known = {ACTIVITY: (self._counted(every), nothing), OWN: own, **self._given}
        if ENTROPY in self.counter_names and ENTROPY not in known:
            currents = [increment[live] for increment, _ in (own, *self._given.values())]
            known[ENTROPY] = np.zeros(len(live)), nothing
            known[ENTROPY][0][live] = counted.entropy(reached, currents)
        names = self.counter_names
        return Tallies(*(np.column_stack([known[n][part] for n in names]) for part in (0, 1)))

    def _reweigh(self) -> None:
        self._tallies = self.origin._all_counters
        increment, rate = (np.einsum("jc,c->j", part, self._weights) for part in self._tallies)
        self._table = dataclasses.replace(self._table, increment=increment, state_rate=rate)

    def _by_state(self, name: str, value: Any, states: Any, on_sites: bool = False) -> Floats:
        if callable(value):
            values = arrays.on_sites(value, self._n) if on_sites else None
            values = values or arrays.read_function(name, value, states)
            return arrays.in_order(name, values, self._labels)
        return arrays.by_state(name, value, self._labels)

    def _law(self, jumps: Entries) -> Floats:
        from ssepld.models.chain.stationary import stationary

        if pair := graph.one_way_pair(self._n, jumps.source, jumps.target):
            raise InputError(
                f"The chain is reducible: {self._no_path(*pair)}. So it has no stationary "
                "distribution over all its states to start from. Say where it starts, with "
                "initial=, or add the missing jumps."
            )
        return stationary(self._n, *jumps[1:])

    def _no_path(self, trapped: int, other: int) -> str:
        return f"no path leads from state {self._labels[trapped]} to state {self._labels[other]}"

    def no_return(self) -> str:
        if not self._has_initial:
            return ""
        table = self._listed()
        pair = graph.one_way_pair(len(table.states), table.source, table.target)
        return self._no_path(*self._reached[list(pair)]) if pair else ""

    def _listed(self) -> Any:
        """Give a copy of the table, without the states that the process never reaches."""
        return graph.among(self._table, self._reached)

    def __repr__(self) -> str:
        return f"<{self.name} with {self._n:,} states and {len(self._table.rate):,} jumps>"

    @cached_property
    def description(self) -> Description:
        return self._describe()

    def _describe(self) -> Description:
        return Description(
            self._name,
            "chain",
            {"n_states": self._n} | self._parameters,
            Geometry("states"),
            definition=self._definition(),
            slow_observables=("state", *self._observables),
        )

    def _defining_arrays(self) -> Mapping[str, NDArray[Any]]:
        table = self._table
        return {
            "from": table.source,
            "to": table.target,
            self._matrix_name: table.rate,
            "jumps": table.increment,
            "state": table.state_rate,
            **({"initial": table.initial} if self._has_initial else {}),
            **{f"observable {key}": values for key, values in self._observables.items()},
            **{f"counter {key}": np.concatenate(parts) for key, parts in self._given.items()},
        }

    def _definition(self) -> str:
        """Give the jumps and the functions of the state, as JSON; for a large chain, their hash."""
        parts, count = self._defining_arrays(), len(self._table.rate)
        if max(count, self._n) <= _JUMPS_IN_FULL:
            return json.dumps({name: array.tolist() for name, array in parts.items()})
        digest = hashlib.sha256(np.concatenate(list(parts.values())).astype("<f8").tobytes())
        further = [name for name in parts if name not in ("from", "to", "rates", "jumps", "state")]
        summary = {"n_jumps": count, "sha256": digest.hexdigest()}
        return json.dumps(summary | ({"with": further} if further else {}))

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        draw_states(rows, slots, np.uint64(key), np.cumsum(self._table.initial))

    def dynamics(self, name: str, s: float) -> ChainDynamics:
        checks.choice("dynamics", name, self.dynamics_names)
        return ChainDynamics(self, self._table, checks.real("s", s), None, self._tallies)

    def default_dt(self, s: float) -> float:
        return self.dynamics("bkl", s).default_dt(self.dynamics("bkl", 0.0))

    def configurations(self, rows: Rows) -> NDArray[Any]:
        if len(rows) * self._n > _MAX_CELLS:
            raise InputError(
                f"{len(rows):,} configurations with a site for each of {self._n:,} states would "
                "fill the memory. Observe 'state', the number of the state, instead."
            )
        sites = np.zeros((len(rows), self._n), np.int8)
        sites[np.arange(len(rows)), rows[:, 0]] = 1
        return sites

    @abstractmethod
    def _escape_observable(self) -> Observable:
        """Give how readily each state is left."""

    def observable(self, name: str) -> Observable:
        known = {
            "state": Observable("number of the state", lambda rows: rows[:, 0].astype(float)),
            "escape_rate": self._escape_observable(),
            "occupancy": Observable("occupancy of each state", self.configurations),
            **{key: Observable(key, partial(look_up, x)) for key, x in self._observables.items()},
        }
        return known[checks.choice("observe", name, known)]

    def features(self, variant: int) -> States:
        return recall(
            self, "features", lambda: States(self, self._table, self._reached, self._tallies)
        )
