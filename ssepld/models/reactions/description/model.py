"""The model behind `Reactions`. A state is one word for each species, which holds its count."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ssepld import checks
from ssepld.errors import InputError, SolverError
from ssepld.models.arguments import for_counter, read_counters, read_names, read_parameter
from ssepld.models.base import Floats, Ints, Observable, Rows, Runaway, recall
from ssepld.models.counters import ACTIVITY, ENTROPY, OWN, WithCounters
from ssepld.models.counting import Counting, Haunts
from ssepld.models.description import Description, Geometry
from ssepld.models.drivable import read_configuration
from ssepld.models.jumping import MAX_STATES, Exits, JumpTable, fastest
from ssepld.models.reactions.description import arguments, counted
from ssepld.models.reactions.features import phases
from ssepld.models.reactions.features.splines import Splines
from ssepld.models.reactions.kernels.confined import Confined
from ssepld.models.reactions.kernels.counting import Counters
from ssepld.models.reactions.kernels.gillespie import NetworkDynamics
from ssepld.models.reactions.kernels.network import CountFunction, Network, RateError
from ssepld.models.reactions.kernels.shape import Layout, Shape
from ssepld.models.reactions.kernels.walks import wander
from ssepld.models.steerable import Steerable
from ssepld.names import is_reserved

#: Names that this model's datasets use for something else.
_TAKEN = frozenset({"escape_rate", "occupancy", "increment", "n_species"})
#: A longer definition is stored as its hash.
_LONGEST_DEFINITION = 4000
#: Species that every run records for its diagnosis.
_MOST_WATCHED = 24
#: Bounds on the jumps in a default interval. Between them it replaces each molecule about once.
_INTERVAL_JUMPS = 8.0, 2000.0
#: States in which users' functions are compared with Python: at first use, and by `check_model`.
_COMPARED, _AUDITED = 16, 256
#: States that are listed before a network that seems endless is believed to be.
_SHORT_LIST = 300
#: A bias is the product of s and a weight, to this accuracy.
_ROUNDING = 1e-12


class Reactions(Counting, Steerable, WithCounters):
    """A well-mixed network of reactions among species whose counts have no cap.

    The observable is A = Σ jumps[reaction] + ∫ Σ state[X]·n_X(t) dt, where the first sum runs over
    the reactions of a trajectory. With neither ``jumps`` nor ``state``, A counts every reaction.

    Parameters
    ----------
    reactions
        Equations with their rates, as a dictionary or a list of pairs. An equation is such as
        ``"2 X + Y -> 3 X"``, with ``0`` or nothing for no species. ``"A <-> B"`` takes two rates,
        forward and backward. Channels that share an equation stay separate, and a label tells them
        apart, as in ``"hot: A <-> B"``.

        A number k gives mass action, k·n(n−1)…, with no factorial. A function gives the whole rate.
        Its arguments are named after the species that it reads, as in
        ``lambda P: 20 / (1 + P**2)``. No reaction fires while a reactant is missing.
    initial
        The count of each species at time 0. One that is left out starts at 0.
    jumps
        The increment of A at a reaction: one number for all, or a dictionary by equation or label.
        An equation is matched by its meaning. A key with both directions takes one number for both,
        or a pair such as ``(1, -1)``.
    state
        The rate at which one molecule of each species adds to A.
    observables
        Functions of the counts by name, written like rates, which every run records.
    parameters
        Numbers or text by name, which label datasets.
    name
        What datasets call the model.
    counters
        Further additive observables by name, which ``s`` can bias and results report. Each is
        given as ``jumps`` or as ``state`` is, or as ``{"jumps": ..., "state": ...}``.

    Notes
    -----
    Each species is an observable by its own name. If datasets use that name themselves, as they do
    ``L``, ``N``, ``k`` and ``s``, it is ``n_L`` and so on. ``"occupancy"`` gives all the counts, in
    the order of `species`.

    Examples
    --------
    The proteins that a gene makes:

    >>> import ssepld
    >>> gene = ssepld.Reactions(
    ...     {"0 -> M": 2, "M -> M + P": 3, "M -> 0": 1, "P -> 0": 0.5},
    ...     initial={"M": 2, "P": 12},
    ...     jumps={"M -> M + P": 1},
    ... )
    >>> gene.species
    ('M', 'P')
    """

    dynamics_names = ("bkl",)

    def __init__(
        self,
        reactions: Any,
        initial: Mapping[str, int] | None = None,
        jumps: Any = None,
        state: Mapping[str, float] | None = None,
        observables: Mapping[str, Callable[..., float]] | None = None,
        parameters: Mapping[str, int | float | str] | None = None,
        name: str | None = None,
        *,
        counters: Mapping[str, Any] | None = None,
    ) -> None:
        channels, equations = arguments.read_channels(reactions)
        counts = arguments.read_initial(initial, channels, equations)
        #: The names of the species, in the order of a configuration.
        self.species, self.n_words = tuple(counts), len(counts)
        self._natural_name = ACTIVITY if jumps is None and state is None else OWN
        if jumps is None:
            jumps = 1 if state is None else 0
        increment = arguments.read_jumps(jumps, channels, counts)
        weight = arguments.read_state(state, self.species)
        self._network = Network(channels, counts, increment, weight)
        self._ends, self._given = counted.ends_of(channels), {}
        for key, value in read_counters(counters).items():
            with for_counter(key):
                self._given[key] = counted.read_counter(value, channels, self.species)

        if not isinstance(name, str | None):
            raise InputError(f"name={name!r} is not text. Give a string.")
        self._name = name or type(self).__name__
        labels = read_names("parameters", parameters, _TAKEN)
        self._parameters = {key: read_parameter(key, value) for key, value in labels.items()}
        self._aliases = _aliases(self.species, {*_TAKEN, *labels, "N"})
        self._observables = {}
        taken = _TAKEN.union(labels, self.species, self._aliases, ["N"])
        for key, function in read_names("observables", observables, taken).items():
            law = arguments.read_law(role := f"the observable {key!r}", function)
            arguments.require_species(role, law, counts)
            self._observables[key] = CountFunction.of(role, law, self.species)

    def __repr__(self) -> str:
        return (
            f"<{self.name} with {self.n_words:,} species and {len(self._network.texts):,} channels>"
        )

    def __getstate__(self) -> bytes:
        """Send users' functions by value, and leave behind what holds their addresses."""
        import cloudpickle

        return cloudpickle.dumps({k: v for k, v in super().__getstate__().items() if k != "_tried"})

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))

    @cached_property
    def description(self) -> Description:
        network = self._network
        functions = [*network.functions.values(), *self._observables.values()]
        watched = [self._aliases[i] for i in network.active[:_MOST_WATCHED]]
        return Description(
            self._name,
            "reactions",
            {"n_species": self.n_words} | self._parameters,
            Geometry("counts", labels=self.species),
            definition=self._definition(),
            functions={
                f"{each.role} (function {number})": each.source.identity
                for number, each in enumerate(functions, 1)
                if not each.formula
            },
            slow_observables=(*watched, *self._observables),
        )

    def _definition(self) -> str:
        """Give the network as JSON; for a large one, its hash."""
        network = self._network
        rates = [
            [f.formula or "function", *f.names] if (f := network.functions.get(r)) else constant
            for r, constant in enumerate(network.constant.tolist())
        ]
        counters = {key: [x.tolist() for x in parts] for key, parts in self._given.items()}
        text = json.dumps(
            {
                "reactions": list(
                    zip(network.texts, rates, network.increment.tolist(), strict=True)
                ),
                "initial": dict(zip(self.species, network.initial[0].tolist(), strict=True)),
                "state": network.weight.tolist(),
                "observables": {k: [f.formula, *f.names] for k, f in self._observables.items()},
                **({"counters": counters} if counters else {}),
            }
        )
        if len(text) <= _LONGEST_DEFINITION:
            return text
        digest = hashlib.sha256(text.encode()).hexdigest()
        return json.dumps({"n_channels": len(rates), "sha256": digest})

    def _nearby(self, count: int) -> Rows:
        """Give states along walks from the initial one."""
        rows = np.repeat(self._network.initial, count, axis=0)
        return wander(self._network, rows, np.arange(count), 0)

    @cached_property
    def _tried(self) -> Network:
        """The network, once its functions have been compiled and compared with Python."""
        if self._network.functions and not self._origin:
            self._network.compare_with_python(self._network.initial)
            with contextlib.suppress(RateError):  # it may fail in states that no run comes near
                self._network.compare_with_python(self._nearby(_COMPARED))
        return self._network

    def one_way_jump(self) -> str:
        return counted.one_way_jump(self._network, self._ends)

    def how_to_count(self, name: str) -> str:
        example = {self._network.texts[0]: 1}
        return f"To add one, make the network with counters={{{name!r}: {example}}}, or the like"

    @cached_property
    def _all_counters(self) -> Counters:
        network, names, reverse, place = self._tried, self.counter_names, np.zeros(0, np.int64), -1
        own, nothing = (network.increment, network.weight), np.zeros(self.n_words)
        known = {ACTIVITY: (np.ones(len(network.texts)), nothing), OWN: own, **self._given}
        if ENTROPY in names and ENTROPY not in known:
            currents = [increment for increment, _ in (own, *self._given.values())]
            reverse = counted.reverse_channels(network, self._ends, currents)
            usual = counted.usual_entropy(network, reverse, phases.usual_counts(network))
            known[ENTROPY], place = (usual, nothing), names.index(ENTROPY)
        increments, rates = (np.column_stack([known[n][part] for n in names]) for part in (0, 1))
        return Counters(increments, rates, place, 0.0, reverse)

    def _reweigh(self) -> None:
        vars(self).pop("_tried", None)
        self._network = self._network.weighted(self.origin._all_counters, self._weights)

    def without_ends(self, s: float) -> Self:
        """Under mass action the entropy's remainder is such a part. It makes h span 1/n!."""
        if not self._network.varies or self._network.functions:
            return self
        self._require_finite_entropy(s)
        level = self.biased(self._weights)[0]
        level._network.counters = level._network.counters._replace(entropy_weight=0.0)
        return level

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        rows[:, : self.n_words] = self._network.initial

    def _endless_species(self) -> list[str]:
        return recall(self.origin, "endless", lambda: self._tried.unbounded_species())

    def _require_finite_entropy(self, s: float) -> None:
        """The entropy holds −ln n! of the last state, whose chance falls only as 1/n!."""
        network, bias = self._network, s * self._network.counters.entropy_weight
        if bias > 1 + _ROUNDING and (endless := self._endless_species()):
            is_sure = not network.functions
            raise Runaway(
                f"With a bias of {bias:g} on the entropy, psi {'is' if is_sure else 'can be'} "
                f"infinite: nothing caps {', '.join(endless[:6])}, and a trajectory gains more by "
                "ending at a huge count than it costs to get there",
                "Keep that bias at 1 or below",
                math.inf if is_sure else math.nan,
            )

    def _outlook(self, s: float) -> phases.Outlook:
        self._require_finite_entropy(s)
        return recall(self, ("outlook", s), lambda: phases.outlook(self._tried, s, self._emptied()))

    def _emptied(self) -> Rows:
        return recall(self, "emptied", lambda: phases.emptied(self._tried))

    def _plain(self, s: float) -> NetworkDynamics:
        network = self._tried
        shape = Shape.straight(Layout.of(np.zeros((0, self.n_words)), network.change), np.zeros(0))
        molecules = recall(self, "molecules", lambda: phases.usual_molecules(network))
        return NetworkDynamics(self, network, s, shape, float(np.clip(molecules, *_INTERVAL_JUMPS)))

    def dynamics(self, name: str, s: float) -> NetworkDynamics:
        checks.choice("dynamics", name, self.dynamics_names)
        s = checks.real("s", s)
        self._require_finite_entropy(s)
        return recall(self, ("dynamics", s), lambda: self._plain(s))

    def default_dt(self, s: float) -> float:
        return self.dynamics("bkl", s).default_dt(self.dynamics("bkl", 0.0))

    def configurations(self, rows: Rows) -> Ints:
        return self._network.counts(rows)

    def row_of(self, configuration: Any) -> Rows:
        """In a dictionary, a species that is left out has the count 0."""
        if isinstance(configuration, Mapping):
            named = {checks.choice("species", k, self.species): n for k, n in configuration.items()}
            configuration = [named.get(name, 0) for name in self.species]
        return read_configuration(configuration, self.n_words, 2**53).astype(np.uint64)

    def steering_among(self, states: Rows, log_h: Floats, jump_rate: float) -> Confined:
        return Confined(self._tried, states, log_h, jump_rate)

    def observable(self, name: str) -> Observable:
        known = {
            key: Observable(f"count of {species}", partial(_count, i))
            for names in (self.species, self._aliases)
            for i, (key, species) in enumerate(zip(names, self.species, strict=True))
        }
        known |= {key: Observable(key, function) for key, function in self._observables.items()}
        known["escape_rate"] = Observable("escape rate", self.escape_rates)
        known["occupancy"] = Observable("count", self.configurations)
        return known[checks.choice("observe", name, known)]

    def features(self, variant: int) -> Splines | None:
        return self._splines(variant) if len(self._network.active) else None

    def _splines(self, variant: int) -> Splines:
        return recall(
            self, ("features", variant), lambda: Splines(self, self._tried, variant, self._outlook)
        )

    def haunts(self, s: float) -> Haunts:
        found, network = self._outlook(s), self._tried
        visited = [self._splines(0).scout(phase, s, 0) for phase in found.phases]
        lumped = [np.where(network.upstream, rows, network.initial) for rows in visited]
        slopes = found.phases[0].slopes if lumped else 0 * network.weight
        return Haunts(lumped, found.contenders, slopes, found.runaway, not network.is_first_order)

    def lumped_exits(self, rows: Rows) -> Exits:
        return self._exits(rows, None, self._network.change * self._network.upstream)

    def exits(self, rows: Rows, most: int | None = None) -> Exits:
        return self._exits(rows, most, self._network.change)

    def _exits(self, rows: Rows, most: int | None, change: Ints) -> Exits:
        network = self._tried
        rates = network.rates(rows)
        place, channel = np.nonzero(rates)
        kept = fastest(place, rates[place, channel], most)
        place, channel = place[kept], channel[kept]
        reached = (network.counts(rows)[place] + change[channel]).astype(np.uint64)
        increment = network.increment[channel]
        if network.varies:
            increment += network.remainders(rows)[place, channel]
        jumps = reached, rates[place, channel], increment
        return Exits(place, *jumps, rates.sum(axis=1), network.state_rates(rows))

    def escape_rates(self, rows: Rows) -> Floats:
        return self._tried.rates(rows).sum(axis=1)

    def initial_states(self, most: int) -> tuple[Rows, Floats]:
        return self._network.initial.copy(), np.ones(1)

    def log_initial(self, row: Rows) -> float:
        return 0.0 if (row[: self.n_words] == self._network.initial[0]).all() else -math.inf

    def slow_states(self, s: float) -> Rows:
        rows = np.concatenate([self._network.initial, self._emptied()])
        cost = self.escape_rates(rows) + s * self._network.state_rates(rows)
        return rows[np.argsort(cost, kind="stable")]

    def jump_table(self, most: int = MAX_STATES) -> JumpTable:
        """An endless list is refused at once, unless a short search shows that it does end."""
        if endless := self._endless_species():
            try:
                return super().jump_table(min(most, _SHORT_LIST))
            except SolverError:
                raise SolverError(
                    f"{self!r} has no end of states, since nothing caps {', '.join(endless[:6])}. "
                    "Use ssepld.exact, which truncates them, or ssepld.estimate, which lists none."
                ) from None
        return super().jump_table(most)

    def audit(self, table: JumpTable | None) -> list[str]:
        rows = (
            table.states[:: 1 + len(table.states) // _AUDITED] if table else self._nearby(_AUDITED)
        )
        self._tried.compare_with_python(rows)
        for function in self._observables.values():
            function(rows)
        return [f"the rates are finite and not negative in {len(rows):,} states"]


def _count(column: int, rows: Rows) -> Floats:
    return rows[:, column].astype(float)


def _aliases(species: tuple[str, ...], taken: set[str]) -> list[str]:
    """Give the name under which datasets hold each species: its own, if that is free and plain."""
    aliases: list[str] = []
    used = {*taken, *species}
    for name in species:
        if name in taken or is_reserved(name) or not name.isidentifier() or name[0] == "_":
            name = "n_" + "".join(c if f"_{c}".isidentifier() else "_" for c in name)
            while name in used or is_reserved(name):
                name += "_"
            used.add(name)
        aliases.append(name)
    return aliases
