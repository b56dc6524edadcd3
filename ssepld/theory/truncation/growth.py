"""Grow a box of counts until the answer settles.

In the long-time limit, p_ave tells how often the biased process runs into each wall. Those that it
meets too often move far. Once none does, all move a little, and the change of the answer is its
error. What lies beyond a wall falls off at least exponentially, so that change is the greater part
of what the smaller box missed, and more than the larger one misses.

A box cannot tell that something better lies behind a barrier. So the first one spans all the phases
that the model knows of, and the model is asked whether ψ is infinite.
"""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Model, Rows, row_keys
from ssepld.models.counting import Counting, Haunts
from ssepld.models.jumping import MAX_STATES
from ssepld.theory.finite_time import Propagator
from ssepld.theory.generator import Tilted
from ssepld.theory.solver import Question, Report, Row, Solver, as_row
from ssepld.theory.truncation.box import Box, Truncated, listed, with_ends
from ssepld.theory.truncation.classes import Classes, Limit

#: A wall moves by these shares of the box's width: if it is met too often, and to check the answer.
_FAR, _NEAR = 0.4, 0.1
#: Without p_ave, as at a finite time, every wall moves by this share.
_BLIND = 0.2
#: Meetings with a wall may be this share of the tolerance, since each costs more than its own rate.
_WALL_SHARE = 0.01
#: Phases that lie clearly behind are left out if the first box would have more states than this.
ROOMY = 50_000
#: If the box can grow no further, an answer is still given, with a warning, up to this error.
_ROUGHEST = 1e-3
#: A range of ln h beyond which the solvers are slow to find h unaided.
_STEEP = 10.0
#: An answer of 0 is known only to this share of the terms that it is made of.
_ROUNDING = 1e-12


class _Solved(NamedTuple):
    """The answers within one box."""

    #: ψ, −ψ′ and ψ″, by time. The sizes of the terms that make up the first two.
    answers: Floats
    terms: Floats
    #: The rate at which each wall is met, if that is known.
    meetings: Floats | None = None
    note: str = ""


def _terms(truncated: Truncated, chances: Floats, s: float) -> Floats:
    table = truncated.table
    flows = chances[table.source] * table.rate
    size = flows @ np.abs(table.increment) + chances @ np.abs(table.state_rate)
    return np.array([abs(s) * size, size])


def _extinction(model: Counting, truncated: Truncated, members: Rows) -> str:
    """Say what has died out in the class that prevails, or could."""
    start, states = model.initial_states(1)[0], truncated.table.states
    if not model.escape_rates(start).any():
        return ""
    there = members.any(axis=0) | model.lumped_exits(members).reached.any(axis=0)
    gone = ", ".join(
        np.array(model.description.geometry.labels)[(start[0] | states.max(axis=0) > 0) & ~there][
            :6
        ]
    )
    if not model.escape_rates(members[:1]).any():
        extinct = f", with no {gone} left" * bool(gone)
        return f"the process ends in an absorbing state{extinct}, and the values are that state's"
    if gone:
        return f"{gone} dies out, and the values are those of what is left"
    if not model.escape_rates(states).all():
        return "the values are those of trajectories that survive: the process can also die out"
    return ""


def _levelled(truncated: Truncated, s: float, slopes: Floats) -> Truncated:
    """Take the change of slopes·n/s off each increment.

    That changes *A* by a bounded amount, and so no long-time answer. But it divides h by
    exp(slopes·n), which may span hundreds of decades.
    """
    table = truncated.table
    counts = table.states.astype(float)
    rise = np.einsum("ji,i->j", counts[table.target] - counts[table.source], slopes)
    return truncated._replace(
        table=dataclasses.replace(table, increment=table.increment - rise / s)
    )


def limit_within(truncated: Truncated, s: float, slopes: Floats) -> tuple[Limit, Floats]:
    """Solve within one box. Also gives the slopes that were taken off ln h, if any were."""
    if s and np.ptp(truncated.table.states, axis=0) @ np.abs(slopes) > _STEEP:
        return Classes(_levelled(truncated, s, slopes)).limit(s), slopes
    return Classes(truncated).limit(s), 0 * slopes


def _long_time(model: Counting, s: float, slopes: Floats, truncated: Truncated) -> _Solved:
    cumulants, p_ave, members, _ = limit_within(truncated, s, slopes)[0]
    speeding = np.exp(np.clip(-s * truncated.increment, 0, 200))
    flows = p_ave[truncated.source] * truncated.rate * speeding
    meetings = np.einsum("j,jwi->wi", flows, truncated.beyond > 0)
    note = _extinction(model, truncated, truncated.table.states[members])
    return _Solved(cumulants[None], _terms(truncated, p_ave, s), meetings, note)


def _finite_times(times: list[float], s: float, truncated: Truncated) -> _Solved:
    propagator = Propagator(Tilted(with_ends(truncated.table, truncated.lost, s), s))
    answers = np.array(list(map(propagator.cumulants, times)))
    return _Solved(answers, _terms(truncated, truncated.table.initial, s))


