"""Follow a driven process without weights, and hold it against the biased ensemble.

Two things are measured. Its own mean rate should be the biased one. And along it the local growth
rate E averages to at most ψ, whatever h is. The *gap* ψ − ⟨E⟩ is the relative entropy per unit time
of its paths from the ideal ones. That of the ideal paths from the original's is the rate function
I = −ψ − s·(mean rate), so the gap is judged as a share of I.

Work is counted in the dynamics' own rough seconds, so a trial is the same on every machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ssepld.compiled.streams import derive_key
from ssepld.models.base import Floats, Rows
from ssepld.models.driven.base import Driven
from ssepld.models.driven.drive import Quality
from ssepld.models.jumping import Jumping

#: Independent walkers: at least, for a sound error bar, and at most.
_FEWEST, _MOST = 32, 256
#: Blocks in a round. Each round is twice as long as the one before, and only the last one counts.
_BLOCKS = 16
#: A first block lasts this share of the relaxation time, and at least so many jumps or steps.
_FIRST_BLOCK, _FIRST_JUMPS = 0.5, 4.0
#: Rough seconds: of the shortest trial, and of one call, after which Ctrl-C is heeded.
_LEAST_SECONDS, _CALL_SECONDS = 0.2, 0.05
#: Jumps whose rates may be looked up to find ⟨E⟩, each of which costs one evaluation of h.
_LOOKED_UP = 100_000
#: A difference is real beyond so many standard errors.
_ERRORS = 3.5
#: The gap, which is of second order in the error of h, may be this many tolerances of I.
_GAP_TOLERANCES = 5.0
#: A trial proves nothing if it is shorter than so many relaxation times, or if two errors of the
#: comparison are beyond so many tolerances.
_SHORTEST, _VAGUE_TOLERANCES = 4.0, 2.5


class Trial(NamedTuple):
    quality: Quality
    #: The walkers' states in the last round.
    states: Rows


class _Mean(NamedTuple):
    value: float
    error: float

    @classmethod
    def of(cls, by_walker: Floats) -> _Mean:
        return cls(float(by_walker.mean()), float(by_walker.std(ddof=1) / len(by_walker) ** 0.5))


def size_of_rate(s: float, psi: float, mean_rate: float) -> float:
    """Give a size for the mean rate that stays if that is 0: I/|s| is about half of its shift."""
    return max(abs(mean_rate), abs(psi / s + mean_rate) if s else 0.0)


class _Walkers:
    def __init__(self, model: Driven, seconds: float, report: Callable[[float], None]) -> None:
        self._dynamics, drive = model.dynamics(model.dynamics_names[0], 0.0), model.drive
        self._whole, self._seconds, self._report = model.description.whole_steps, seconds, report
        cost = max(self._dynamics.cost, 1e-280)
        block = max(_FIRST_BLOCK * drive.relaxation_time, _FIRST_JUMPS / (drive.pace or 1.0))
        two_rounds = 3 * _BLOCKS * cost
        n = int(np.clip(_LEAST_SECONDS / (two_rounds * block), _FEWEST, _MOST))
        self.block = self._whole(min(block, seconds / (two_rounds * n)))
        self.rows, self._slots = np.zeros((n, model.n_words), np.uint64), np.arange(n)
        model.start(self.rows, self._slots, derive_key("trial"))
        self.cost, self.spent, self._calls = n * cost, 0.0, 0

    def _advance(self, duration: float) -> Floats:
        total, (unused, gains) = np.zeros(len(self.rows)), np.empty((2, len(self.rows)))
        longest = self._whole(_CALL_SECONDS / self.cost)
        while duration > 0:
            piece, self._calls = min(duration, longest), self._calls + 1
            key = derive_key("trial", self._calls)
            self._dynamics.advance(self.rows, self._slots, key, piece, unused, gains)
            total, duration = total + gains, duration - piece
            self.spent += piece * self.cost
            self._report(min(1.0, self.spent / self._seconds))
        return total

    def round(self) -> tuple[_Mean, Rows]:
        """Give the mean rate, and the states by block and walker."""
        totals, states = np.zeros(len(self.rows)), []
        for _ in range(_BLOCKS):
            totals += self._advance(self.block)
            states.append(self.rows.copy())
        return _Mean.of(totals / (_BLOCKS * self.block)), np.array(states)


def _mean_growth(model: Driven, states: Rows, tick: Callable[[], None]) -> _Mean:
    jumps = len(model.original.exits(states[-1]).rate) if isinstance(model.original, Jumping) else 0
    values = []
    for rows in states[:: -math.ceil(max(jumps, 1) * len(states) / _LOOKED_UP)]:
        tick()
        values.append(model.growth(rows))
    return _Mean.of(np.mean(values, axis=0))


def _has_moved(before: _Mean, after: _Mean, room: float) -> bool:
    noise = math.hypot(before.error, after.error)
    return abs(after.value - before.value) > room + _ERRORS * noise


def _faults(found: Quality, s: float, rtol: float) -> Iterator[str]:
    size = size_of_rate(s, found.psi, found.mean_rate)
    own = _Mean(found.own_mean_rate, found.own_mean_rate_err)
    biased = _Mean(found.mean_rate, found.mean_rate_err)
    if _has_moved(biased, own, rtol * size):
        yield f"Its mean rate misses the biased one by {abs(own.value - biased.value):.2g}"
    cost = abs(found.psi + s * found.mean_rate) + found.psi_err + abs(s) * found.mean_rate_err
    if found.gap - _ERRORS * found.gap_err > _GAP_TOLERANCES * rtol * cost > 0:
        yield f"Its gap ψ − ⟨E⟩ is {found.gap / cost:.0%} of the rate function"
    if -found.gap - _ERRORS * found.gap_err > rtol * (abs(found.psi) + cost) > 0:
        yield "It grows faster than ψ allows, so that ψ belongs to another phase"


def follow(
    model: Driven, rtol: float, seconds: float, report: Callable[[float], None], *, to_prove: bool
) -> Trial:
    """Measure the model's quality. If it has still ``to_prove`` itself, vagueness is a fault."""
    known, walkers = model.quality, _Walkers(model, seconds, report)
    room = rtol * size_of_rate(model.s, known.psi, known.mean_rate)
    own = walkers.round()[0]
    while True:
        walkers.block *= 2
        before, (own, states) = own, walkers.round()
        is_moving = _has_moved(before, own, room / 2)
        is_enough = _ERRORS * own.error <= room and walkers.spent >= _LEAST_SECONDS / 2
        ahead = 2 * _BLOCKS * walkers.block * walkers.cost
        if (is_enough and not is_moving) or walkers.spent + ahead > seconds or not model.drive.pace:
            break
    growth = _mean_growth(model, states, lambda: report(1.0))
    found = known._replace(
        own_mean_rate=own.value,
        own_mean_rate_err=own.error,
        gap=known.psi - growth.value,
        gap_err=math.hypot(known.psi_err, growth.error),
    )
    faults, duration = [*known.faults, *_faults(found, model.s, rtol)], _BLOCKS * walkers.block
    if is_moving:
        faults.append(f"Its mean rate still drifts after a time of {duration:.2g}")
    if isinstance(model, Jumping) and model.drive.pace and not model.escape_rates(states[-1]).all():
        faults.append("It can fall into an absorbing state")
    noise = math.hypot(own.error, known.mean_rate_err)
    is_vague = not 2 * noise <= _VAGUE_TOLERANCES * room and bool(model.s)
    if to_prove and (is_vague or duration < _SHORTEST * model.drive.relaxation_time):
        faults.append(f"It could not be checked to rtol={rtol:g} within max_time")
    return Trial(found._replace(faults=tuple(faults)), states.reshape(-1, model.n_words))
