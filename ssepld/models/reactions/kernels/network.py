"""A network as tables, with its users' functions compiled, and what those tables imply."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, cast

import numba
import numpy as np
from numba import types
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy.typing import NDArray

from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.counters import no_entropy
from ssepld.models.functions.compiling import CannotCompile, Compiled, compile_function
from ssepld.models.functions.interpreting import describe
from ssepld.models.functions.source import Source, freeze
from ssepld.models.reactions.kernels import rates
from ssepld.models.reactions.kernels.counting import NO_COUNTERS, Counters, OneWay, fill_remainders
from ssepld.models.reactions.kernels.rates import COUNTS, BadRate, Code, Lists, Work

#: A count at which a function's rate shows whether it caps a species.
_BEYOND_ANY_CAP = 10**7


class RateError(InputError):
    """A user's function fails in some state."""


@dataclass(frozen=True)
class RateLaw:
    """A function of the counts of some species, which it takes in this order."""

    function: Callable[..., Any]
    species: tuple[str, ...]
    #: If given, checkpoints know the function by this text, and not by its code.
    formula: str = ""


@dataclass(frozen=True)
class Channel:
    """One direction of one reaction. Its two sides give the molecules of each species."""

    id: str
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    rate: float | RateLaw
    backward: bool = False

    @property
    def text(self) -> str:
        left, right = (
            " + ".join(name if n == 1 else f"{n} {name}" for name, n in side.items()) or "0"
            for side in (self.reactants, self.products)
        )
        return f"{self.id}{': ' * bool(self.id)}{left} -> {right}"

    def __str__(self) -> str:
        return repr(self.text)


@cache
def _taking_an_array(compiled: Compiled, count: int) -> tuple[Any, int]:
    """Give all functions one signature, so that one cached kernel can call them."""
    inner, unpack = compiled.dispatcher, cast(Any, to_fixed_tuple)
    outer: Any = numba.njit(types.float64(COUNTS), nogil=True)(
        (lambda counts: inner(*unpack(counts, count))) if count else lambda counts: inner()
    )
    found = outer.overloads[(COUNTS,)]
    return outer, found.library.get_pointer_to_function(found.fndesc.llvm_func_name)


@dataclass(frozen=True)
class CountFunction:
    """A frozen function of some counts: a rate, or an observable."""

    #: What messages call it.
    role: str
    source: Source
    names: tuple[str, ...]
    columns: list[int]
    formula: str

    @classmethod
    def of(cls, role: str, law: RateLaw, species: Sequence[str]) -> CountFunction:
        try:
            source = freeze("function", law.function, law.species)
        except InputError as error:
            raise InputError(f"For {role}: {error}") from None
        return cls(role, source, law.species, list(map(species.index, law.species)), law.formula)

    def compiled(self) -> Compiled:
        arguments = (types.int64,) * len(self.names)
        try:
            return compile_function(self.source, arguments, types.float64, label="the function")
        except CannotCompile as error:
            raise CannotCompile(f"For {self.role}: {error}") from None

    def address(self) -> int:
        return _taking_an_array(self.compiled(), len(self.names))[1]

    def failure(self, what: str, arguments: Iterable[int], bound: str = "") -> RateError:
        where = ", ".join(f"{name}={n}" for name, n in zip(self.names, arguments, strict=False))
        return RateError(
            f"{self.role[0].upper()}{self.role[1:]} {what}{' at ' * bool(where)}{where}. Make it "
            f"give a finite number{bound} for all counts that can occur."
        )

    def __call__(self, rows: Rows) -> Floats:
        counts = np.ascontiguousarray(rows[:, self.columns], np.int64)
        address, values, done = self.address(), np.empty(len(rows)), np.zeros(1, np.int64)
        try:
            rates.fill_values(address, counts, values, done)
        except Exception as error:
            raise self.failure(f"raised {describe(error)}", counts[done[0]]) from None
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise self.failure(f"gave {values[bad[0]]}", counts[bad[0]])
        return values


