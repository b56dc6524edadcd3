"""Refine several starts side by side, and keep the one with the greatest ψ.

A start leaves the race when it has become the same state as a better one, or can no longer catch
up. If two different states finish level, the answer is some mixture of them, and their difference
goes into the errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import psutil

from ssepld.compiled.jit import working_time
from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.ladder import Goal, Ladder, Rung, Values, distance, first_effort
from ssepld.theory.mps.operator import Operator
from ssepld.theory.mps.starts import broad_starts, slow_starts
from ssepld.theory.mps.state import Effort, State
from ssepld.theory.mps.symmetry import Symmetry
from ssepld.theory.solver import Report

#: Slow starts that run at once, and in all.
_HEAT, _MOST_SLOW = 4, 1000
#: A start may yet gain this many times its last change. One that is still moving fast is on its
#: way into another start's phase, so it is allowed only a few more changes and a share of ψ.
_HOPE, _FEW_CHANGES, _SHARE_OF_PSI = 30.0, 4.0, 0.1
#: Two states are the same if their profiles' squared Hellinger distance is below the first number,
#: and their mean rates differ by less than the second share.
_SAME_PROFILE, _SAME_MEAN = 0.1, 0.02
#: Their answers are the same if ψ agrees to this share of its tolerance, and the mean within its.
_TIED = 0.01
#: A slow start is tried if this many times the best gain of those before would put it ahead.
_GAIN = 1.5
#: It is not tried if a settled start gives it this much weight. With the second, the two are akin.
_EXPLORED, _AKIN = 0.01, 1e-8
#: Once ψ is good enough, the rest is pursued for this many seconds or this many times as long. Most
#: of the time that is left stays for the variance.
_PATIENCE_SECONDS, _PATIENCE = 30.0, 4.0
#: A rung may need this many times the memory of the one before.
_GROWTH = 4


class OutOfTime(Exception):
    """Raised by the function that is called between steps."""


def _unrest(ladder: Ladder) -> float:
    """Estimate how far a start's ψ may be from that of its own phase."""
    if len(ladder.psis) < 2:
        return math.inf
    if ladder.meets()[0]:
        return ladder.rungs[-1].errors.psi
    change = max(abs(ladder.psis[-1] - ladder.psis[-2]), ladder.spread)
    return _HOPE * (change + ladder.truncation)


def _hope(ladder: Ladder) -> float:
    """Estimate how far a start's ψ may yet rise, without its turning into another start."""
    change = abs(ladder.psis[-1] - ladder.psis[-2]) if len(ladder.psis) > 1 else math.inf
    if ladder.state.operator.symmetric:  # ψ only rises, so the spread is the latest change
        change = ladder.spread
    return min(_unrest(ladder), _FEW_CHANGES * change + _SHARE_OF_PSI * abs(ladder.psis[-1]))


def _assured(ladder: Ladder) -> float:
    """Give a ψ that a start has reached. For a symmetric operator it is a true lower bound."""
    return ladder.psis[-1] - (0.0 if ladder.state.operator.symmetric else _unrest(ladder))


def _are_same(one: Ladder, other: Ladder) -> bool:
    """Say whether two starts have become one state, or at least give the same answers."""
    wanted = one.tolerances(one.psis[-1], one.means[-1])
    gap, apart = abs(one.psis[-1] - other.psis[-1]), abs(one.means[-1] - other.means[-1])
    if (
        not one.goal.profiles
        and gap <= _TIED * one.goal.rtol * abs(one.psis[-1])
        and apart <= wanted.mean
    ):
        return True
    alike = apart <= _SAME_MEAN * wanted.mean / one.goal.rtol
    return bool(alike and distance(one.shares, other.shares) < _SAME_PROFILE)