def _next_box(
    box: Box, truncated: Truncated, solved: _Solved, s: float, rtol: float
) -> tuple[Box, bool]:
    """Give a larger box, and whether this one might do."""
    width, overshoot = box.high - box.low + 1, truncated.beyond.max(axis=0)
    if solved.meetings is None:
        return box.moved((overshoot > 0) * (_BLIND * width + overshoot)), True
    table = truncated.table
    scale = (
        abs(solved.answers[0, 0]) + 1e-3 * solved.terms[0] if s else table.rate.min(initial=np.inf)
    )
    pressed = solved.meetings > _WALL_SHARE * rtol * scale
    if pressed.any():
        return box.moved(pressed * (_FAR * width + overshoot)), False
    return box.moved((overshoot > 0) * (_NEAR * width + overshoot)), True


def _settled(
    model: Counting,
    seeds: Rows,
    box: Box,
    solve_in: Callable[[Truncated], _Solved],
    s: float,
    rtol: float,
) -> tuple[Floats, str]:
    """Give the three answers and the errors of the first two, by time, and anything to note."""
    last, errors, checking, share = None, np.zeros(0), False, math.inf
    while truncated := listed(model, seeds, box, MAX_STATES):
        solved = solve_in(truncated)
        sizes = np.abs(solved.answers[:, :2]) + _ROUNDING / rtol * solved.terms
        errors = _ROUNDING * (np.abs(solved.answers[:, :2]) + solved.terms)
        if not len(truncated.source):
            return np.hstack([solved.answers, errors]), solved.note
        if last is not None:
            change = np.abs(solved.answers - last.answers)[:, :2]
            errors, share = errors + change, float((change / (sizes + 1e-300)).max())
        box, might_do = _next_box(box, truncated, solved, s, rtol)
        if checking and might_do and share <= rtol:
            return np.hstack([solved.answers, errors]), solved.note
        last, checking = solved, might_do
    if last is None or not share <= _ROUGHEST:
        raise SolverError(
            f"No exact answer at s={s:g}: the counts of {model!r} range over more than "
            f"{MAX_STATES:,} states, or have no end. Use ssepld.estimate, which lists none, or "
            "ssepld.run for a finite time."
        )
    rough = f"the box could grow no further than {MAX_STATES:,} states, so the error is {share:.1g}"
    return np.hstack([last.answers, errors]), "; ".join(filter(None, [last.note, rough]))


def _first_box(model: Counting, haunts: Haunts, start: list[Rows]) -> tuple[Rows, Box]:
    """Give one state of each phase, after those of ``start``, and a box around them all."""
    for phases in (haunts.phases, haunts.phases[: haunts.contenders]):
        seeds = np.concatenate([each[:1] for each in (*start, *phases)])
        seeds = seeds[np.sort(np.unique(row_keys(seeds), return_index=True)[1])]
        box = Box.around(np.concatenate([*start, *phases]))
        if haunts.contenders == len(haunts.phases) or listed(model, seeds, box, ROOMY):
            break
    return seeds, box


def settled_lists(
    model: Counting, s: float, haunts: Haunts, rtol: float, tick: Callable[[], None]
) -> tuple[list[Truncated], Floats, str]:
    """Give the last lists that the long-time limit took, its answers, and anything to note."""
    lists: deque[Truncated] = deque(maxlen=2)

    def solve_in(truncated: Truncated) -> _Solved:
        tick()
        lists.append(truncated)
        return _long_time(model, s, haunts.slopes, truncated)

    seeds, box = _first_box(model, haunts, [] if haunts.phases else [model.initial_states(1)[0]])
    answers, note = _settled(model, seeds, box, solve_in, s, rtol)
    return list(lists), answers, note


def _at_bias(
    model: Counting, s: float, times: list[float] | None, rtol: float
) -> tuple[Floats, str]:
    haunts, start = model.haunts(s), model.initial_states(1)[0]
    if times is not None:
        seeds, box = _first_box(model, haunts, [start])
        answers, note = _settled(model, seeds, box, partial(_finite_times, times, s), s, rtol)
        if haunts.runaway and haunts.barriers:
            note = f"the values leave out paths that run away. In the end {haunts.runaway.cause}"
        return answers, note
    if haunts.runaway:
        return np.array([[haunts.runaway.psi, *[math.nan] * 4]]), str(haunts.runaway)[:-1]
    return settled_lists(model, s, haunts, rtol, lambda: None)[1:]


class Truncation(Solver):
    model: Counting

    @staticmethod
    def refusal(model: Model, question: Question) -> str:
        return "" if isinstance(model, Counting) else "needs a model of counts, such as Reactions"

    def at(self, s: float, report: Report) -> Row:
        times = self.question.times
        answers, note = _at_bias(self.model, s, times, self.question.rtol)
        if note:
            self.remark(s, f"At s={{s}}, {note}.")
        return as_row(answers[0] if times is None else answers)