class Network:
    """The channels among some species. A state is a row with one word for each count."""

    #: The counters whose weighted sum is *A*, which for most networks are none.
    counters = NO_COUNTERS

    def __init__(
        self,
        channels: Sequence[Channel],
        initial: Mapping[str, int],
        increment: Floats,
        weight: Floats,
    ) -> None:
        self.species, self.increment, self.weight = tuple(initial), increment, weight
        self.texts = [c.text for c in channels]
        self.initial: Rows = np.array([list(initial.values())], np.uint64)
        self.functions = {
            r: CountFunction.of(f"the rate of {c}", c.rate, self.species)
            for r, c in enumerate(channels)
            if isinstance(c.rate, RateLaw)
        }
        self.constant = np.array([1.0 if isinstance(c.rate, RateLaw) else c.rate for c in channels])
        self.needs: Ints = self._by_species([c.reactants for c in channels])
        self.change: Ints = self._by_species([c.products for c in channels]) - self.needs
        #: By channel and species: whether the rate depends on the count.
        self.reads = self.needs > 0
        for r, function in self.functions.items():
            self.reads[r, function.columns] = True
        #: The channels that may ever fire.
        self.live = self.able_to_fire(self.initial[0])
        self.changing = self.change[self.live].any(axis=0)

    @cached_property
    def active(self) -> Ints:
        """The species that change, and matter to a rate or to *A*. The others only pile up."""
        return np.flatnonzero(self.changing & (self.reads[self.live].any(0) | (self.weight != 0)))

    def weighted(self, counters: Counters, weights: Floats) -> Network:
        """Give this network with the weighted sum of some counters as *A*."""
        network = object.__new__(Network)
        derived = ("active", "upstream", "is_first_order", "code")
        vars(network).update({k: v for k, v in vars(self).items() if k not in derived})
        entropy_weight = float(weights[counters.entropy]) if counters.entropy >= 0 else 0.0
        network.counters = counters._replace(entropy_weight=entropy_weight)
        network.increment, network.weight = (np.einsum("ic,c->i", x, weights) for x in counters[:2])
        return network

    @property
    def varies(self) -> bool:
        """Whether what a channel adds to *A* depends on the counts."""
        return self.counters.entropy_weight != 0

    def remainders(self, rows: Rows) -> Floats:
        """Give what each channel adds to *A* beyond ``increment``, by state and channel."""
        found = np.zeros((len(rows), len(self.constant)))
        if self.varies:
            self.call(fill_remainders, self.counters, np.ascontiguousarray(rows), found)
        return found

    def _by_species(self, sides: Sequence[Mapping[str, int]]) -> Ints:
        column = {name: i for i, name in enumerate(self.species)}
        table = np.zeros((len(sides), len(column)), np.int64)
        for r, side in enumerate(sides):
            table[r, [column[name] for name in side]] = list(side.values())
        return table

    def __getstate__(self) -> bytes:
        """Send the functions by value, and leave behind addresses that hold only here."""
        import cloudpickle

        return cloudpickle.dumps({k: v for k, v in vars(self).items() if k != "code"})

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))

    def able_to_fire(self, row: Rows) -> NDArray[np.bool_]:
        """Rule out the channels whose reactants can never be there, from this state on."""
        enough, able = row.astype(np.int64) >= self.needs, np.zeros(len(self.needs), bool)
        while ((more := enough.all(axis=1) & (self.constant > 0)) != able).any():
            enough |= (self.change[more & ~able] > 0).any(axis=0)
            able = more
        return able

    def unbounded_species(self) -> list[str]:
        """Name species that some round of channels adds to, while it uses nothing up."""
        from scipy.optimize import linprog

        usable = self.live.copy()
        while usable.any():
            net = self.change[usable].T
            best = linprog(-net.sum(axis=0), -net, np.zeros(len(net)), bounds=(0, 1)).x
            if not (growing := net @ best > 1e-9).any():
                break
            used = np.flatnonzero(usable)[best > 1e-9]
            far = (
                np.maximum(self.counts(self.initial), self.needs[used]) + _BEYOND_ANY_CAP * growing
            )
            closed = used[:0]
            with contextlib.suppress(RateError):  # then it has no cap either
                closed = used[~self.rates(far.astype(np.uint64))[:, used].any(axis=0)]
            if not len(closed):
                return [self.species[i] for i in np.flatnonzero(growing)]
            usable[closed] = False
        return []

    @cached_property
    def upstream(self) -> NDArray[np.bool_]:
        """The species on which *A* depends, through however many rates."""
        more, counted = self.weight != 0, (self.increment != 0) | self.varies
        while True:
            channels = self.live & (counted | self.change[:, more].any(axis=1))
            found, more = more, more | self.reads[channels].any(axis=0)
            if (found == more).all():
                return found

    @cached_property
    def is_first_order(self) -> bool:
        """Whether molecules act independently, so that the ideal ln h is linear in the counts."""
        if self.varies:
            return False
        if any(self.live[r] and self.reads[r, self.active].any() for r in self.functions):
            return False
        return bool((self.needs[self.live][:, self.active].sum(axis=1) <= 1).all())

    @cached_property
    def code(self) -> Code:
        one, channels = len(self.species), range(len(self.needs))
        first, second = np.full((2, len(channels)), one, np.uint32)
        address = np.where(self.needs.sum(axis=1) > 2, 0, -1)
        for r in np.flatnonzero(address < 0).tolist():
            first[r], second[r], *_ = *np.repeat(np.arange(one), self.needs[r]), one, one
        for r, function in self.functions.items():
            address[r] = function.address()
        changed = [np.flatnonzero(each) for each in self.change]
        return Code(
            self.constant,
            first,
            second,
            taken=((first == second) & (first != one)).astype(np.int64),
            is_common=bool((address < 0).all()),
            address=address,
            reactants=Lists.of([np.flatnonzero(each) for each in self.needs]),
            arguments=Lists.of(
                [f.columns if (f := self.functions.get(r)) else [] for r in channels]
            ),
            changed=Lists.of(changed),
            dependents=Lists.of([np.flatnonzero(self.reads[:, i].any(axis=1)) for i in changed]),
            needs=self.needs,
            change=self.change,
            increment=self.increment,
            weight=self.weight,
        )

    def call(self, kernel: Any, *arguments: Any) -> Any:
        """Run a kernel, and explain what goes wrong in a user's function."""
        code, n = self.code, len(self.species)
        given = np.zeros(max([n, *(len(f.names) for f in self.functions.values())]), np.int64)
        work = Work(np.ones(n + 1, np.int64), given, np.full(1, -1), np.zeros(1))
        try:
            return kernel(code, work, *arguments)
        except Exception as error:
            if work.asked[0] < 0:
                raise
            if isinstance(error, OneWay):
                channel, where = self.texts[work.asked[0]], self.show(work.counts)
                raise no_entropy(f"{channel!r} cannot be undone once it fires at {where}") from None
            bad = isinstance(error, BadRate)
            what = f"gave {work.answer[0]:g}" if bad else f"raised {describe(error)}"
            raise self.functions[work.asked[0]].failure(what, given, " of at least 0") from None

    def counts(self, rows: Rows) -> Ints:
        return rows[:, : len(self.species)].astype(np.int64)

    def rates(self, rows: Rows) -> Floats:
        """Give the rates by state and channel."""
        found = np.empty((len(rows), len(self.constant)))
        self.call(rates.fill_rates, np.ascontiguousarray(rows), found)
        return found

    def state_rates(self, rows: Rows) -> Floats:
        return np.einsum("ij,j->i", self.counts(rows), self.weight)

    def compare_with_python(self, rows: Rows) -> None:
        """Raise an error unless each function gives what Python gives, in these states."""
        self.rates(rows)
        counts = self.counts(rows)
        for r, function in self.functions.items():
            asked, compiled = counts[(counts >= self.needs[r]).all(axis=1)], function.compiled()
            try:
                for arguments in sorted({*map(tuple, asked[:, function.columns].tolist())}):
                    compiled.compare(*arguments)
            except InputError as error:
                raise InputError(f"For {function.role}: {error}") from None

    def show(self, row: Any, most: int = 6) -> str:
        """Write the largest counts that matter, for a message."""
        largest = sorted(sorted(self.active, key=lambda i: -int(row[i]))[:most])
        return ", ".join(f"{self.species[i]}={row[i]}" for i in largest)
