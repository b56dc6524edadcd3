"""The model behind `LatticeModel`. A state is packed into words, a few bits to a site."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError, SolverError
from ssepld.models.arguments import for_counter, read_counters, read_names, read_parameter
from ssepld.models.base import Dynamics, Floats, Ints, Observable, Rows, recall
from ssepld.models.capped import Capped
from ssepld.models.counters import ACTIVITY, ENTROPY, OWN, WithCounters
from ssepld.models.description import Description, Geometry
from ssepld.models.drivable import read_configuration
from ssepld.models.functions.source import Source, freeze
from ssepld.models.jumping import MAX_STATES, Exits, Jumping, JumpTable
from ssepld.models.lattice.description import ceiling, counted, listing, terms
from ssepld.models.lattice.description.arguments import read_state
from ssepld.models.lattice.description.neighbours import MAX_SITES, describe, read_neighbours
from ssepld.models.lattice.features import annealing
from ssepld.models.lattice.features.patterns import Patterns
from ssepld.models.lattice.kernels import audit, counting, evaluation
from ssepld.models.lattice.kernels.dynamics import LatticeDynamics, plain_layout
from ssepld.models.lattice.kernels.effects import Effects, effects_of
from ssepld.models.lattice.kernels.rules import ARGUMENTS, Rules, bits_per_site, pack, unpack
from ssepld.models.lattice.kernels.tabled import TabledDynamics
from ssepld.models.lattice.kernels.tabulation import Terms, tabulate
from ssepld.models.local import Local, LocalTerms
from ssepld.models.steerable import Steerable

_MAX_MOVES = 10**7
#: What every lattice model has already, and the labels that a run adds.
_TAKEN = frozenset(("increment", "escape_rate", "occupancy", "dynamics", "guide", "seed", "n_runs"))


class LatticeModel(Jumping, Steerable, Local, Capped, WithCounters):
    """Your own jump process on L sites, defined by a few functions that Numba compiles.

    The state is an array of L integers, from 0 to ``n_values - 1``. At each site, moves numbered
    from 0 to ``n_moves - 1`` can happen. The observable is

        A = Σ increment(state, site, move) + ∫ Σ_site integrand(state, site) dt,

    where the first sum runs over a trajectory's jumps. With neither function, A counts the jumps.
    The functions are frozen, with every constant and helper that they use, when the model is made.
    Run `check_model` on a new model.

    Parameters
    ----------
    L
        Number of sites.
    initial
        One state, or ``initial(state, site, value)``: the relative probability that ``site``
        starts with ``value``. Sites are drawn in order, and those not yet drawn hold 0.
    rate
        ``rate(state, site, move)`` gives the rate of a move, or 0 if it is impossible.
    jump
        ``jump(state, site, move)`` makes a possible move, by changing the state in place.
    increment
        ``increment(state, site, move)`` gives what a possible move adds to A. It sees the state
        before the move.
    integrand
        ``integrand(state, site)`` gives one site's share of the rate at which A grows.
    n_moves
        Number of moves at each site.
    n_values
        Number of values that a site can hold, up to 65,536.
    reach
        A jump at one site changes ``rate``, ``increment`` and ``integrand`` only at sites within
        this distance, counted round the ring. Only those are evaluated again, so a small reach is
        fast. The default is to evaluate every site.
    neighbours
        In place of ``reach``, for any geometry: for each site, the others that its rules read or
        change. Give a list for each site, or a table such as `square_grid` makes. −1 means none.
    counters
        Further additive observables by name, which ``s`` can bias and results report. Each is a
        function like ``increment`` or like ``integrand``, or a dictionary of both.
    observables
        Named functions ``f(state)`` that give one number. ``observe=`` accepts their names, and
        every run watches them to judge how slowly the model relaxes.
    parameters
        Named numbers or strings that label the model's datasets.
    name
        What datasets call the model.

    Examples
    --------
    Independent spins, biased by their number of flips:

    >>> def rate(state, site, move):
    ...     return 3.0 if state[site] else 1.0
    >>> def jump(state, site, move):
    ...     state[site] = 1 - state[site]
    >>> spins = LatticeModel(4, initial=[0, 0, 0, 0], rate=rate, jump=jump, reach=0)
    >>> from ssepld import exact
    >>> round(float(exact(spins, s=0).mean_rate), 6)
    6.0
    """

    #: Whether a move may be undone by another one, and not only by itself.
    _seeks_reverses = True

    def __init__(
        self,
        L: int,
        *,
        initial: Any,
        rate: Callable[..., float],
        jump: Callable[..., None],
        increment: Callable[..., float] | None = None,
        integrand: Callable[..., float] | None = None,
        n_moves: int = 1,
        n_values: int = 2,
        reach: int | None = None,
        neighbours: Any = None,
        counters: Mapping[str, Any] | None = None,
        observables: Mapping[str, Callable[..., float]] | None = None,
        parameters: Mapping[str, int | float | str] | None = None,
        name: str | None = None,
    ) -> None:
        L = checks.integer("L", L, 1, MAX_SITES)
        n_values = checks.integer("n_values", n_values, 2, 2**16)
        self._shape: dict[str, Any] = {
            "n_sites": L,
            "n_moves": checks.integer("n_moves", n_moves, 1, _MAX_MOVES // L),
            "n_values": n_values,
            "reach": None if reach is None else checks.integer("reach", reach, 0),
        }
        if not (reach is None or neighbours is None):
            raise InputError("Both reach and neighbours are given. Give only one of them.")
        self._neighbours = None if neighbours is None else read_neighbours(neighbours, L)
        self._geometry = {} if self._neighbours is None else describe(self._neighbours)
        if not isinstance(name, str | None):
            raise InputError(f"name={name!r} is not text. Give a string.")
        self._name = name or type(self).__name__
        labels = read_names("parameters", parameters, _TAKEN)
        self._parameters = {"L": L} | {key: read_parameter(key, v) for key, v in labels.items()}

        self._fixed_start = None if callable(initial) else read_state(initial, L, n_values)
        optional = {"increment": increment, "integrand": integrand}
        functions: dict[str, Any] = {"initial": initial} if callable(initial) else {}
        functions |= {"rate": rate, "jump": jump}
        functions |= {role: f for role, f in optional.items() if f is not None}
        self._sources = {role: freeze(role, f, ARGUMENTS[role]) for role, f in functions.items()}
        taken = _TAKEN.union(labels, ["N"])  # N may label a model, but not be measured
        self._observables = {
            key: freeze(key, f, ARGUMENTS["observable"])
            for key, f in read_names("observables", observables, taken).items()
        }
        self._natural_name = OWN if increment or integrand else ACTIVITY
        #: The functions of the user's counters, and of any that the class adds to those.
        self._given = {}
        for key, value in read_counters(counters).items():
            with for_counter(key):
                self._given[key] = counted.read_counter(value)
        self._counted = dict(self._given)
        self._bits = bits_per_site(n_values)
        self.n_words = -(-L * self._bits // 64)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v!r}' for k, v in self._parameters.items())})"

    def __getstate__(self) -> bytes:
        """Send the functions by value, and leave behind addresses that hold only here."""
        import cloudpickle

        return cloudpickle.dumps({k: v for k, v in super().__getstate__().items() if k != "_rules"})

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))

    @property
    def L(self) -> int:
        """Number of sites."""
        return self._shape["n_sites"]

    @cached_property
    def description(self) -> Description:
        return self._describe()

    def _describe(self) -> Description:
        watched = {f"the observable {name}": each for name, each in self._observables.items()}
        watched |= self._counters_functions()
        return Description(
            self._name,
            "lattice",
            self._parameters,
            self._layout(),
            definition=self._definition(),
            functions={role: each.identity for role, each in (self._sources | watched).items()},
            slow_observables=tuple(self._observables) or ("escape_rate",),
        )

    def _counters_functions(self) -> dict[str, Source]:
        return {
            f"the {role} of the counter {name}": source
            for name, sources in self._given.items()
            for role, source in sources.items()
        }

    def _layout(self) -> Geometry:
        if self._neighbours is None:
            return Geometry("line" if self._parameters.get("boundary") == "open" else "ring")
        width = self._geometry.get("width")
        return Geometry("grid", width) if width else Geometry("network")

    def _definition(self) -> str:
        """Give the shape, and a hash of each function with the constants it uses, as JSON."""
        start = {} if self._fixed_start is None else {"initial": self._fixed_start.tolist()}
        hashes = {role: source.older_hash for role, source in self._sources.items()}
        observables = {key: source.older_hash for key, source in self._observables.items()}
        parts = self._shape | self._geometry | start | hashes
        parts |= {"counters": list(self._given)} if self._given else {}
        return json.dumps(parts | {"observables": observables})

    @cached_property
    def _rules(self) -> Rules:
        if origin := self._origin:
            counters = origin._counters(self._weights)
            return origin._rules.weighted(counters, origin._reversal.by_others)
        return self._compile(self._sources, trusted=bool(self.description.built_in))

    def _compile(self, sources: Mapping[str, Source], trusted: bool) -> Rules:
        """Compile, and take a short walk, because too small a reach would bias every result."""
        shape: dict[str, Any] = self._shape | {"neighbours": self._neighbours}
        rules = Rules(sources, self._fixed_start, **shape, trusted=trusted)
        for jumps in audit.walk(rules, audit.SHORT_WALK):
            audit.check_reach(rules, jumps)
        return rules

    def _sources_for(self, counter: str) -> dict[str, Source]:
        """Give the functions of a model whose *A* is this counter."""
        moves = {role: each for role, each in self._sources.items() if role not in counted.ROLES}
        return moves | self._counted[counter]

    def _rules_for(self, counter: str) -> Rules:
        def compiled() -> Rules:
            with for_counter(counter):
                return self._compile(self._sources_for(counter), counter not in self._given)

        return recall(self, ("rules", counter), compiled)

    @property
    def _reversal(self) -> counted.Reversal:
        return recall(self, "reversal", lambda: counted.reversal(self._rules, self._seeks_reverses))

    def _counters(self, weights: Floats) -> counting.Counters:
        addresses = []
        for place, name in enumerate(self.counter_names):
            if name in self._counted or not place:
                code = self._rules_for(name).code if place else self._rules.code
                every = counting.EVERY_JUMP * int(code.default_increment)
                addresses.append((code.increment or every, code.integrand))
            else:
                addresses.append((counting.ENTROPY if name == ENTROPY else counting.EVERY_JUMP, 0))
        increments, integrands = np.array(addresses, np.int64).T.copy()
        return counting.Counters(increments, integrands, weights, self._reversal.search)

    def one_way_jump(self) -> str:
        return self.origin._reversal.one_way

    def how_to_count(self, name: str) -> str:
        return (
            f"To add one, make the model with counters={{{name!r}: f}}, where f(state, site, move) "
            "gives what a move adds"
        )

    def _reweigh(self) -> None:
        """The table kernel knows no counters."""
        vars(self).pop("_rules", None)
        vars(self).update(_table=None, _effects=None, dynamics_names=("bkl",))

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        self._rules.start(rows, slots, key)

    @cached_property
    def _table(self) -> Terms | None:
        return tabulate(self._rules, self._sources)

    @cached_property
    def _effects(self) -> Effects | None:
        return self._table and effects_of(self._table, self.L, self._rules.code.n_values)

    def local_terms(self) -> LocalTerms | None:
        if not (origin := self._origin):
            return terms.local_terms(self._rules, self._terms(None))
        biased = [name for name, x in zip(self.counter_names, self._weights, strict=True) if x]
        tables = [origin._terms(name) for name in (None, *biased) if name in (None, *self._counted)]
        if any(table is None for table in tables):
            return None
        reverses = ENTROPY in {*biased} - {*self._given} and self._seeks_reverses
        weighted = terms.weighted_terms(self._rules, [each or {} for each in tables], reverses)
        return terms.local_terms(self._rules, weighted)

    def _terms(self, counter: str | None) -> terms.Placed | None:
        """Give the terms of its own *A*, or of a counter that has functions."""

        def tabulated() -> terms.Placed | None:
            if counter is None:
                return terms.placed_terms(self._rules, self._sources, self._table)
            return terms.placed_terms(self._rules_for(counter), self._sources_for(counter), None)

        return recall(self, ("terms", counter), tabulated)

    @cached_property
    def dynamics_names(self) -> tuple[str, ...]:
        """The table comes first unless so few moves are possible that most steps would idle."""
        if self._effects is None:
            return ("bkl",)
        costs = {name: self._dynamics(name, 0.0).cost for name in ("table", "bkl")}
        return tuple(sorted(costs, key=costs.__getitem__))

    def _by_events(self, s: float) -> LatticeDynamics:
        layout = recall(self, "layout", lambda: plain_layout(self._rules))
        return LatticeDynamics(self, self._rules, s, np.zeros(0), layout)

    def _dynamics(self, name: str, s: float) -> Dynamics:
        by_events = self._by_events(s)
        _ = by_events.cost  # its probe refuses a bias that is too large
        if name == "table" and (effects := self._effects):
            return recall(self, (name, s), lambda: TabledDynamics(self._rules, effects, s))
        return by_events

    def dynamics(self, name: str, s: float) -> Dynamics:
        name = name if name == "bkl" else checks.choice("dynamics", name, self.dynamics_names)
        return self._dynamics(name, checks.real("s", s))

    def default_dt(self, s: float) -> float:
        return self._by_events(s).default_dt(self._by_events(0.0))

    def configurations(self, rows: Rows) -> NDArray[Any]:
        return unpack(rows, self.L, self._bits)

    def row_of(self, configuration: Any) -> Rows:
        sites = read_configuration(configuration, self.L, self._shape["n_values"] - 1)
        return pack(sites, self._bits)

    def _measure(self, name: str, rows: Rows) -> Floats:
        return self._rules.measure(self._observables[name], f"the observable {name!r}", rows)

    def _long_name(self, observable: str) -> str:
        return observable

    def observable(self, name: str) -> Observable:
        known = {
            key: Observable(self._long_name(key), partial(self._measure, key))
            for key in self._observables
        }
        known["escape_rate"] = Observable("escape rate", self.escape_rates)
        known["occupancy"] = Observable("occupancy", self.configurations)
        return known[checks.choice("observe", name, known)]

    def features(self, variant: int) -> Patterns:
        rules_of = attrgetter("_rules")
        return recall(
            self, ("features", variant), lambda: Patterns(self, rules_of, variant, self._table)
        )

    def exits(self, rows: Rows, most: int | None = None) -> Exits:
        return listing.exits(self._rules, rows, most)

    def escape_rates(self, rows: Rows) -> Floats:
        return self._rules.escape_rates(rows)

    def initial_states(self, most: int) -> tuple[Rows, Floats]:
        return listing.initial_states(self._rules, most)

    def jump_table(self, most: int = MAX_STATES) -> JumpTable:
        return super().jump_table(min(most, listing.listable(self._rules)))

    def too_many_states(self, most: int) -> SolverError:
        return listing.too_many_states(self._rules, most)

    def slow_states(self, s: float) -> Rows:
        if self._origin and not self._rules.code.integrand:
            return self._origin.slow_states(0.0)
        s = s if self._rules.code.integrand else 0.0
        return recall(self, ("slow", s), lambda: annealing.slow_states(self._rules, s))

    def audit(self, table: JumpTable | None) -> list[str]:
        for name in self._given:
            with for_counter(name):
                rules = self._compile(self._sources_for(name), trusted=False)
                audit.try_jumps(rules, table.states if table else None, [])
        watched = [self.observable(name) for name in self.description.slow_observables]
        return audit.try_jumps(self._rules, table.states if table else None, watched)

    def pressure(self, rows: Rows, weights: Floats) -> float:
        return ceiling.pressure(self._rules, rows, weights)

    def log_initial(self, row: Rows) -> float:
        rules = self._rules
        if rules.fixed_start is not None:
            return 0.0 if (row == rules.fixed_start).all() else -math.inf
        values = self.configurations(row[None])[0].astype(np.int64)
        return rules.call(
            evaluation.log_initial, rules.initial, values, np.zeros(rules.code.n_values)
        )
