"""Compile a model's functions, call them on rows, and explain what goes wrong in them.

Every function gives Python's value or raises, and all but ``jump`` get a read-only state. A mistake
therefore ends in an `InputError` that names the function, the site and the state.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numba import types

from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.counters import no_entropy
from ssepld.models.functions.compiling import CannotCompile, Compiled, compile_function
from ssepld.models.functions.interpreting import Sampling, describe, show
from ssepld.models.functions.source import Source
from ssepld.models.jumps.events import NO_COUNTS
from ssepld.models.lattice.kernels import calls, comparing, counting, evaluation
from ssepld.models.lattice.kernels.calls import READ_ONLY, STATE, Code, Fault, Work
from ssepld.models.lattice.kernels.counting import Counters
from ssepld.models.lattice.kernels.entropy import empty_search
from ssepld.models.lattice.kernels.geometry import around, mutual, stretch

#: The arguments of each kind of function.
ARGUMENTS = {
    "initial": ("state", "site", "value"),
    "rate": ("state", "site", "move"),
    "increment": ("state", "site", "move"),
    "integrand": ("state", "site"),
    "jump": ("state", "site", "move"),
    "observable": ("state",),
}
#: Rules evaluated in one batch, which bounds the memory of a survey.
_BATCH = 1 << 18
#: Rough seconds to ask the rules of one move, and to try one out in the search for a reverse.
_MOVE_SECONDS, _TRIAL_SECONDS = 6e-9, 3e-8
#: Kernels that never ask for *A*, and so need not be compiled again for a weighted sum.
_WITHOUT_COUNTERS = (
    evaluation.start,
    evaluation.make_jumps,
    evaluation.next_site,
    evaluation.log_initial,
)


def _compiles(source: Source, arguments: tuple[Any, ...], result: Any) -> bool:
    try:
        compile_function(source, arguments, result, pure=False)
    except CannotCompile:
        return False
    return True


def compile_rule(role: str, source: Source, label: str | None = None) -> Compiled:
    """Compile a function for its role, or say what keeps it from playing that."""
    label, indices = label or role, (types.int64,) * (len(ARGUMENTS[role]) - 1)
    if role == "jump":
        compiled = compile_function(source, (STATE, *indices), label=label, pure=False)
        if compiled.result != types.none:
            raise InputError(
                "jump returns a value. It must change the state in place, as in `state[site] = 1`, "
                "and return nothing. Increments of the observable come from the function increment."
            )
        return compiled
    try:
        return compile_function(source, (READ_ONLY, *indices), types.float64, label=label)
    except CannotCompile:
        if _compiles(source, (READ_ONLY, *indices), None):
            raise InputError(
                f"{label} does not always return one real number. Return one in every branch."
            ) from None
        if _compiles(source, (STATE, *indices), None):
            raise InputError(
                f"{label} writes to the state, which only jump may change. Work on state.copy()."
            ) from None
        raise


def bits_per_site(n_values: int) -> int:
    """Give the smallest power of two that is enough."""
    return next(bits for bits in (1, 2, 4, 8, 16) if n_values <= 1 << bits)


def pack(state: Ints, bits: int) -> Rows:
    """Give the row that holds one state."""
    at = np.arange(len(state)) * bits
    row = np.zeros(at[-1] // 64 + 1, np.uint64)
    np.bitwise_or.at(row, at // 64, state.astype(np.uint64) << (at % 64).astype(np.uint64))
    return row


def unpack(rows: Rows, n_sites: int, bits: int) -> Any:
    """Give the states in these rows, in the smallest signed type that holds them."""
    words = np.ascontiguousarray(rows[:, : -(-n_sites * bits // 64)], "<u8")
    if bits >= 8:
        return words.view(f"<u{bits // 8}")[:, :n_sites].astype(f"i{bits // 4}")
    fields = words.view(np.uint8)[:, :, None] >> np.arange(0, 8, bits, dtype=np.uint8)
    sites = (fields & ((1 << bits) - 1)).reshape(len(rows), words.shape[1] * 64 // bits)
    return sites[:, :n_sites].astype(np.int8)


def one_way(state: Ints, site: int, move: int) -> str:
    """Say that a move has no entropy."""
    return f"move {move} at site {site} of state={show(state)} has no reverse of its own"


class Rules:
    """The compiled functions of one model."""

    counters: Counters | None = None
    move_seconds = _MOVE_SECONDS

    def __init__(
        self,
        sources: Mapping[str, Source],
        fixed_start: Ints | None,
        n_sites: int,
        n_moves: int,
        n_values: int,
        reach: int | None,
        neighbours: Ints | None = None,
        trusted: bool = False,
    ) -> None:
        """``trusted`` functions are not compared with Python."""
        self._functions = {role: compile_rule(role, source) for role, source in sources.items()}
        self._trusted = trusted
        self._starts, self._measures = comparing.for_running(), comparing.for_running()
        self.listed, self.walked = comparing.for_listing(), comparing.for_running()
        found = {role: function.address for role, function in self._functions.items()}
        self.n_sites, self.bits = n_sites, bits_per_site(n_values)
        self.n_words = -(-n_sites * self.bits // 64)
        self.initial = found.get("initial", 0)
        self.fixed_start = None if fixed_start is None else pack(fixed_start, self.bits)
        self.code = Code(
            rate=found["rate"],
            increment=found.get("increment", 0),
            integrand=found.get("integrand", 0),
            jump=found["jump"],
            default_increment=0.0 if "integrand" in found else 1.0,
            n_moves=n_moves,
            n_values=n_values,
            bits=self.bits,
            reach=n_sites // 2 if reach is None else min(reach, n_sites // 2),
        )
        self.neighbours = neighbours
        #: The sites at which a jump can change what the rules give.
        self.near = stretch(-self.code.reach, self.code.reach, n_sites)
        if neighbours is not None:
            self.links = mutual(neighbours)
            self.near = around(self.links, self.links)
            self.code = self.code._replace(reach=1)  # only the annealing's hot zone still uses it

    def weighted(self, counters: Counters, by_others: bool = False) -> Rules:
        """Give these rules with the weighted sum of some counters as *A*.

        ``by_others`` says that some moves are undone by other moves than themselves.
        """
        rules, biased, search = copy.copy(self), counters.weights != 0, counters.search
        integrand = counting.WEIGHTED * bool(counters.integrands[biased].any())
        rules.code = self.code._replace(increment=counting.WEIGHTED, integrand=integrand)
        rules.counters, rules.move_seconds = counters, 3 * _MOVE_SECONDS
        if counting.ENTROPY in counters.increments[biased]:
            rules.move_seconds += _TRIAL_SECONDS * (len(search.back) if by_others else 1)
            if by_others:  # an increment now depends on the rates of other sites
                rules._widen(int(np.abs(search.zone.steps).max()))
        return rules

    def _widen(self, further: int) -> None:
        if self.neighbours is None:
            reach = min(self.code.reach + further, self.n_sites // 2)
            self.code = self.code._replace(reach=reach)
            self.near = stretch(-reach, reach, self.n_sites)
        else:
            self.links = (self.links @ self.links @ self.links).tocsr()
            self.near = around(self.links, self.links)

    def call(
        self,
        kernel: Any,
        *arguments: Any,
        label: str | None = None,
        faults: Mapping[int, Callable[[float], InputError]] | None = None,
        counts: Floats = NO_COUNTS,
    ) -> Any:
        """Run a kernel. ``faults`` explains those that are no fault of the rules."""
        if counters := None if kernel in _WITHOUT_COUNTERS else self.counters:
            search = empty_search(counters.search.zone, self.code.n_moves, counters.search.widely)
            counters = counters._replace(search=search, counts=counts)
        work = Work(np.zeros(self.n_sites, np.int64), np.full(3, -1), np.zeros(1), counters)
        try:
            return kernel(self.code, work, *arguments)
        except Exception as error:
            if work.call[0] < 0:  # no rule has run
                raise
            if isinstance(error, Fault) and faults and error.args[0] in faults:
                raise faults[error.args[0]](float(work.culprit[0])) from None
            if isinstance(error, Fault) and error.args[0] == calls.ONE_WAY:
                raise no_entropy(one_way(work.state, *work.call[1:])) from None
            raise InputError(self._explain(error, work, label)) from None

    def _explain(self, error: Exception, work: Work, label: str | None) -> str:
        role, (site, move), number = calls.ROLES[work.call[0]], work.call[1:], work.culprit[0]
        given = [f"{n}={v}" for n, v in zip(ARGUMENTS[role][1:], (site, move), strict=False)]
        call = label or f"{role}({', '.join(['state', *given])})"
        if role in ("increment", "integrand") and self.counters:
            call = f"{call}, of the model or of one of its counters,"
        where = f"with state={show(work.state)}"
        top = self.code.n_values - 1
        kind = error.args[0] if isinstance(error, Fault) else None
        if kind == calls.WRITTEN:
            return (
                "rate, increment or integrand writes to the state, which only jump may change. "
                "Work on state.copy()."
            )
        strays = work.state[(work.state < 0) | (work.state > top)]
        if strays.size:
            return (
                f"jump put the value {strays[0]} on a site, and left state={show(work.state)}. "
                f"Values run from 0 to n_values − 1 = {top}. Give that move the rate 0, "
                "or raise n_values."
            )
        if kind == calls.BAD_NUMBER:
            bound = " of at least 0" if role in ("rate", "initial") else ""
            return f"{call} returned {number:g}, {where}. It must return a finite number{bound}."
        if kind == calls.NO_VALUE:
            return (
                f"initial gives every value of site {site} the probability 0, {where}. Allow only "
                "choices at earlier sites that leave some value possible."
            )
        if kind == calls.STALE and self.neighbours is not None:
            return (
                f"neighbours leaves something out: what the rules give at site {site} changed "
                f"although none of its neighbours did, {where}. List every site that they use."
            )
        if kind == calls.STALE:
            return (
                f"reach={self.code.reach} is too small: a jump further away than that changed "
                f"what the rules give at site {site}, {where}. Raise reach, or leave it out."
            )
        if isinstance(error, IndexError):
            return (
                f"{call} used an index that is out of range: {describe(error)}, {where}. "
                "Sites run from 0 to "
                f"{self.n_sites - 1}; on a ring, the next one is (site + 1) % len(state)."
            )
        return f"{call} raised {describe(error)}, {where}. Make it work in every state."

    def _state(self, row: Rows) -> Ints:
        return unpack(row[None], self.n_sites, self.bits)[0].astype(np.int64)

    def compare_moves(self, rows: Rows, sampling: Sampling, work: int, most_free: int = 4) -> None:
        """Hold a sample of the moves in these states against Python."""
        shape = len(rows), self.n_sites, self.code.n_moves
        for chosen in () if self._trusted else sampling.choose(math.prod(shape), work, most_free):
            row, site, move = map(int, np.unravel_index(chosen, shape))
            comparing.compare_move(self._functions, self._state(rows[row]), site, move)

    def compare_starts(self, rows: Rows) -> None:
        """Hold ``initial`` against Python, at some of the choices that led to these states."""
        shape = len(rows), self.n_sites, self.code.n_values
        size = math.prod(shape)
        for chosen in () if self._trusted else self._starts.choose(size, size, 50):
            row, site, value = map(int, np.unravel_index(chosen, shape))
            state = self._state(rows[row]) * (np.arange(self.n_sites) < site)
            comparing.compare(self._functions["initial"], state, site, value)

    def measure(self, source: Source, label: str, rows: Rows) -> Floats:
        """Evaluate an observable on each row."""
        function, values = compile_rule("observable", source, label), np.empty(len(rows))
        rows = np.ascontiguousarray(rows)
        self.call(evaluation.measure, function.address, rows, values, label=label)
        for row in () if self._trusted else self._measures.choose(len(rows), len(rows), 2):
            comparing.compare(function, self._state(rows[row]))
        return values

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        """Draw initial states."""
        if self.fixed_start is not None:
            rows[:, : self.n_words] = self.fixed_start
        else:
            chances = np.zeros(self.code.n_values)
            self.call(evaluation.start, self.initial, rows, slots, np.uint64(key), chances)
            self.compare_starts(rows)

    def batches(self, rows: Rows) -> Iterator[Rows]:
        """Cut rows into pieces that are small enough to survey."""
        size = max(1, _BATCH // (self.n_sites * self.code.n_moves))
        for first in range(0, max(len(rows), 1), size):
            yield rows[first : first + size]

    def survey(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """Give rates and increments by row, site and move, and integrands by row and site."""
        shape = (len(rows), self.n_sites, self.code.n_moves)
        answers = np.empty(shape), np.empty(shape), np.empty(shape[:2])
        self.call(evaluation.survey, np.ascontiguousarray(rows), *answers)
        return answers

    def counts(self, rows: Rows, source: Ints, sites: Ints, moves: Ints) -> Floats:
        """Give what some possible moves add to each counter, or with the move −1 the integrands."""
        assert self.counters
        counts = np.zeros((len(source), len(self.counters.weights)))
        places = (np.ascontiguousarray(each, np.int64) for each in (source, sites, moves))
        self.call(counting.count_each, np.ascontiguousarray(rows), *places, counts=counts)
        return counts

    def escape_rates(self, rows: Rows) -> Floats:
        """Give the total rate of leaving each state."""
        return np.concatenate([self.survey(part)[0].sum((1, 2)) for part in self.batches(rows)])

    def after(self, rows: Rows, sites: Ints, moves: Ints) -> Rows:
        """Give the states that follow one jump in each row."""
        rows = rows.copy()
        self.call(evaluation.make_jumps, rows, sites.copy(), moves.copy())
        return rows

    def show(self, row: Rows) -> str:
        """Write the state in one row for an error message."""
        return show(self._state(row))