class Race:
    def __init__(self, operator: Operator, goal: Goal, symmetry: Symmetry, report: Report) -> None:
        self._operator, self._goal, self._symmetry, self._report = operator, goal, symmetry, report
        #: The starts that are still in the race, the leader first.
        self.field: list[Ladder] = []
        #: What ended the race early.
        self.shortage = ""
        #: The diagonal entry of each slow start, and the most that one has gained by settling.
        self._diagonals: dict[Ladder, float] = {}
        self._gain = -math.inf
        self._tried: list[tuple[float, Ints]] = []
        #: The shares of those that settled and lost.
        self._explored: list[Floats] = []
        #: The greatest diagonal entry of the generator, below which ψ cannot lie.
        self.floor = -math.inf
        #: Whether there are starts that should be tried and have not been.
        self.has_untried_starts = True

    def _enter(self, state: State, effort: Effort | None = None) -> Ladder:
        ladder = Ladder(state, effort or first_effort(self._operator), self._goal, self._symmetry)
        self.field.append(ladder)
        return ladder

    def _cull(self) -> None:
        sound = [each for each in self.field if math.isfinite(each.psis[-1] + each.means[-1])]
        sound.sort(key=lambda each: (_assured(each), each.psis[-1]), reverse=True)
        self.field = sound[:1]
        for ladder in sound[1:]:
            twin = next((kept for kept in self.field if _are_same(kept, ladder)), None)
            behind = _assured(sound[0]) - ladder.psis[-1]
            if twin and len(ladder.rungs) > len(twin.rungs) and behind <= _hope(ladder):
                self.field[self.field.index(twin)] = ladder  # as good, and further on
            elif not twin and behind <= _hope(ladder):
                self.field.append(ladder)
            elif not twin and ladder in self._diagonals and behind > _HOPE * ladder.spread:
                self._gain = max(self._gain, ladder.psis[-1] - self._diagonals[ladder])
                self._explored.append(ladder.shares)
        self._diagonals = {x: self._diagonals[x] for x in self.field if x in self._diagonals}

    def _heat(self, patient_until: float, tick: Callable[[], None]) -> None:
        """Sweep until every start has its ψ and, while patience lasts, everything else."""

        def is_done(ladder: Ladder) -> bool:
            has_psi, has_all = ladder.meets()
            return has_all or ladder.is_spent or (has_psi and working_time() > patient_until)

        while running := [ladder for ladder in self.field if not is_done(ladder)]:
            needed = (_GROWTH - 1) * sum(ladder.state.n_bytes for ladder in running)
            if needed > 1e8 and needed > psutil.virtual_memory().available / 2:
                raise MemoryError
            for ladder in running:
                ladder.sweep(tick)
            self._cull()
            self._report(min((ladder.progress for ladder in self.field), default=0.0))

    def _next_heat(self, waiting: list[tuple[float, Ints]]) -> list[tuple[float, Ints]]:
        """Take the next slow starts that could win, and that no earlier start has been near."""
        if not self.field:
            return []
        explored = np.log(np.abs([*(ladder.shares for ladder in self.field), *self._explored]))

        def nearness(state: Ints) -> Floats:
            return explored[:, np.arange(len(state)), state].sum(axis=1)

        # A start that has spread into a phase far from all slow states says nothing of their gains.
        gains = [
            ladder.psis[-1] - diagonal
            for diagonal, state in self._tried
            for ladder, near in zip(self.field, nearness(state), strict=False)
            if near > math.log(_AKIN)
        ]
        needed = _assured(self.field[0]) - _GAIN * max([self._gain, *gains])
        heat: list[tuple[float, Ints]] = []
        while waiting and len(heat) < _HEAT and waiting[0][0] > needed:
            if nearness(waiting[0][1]).max() < math.log(_EXPLORED):
                heat.append(waiting[0])
            del waiting[0]
        return heat

    def run(self, earlier: list[Rung], seconds: float, tick: Callable[[], None]) -> None:
        """``earlier`` are the winner's rungs at a nearby bias, if there was one."""
        operator, values = self._operator, np.arange(self._operator.jumps.n_values)
        began = working_time()
        if earlier:
            effort = earlier[-2].effort  # it eases, so one hard bias does not slow all that follow
            effort = effort._replace(cutoff=min(10 * effort.cutoff, first_effort(operator).cutoff))
            self._enter(earlier[-1].state.under(operator), effort)
        for log_weights in broad_starts(operator):
            self._enter(State(operator, log_weights))
        waiting = slow_starts(operator, _MOST_SLOW, twins=self._goal.profiles)
        self.floor = waiting[0][0]
        heat, waiting = waiting[:_HEAT], waiting[_HEAT:]
        try:
            while heat:
                for diagonal, state in heat:
                    start = State(operator, np.where(state[:, None] == values, 0.0, -np.inf))
                    self._diagonals[self._enter(start)] = diagonal
                self._tried += heat
                self.has_untried_starts = bool(waiting)
                self._heat(-math.inf, tick)
                heat = self._next_heat(waiting)
            self.has_untried_starts, spent = False, working_time() - began
            patience = min(max(_PATIENCE_SECONDS, _PATIENCE * spent), (seconds - spent) / 3)
            self._heat(began + spent + patience, tick)
        except OutOfTime:
            self.shortage = "time"
        except MemoryError:
            self.shortage = "memory"

    def result(self) -> tuple[Values, Values]:
        """Give the leader's values, and errors that also cover whatever else is in the race."""
        begun = [ladder for ladder in self.field if ladder.psis]
        if not begun:
            return Values(math.nan, math.nan), Values(math.inf, math.inf)
        leader = begun[0]
        if not leader.rungs or leader.rungs[-1].errors.psi == math.inf:
            return Values(leader.psis[-1], leader.means[-1]), Values(_unrest(leader), math.inf)
        values, (psi, mean, profiles) = leader.rungs[-1][:2]
        for rival in self.field[1:]:
            if not rival.rungs:
                return values, Values(math.inf, math.inf)
            psi = max(psi, rival.psis[-1] + _hope(rival) - values.psi)
            mean = max(mean, abs(rival.means[-1] - values.mean))
            profiles = np.maximum(
                profiles, np.abs(rival.rungs[-1].values.profiles - values.profiles)
            )
        return values, Values(max(psi, self.floor - values.psi), mean, profiles)
