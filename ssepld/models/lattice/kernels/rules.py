"""Compile a model's functions, call them on rows, and explain what goes wrong in them.

Every function is compiled with bounds checks, and all but ``jump`` get a read-only state. A
mistake therefore ends in an `InputError` that names the function, the site and the state.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numba import njit, types

from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.functions.source import Source
from ssepld.models.lattice.kernels import calls, evaluation
from ssepld.models.lattice.kernels.calls import READ_ONLY, STATE, Code, Fault, Work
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

_jit = njit(nogil=True, boundscheck=True)
# Kernels hold bare addresses, so compiled functions are kept for the life of the process.
_compiled: dict[tuple[str, str], tuple[Any, int]] = {}
_lock = threading.Lock()


def _with_defaults(inner: Any, count: int) -> Any:
    """Hide optional arguments, as in ``def rate(state, site, move, p=p)``."""
    return (lambda a: inner(a), lambda a, b: inner(a, b), lambda a, b, c: inner(a, b, c))[count - 1]


def _compiles(function: Any, arguments: tuple[Any, ...]) -> bool:
    try:
        _jit(function).compile(arguments)
    except Exception:
        return False
    return True


def _build(role: str, label: str, source: Source) -> tuple[Any, int]:
    count = len(ARGUMENTS[role])
    function = source.map_functions(_jit)
    if function.__code__.co_argcount != count:
        function = _with_defaults(_jit(function), count)
    indices = (types.int64,) * (count - 1)
    arguments = (STATE if role == "jump" else READ_ONLY, *indices)
    dispatcher: Any = _jit(function)
    try:
        dispatcher.compile(arguments if role == "jump" else types.float64(*arguments))
    except Exception as error:
        if role != "jump" and _compiles(function, arguments):
            raise InputError(
                f"{label} does not always return one real number. Return one in every branch."
            ) from None
        if role != "jump" and _compiles(function, (STATE, *indices)):
            raise InputError(
                f"{label} writes to the state, which only jump may change. Work on state.copy()."
            ) from None
        lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()
        detail = "\n".join([line for line in lines if line.strip() and "pipeline" not in line][:12])
        raise InputError(
            f"Numba cannot compile {label}. Use numbers, tuples, NumPy arrays, loops and functions "
            "of the same kind, but no lists, dictionaries or objects from outside the function. "
            f"Define them all before the model. Numba says:\n{detail}"
        ) from None
    result = dispatcher.overloads[arguments]
    if role == "jump" and result.signature.return_type != types.none:
        raise InputError(
            "jump returns a value. It must change the state in place, as in `state[site] = 1`, "
            "and return nothing. Increments of the observable come from the function increment."
        )
    return dispatcher, result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def address(role: str, source: Source, label: str | None = None) -> int:
    """Compile a function, unless its like has been compiled before, and give its address."""
    with _lock:
        key = (role, source.identity.bytecode)
        if key not in _compiled:
            _compiled[key] = _build(role, label or role, source)
        return _compiled[key][1]


def show(state: Ints) -> str:
    """Write a state for an error message."""
    return np.array2string(state, threshold=64, edgeitems=12, max_line_width=10**6)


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


class Rules:
    """The compiled functions of one model."""

    def __init__(
        self,
        sources: Mapping[str, Source],
        fixed_start: Ints | None,
        n_sites: int,
        n_moves: int,
        n_values: int,
        reach: int | None,
        neighbours: Ints | None = None,
    ) -> None:
        found = {role: address(role, source) for role, source in sources.items()}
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

    def call(
        self,
        kernel: Any,
        *arguments: Any,
        label: str | None = None,
        faults: Mapping[int, Callable[[float], InputError]] | None = None,
    ) -> Any:
        """Run a kernel. ``faults`` explains those that are no fault of the rules."""
        work = Work(np.zeros(self.n_sites, np.int64), np.full(3, -1), np.zeros(1))
        try:
            return kernel(self.code, work, *arguments)
        except Exception as error:
            if work.call[0] < 0:  # no rule has run
                raise
            if isinstance(error, Fault) and faults and error.args[0] in faults:
                raise faults[error.args[0]](float(work.culprit[0])) from None
            raise InputError(self._explain(error, work, label)) from None

    def _explain(self, error: Exception, work: Work, label: str | None) -> str:
        role, (site, move), number = calls.ROLES[work.call[0]], work.call[1:], work.culprit[0]
        given = [f"{n}={v}" for n, v in zip(ARGUMENTS[role][1:], (site, move), strict=False)]
        call = label or f"{role}({', '.join(['state', *given])})"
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
                f"{call} used an index that is out of range, {where}. Sites run from 0 to "
                f"{self.n_sites - 1}; on a ring, the next one is (site + 1) % len(state)."
            )
        return f"{call} raised {error!r}, {where}. Make it work in every state that can occur."

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        """Draw initial states."""
        if self.fixed_start is not None:
            rows[:, : self.n_words] = self.fixed_start
        else:
            chances = np.zeros(self.code.n_values)
            self.call(evaluation.start, self.initial, rows, slots, np.uint64(key), chances)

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
        return show(unpack(row[None], self.n_sites, self.bits)[0])
