"""How compiled loops call the rules of a lattice model.

A user's rules are compiled on their own and called by address. So the loops are compiled
once and cached, and a new model costs only the compilation of its few lines.

Each loop unpacks a row into ``work.state``, one integer per site, and notes in ``work.call`` which
rule it is about to call. If the rule raises, or returns nonsense, Python can then say where.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit, types

from ssepld.compiled import jit
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.functions.compiling import caller

STATE = types.Array(types.int64, 1, "C")
READ_ONLY = STATE.copy(readonly=True)
ROLES = ("initial", "rate", "increment", "integrand", "jump", "observable")
INITIAL, RATE, INCREMENT, INTEGRAND, JUMP, OBSERVABLE = range(len(ROLES))
BAD_NUMBER, BAD_VALUE, NO_VALUE, STALE, TILT, ENDLESS, WRITTEN, ONE_WAY = range(8)
#: Sums of rates below this cannot overflow, even when tilted.
HUGE = 1e270


class Fault(Exception):
    """A kernel found something wrong. The argument says what, and ``work`` says where."""


class Code(NamedTuple):
    """A model as the kernels see it. An address is 0 where the model has no such rule."""

    rate: int
    increment: int
    integrand: int
    jump: int
    default_increment: float
    n_moves: int
    n_values: int
    bits: int
    reach: int


class Work(NamedTuple):
    """One call's own scratch space."""

    state: Ints
    #: The role, site and move of the latest call to a rule.
    call: Ints
    #: The number that a fault complains of.
    culprit: Floats
    #: The `counting.Counters` that make up *A*, or None.
    counters: Any


ask_move = caller(types.float64, READ_ONLY, types.int64, types.int64)
_ask_site = caller(types.float64, READ_ONLY, types.int64)
ask_state = caller(types.float64, READ_ONLY)
change_state = caller(types.none, STATE, types.int64, types.int64)

# Nothing here allocates, so reference counting is off.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
kernel: Any = jit.kernel(**_OPTIONS)
inline: Any = njit(forceinline=True, **_OPTIONS)


@inline
def note(work: Work, role: int, site: int, move: int) -> None:
    work.call[0], work.call[1], work.call[2] = role, site, move


@inline
def checked(work: Work, number: float, low: float) -> float:
    if not (low <= number) & (number < HUGE):
        work.culprit[0] = number
        raise Fault(BAD_NUMBER)
    return number


@inline
def rate_of(code: Code, work: Work, site: int, move: int) -> float:
    note(work, RATE, site, move)
    return checked(work, ask_move(code.rate, work.state, site, move), 0.0)


@inline
def ask_increment(work: Work, rule: int, site: int, move: int) -> float:
    note(work, INCREMENT, site, move)
    return checked(work, ask_move(rule, work.state, site, move), -HUGE)


@inline
def ask_integrand(work: Work, rule: int, site: int) -> float:
    note(work, INTEGRAND, site, 0)
    return checked(work, _ask_site(rule, work.state, site), -HUGE)


@inline
def make_jump(code: Code, work: Work, site: int, move: int) -> None:
    note(work, JUMP, site, move)
    change_state(code.jump, work.state, site, move)


@inline
def check_value(code: Code, work: Work, site: int) -> None:
    if not 0 <= work.state[site] < code.n_values:
        work.culprit[0] = work.state[site]
        raise Fault(BAD_VALUE)


@kernel
def unpack_row(row: Rows, bits: int, state: Ints) -> None:
    """``bits`` is a power of two, so no site straddles two words."""
    mask = np.uint64((1 << bits) - 1)
    for site in range(len(state)):
        at = site * bits
        state[site] = (row[at >> 6] >> np.uint64(at & 63)) & mask


@kernel
def check_unchanged(code: Code, work: Work, row: Rows) -> None:
    """Numba lets a few methods, such as ``sort``, write to a read-only array."""
    mask = np.uint64((1 << code.bits) - 1)
    for site in range(len(work.state)):
        at = site * code.bits
        if work.state[site] != (row[at >> 6] >> np.uint64(at & 63)) & mask:
            raise Fault(WRITTEN)


@kernel
def pack_row(code: Code, work: Work, row: Rows) -> None:
    word = 0
    for site in range(len(work.state)):
        check_value(code, work, site)
        at = site * code.bits
        word = (word if at & 63 else 0) | work.state[site] << (at & 63)
        row[at >> 6] = np.uint64(word)


@inline
def choose(weights: Floats, first: int, count: int, mark: float) -> int:
    """Find where running sums pass ``mark``. Rounding never selects a weight of zero."""
    chosen = 0
    for i in range(count):
        if weights[first + i] > 0 and mark >= 0:
            chosen = i
        mark -= weights[first + i]
    return chosen
