"""One start, refined rung by rung, and the errors that its own history implies.

On each rung the state is swept until it stops changing. The next rung keeps fainter singular
values, so the bond grows where it must. An error is the change over the last rung, which is about
the error of the rung before, with what further sweeps would still add. For ψ it also holds the
weight lost to truncation, and the spread of the eigenvalue along the chain, which is where left
and right disagree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Floats
from ssepld.theory.mps.operator import FLOW, Operator
from ssepld.theory.mps.profiles import final_misfit, final_shares
from ssepld.theory.mps.state import Effort, State
from ssepld.theory.mps.symmetry import Symmetry

#: The least weight that the first rung keeps, and that any does.
_FIRST_CUTOFF, LAST_CUTOFF = 1e-7, 1e-26
#: The cutoff falls a hundredfold while the bond is below this, and then tenfold.
_CHEAP_BOND = 48
#: The first rung's bond: this many, and so many for each label. Fewer would break the sector up.
_FIRST_BOND, _PER_LABEL = 8, 4
#: Sweeps on the first rung and on any other, at most, and the most rungs.
_FIRST_SWEEPS, _MOST_SWEEPS, _MOST_RUNGS = 4, 16, 30
#: Products at each visit to a site, for one eigenvector and for two. They double, up to the third
#: number, whenever a sweep's change is more than this share of the one before.
_DEPTH, _ASYMMETRIC_DEPTH, _GREATEST_DEPTH, _SLUGGISH = 6, 12, 48, 0.4
#: A rung ends when further sweeps would add this share of the tolerance.
_SETTLED = 0.02
#: Changes are taken to shrink at least this fast from sweep to sweep.
_SLOWEST_DECAY = 0.98
#: Truncation explains a change of ψ up to this many times the weight lost, in local rates. Anything
#: more is a slow mode on the move, which may have this many times as far to go.
_EXPLAINED, _CREEP = 10.0, 30.0
#: A state may have missed a way out through configurations too faint to keep. That gains up to
#: about this many times the cutoff, in local rates. It takes up to about so many jumps, which
#: multiply its effect on the mean rate.
_UNSEEN, _JUMPS = 500.0, 20.0
#: A state that breaks a symmetry would gain t by tunnelling to its images, yet a sweep gains only
#: t² times its own imaginary time, which is taken to be at least this long, in local times.
_SWEEP_TIME = 100.0
#: All but ψ are of first order in the state's error, and settle less evenly. Their changes count
#: this many times.
_FIRST_ORDER = 3.0
#: Two rungs may agree by chance, so this share of the change before them counts too.
_ECHO = 0.01
#: Rounding, relative to the norm of the generator and of its derivative.
_PSI_ROUNDING, _MEAN_ROUNDING = 2e-15, 1e-13
#: Where ψ or the mean rate passes through 0, the tolerance is relative to these shares of s times
#: the mean rate, and of the norm of the derivative.
_NEAR_ZERO_PSI, _NEAR_ZERO_MEAN = 1e-2, 1e-4
#: A profile's error is of first order in the state's, so its tolerance is this many times rtol.
_PROFILE_SLACK = 10.0


class Goal(NamedTuple):
    rtol: float
    #: Whether the profiles are wanted.
    profiles: bool = False


class Values(NamedTuple):
    """The answers, or their errors or tolerances. The profiles are p_ave's and p_end's."""

    psi: float
    mean: float
    profiles: Any = 0.0


class Rung(NamedTuple):
    values: Values
    errors: Values
    #: About the error of ψ that truncation causes.
    truncation: float
    effort: Effort
    state: State


def still_to_come(history: list[float]) -> float:
    """Estimate how far a sequence is from its limit, from its last three terms."""
    if len(history) < 2:
        return math.inf
    last = history[-1] - history[-2]
    before = history[-2] - history[-3] if len(history) > 2 else 0.0
    decay = min(last / before, _SLOWEST_DECAY) if before else 0.0
    return abs(last) * max(1.0, decay / (1 - decay))


def distance(shares: Floats, others: Floats) -> float:
    """Give the squared Hellinger distance between two states' shares, summed over the sites."""
    return float(np.sum((np.sqrt(np.abs(shares)) - np.sqrt(np.abs(others))) ** 2))


def deepened(effort: Effort, history: list[float]) -> Effort:
    """Work harder at each site if the sweeps converge slowly."""
    steps = np.diff(history[-3:])
    if len(steps) == 2 and steps[0] * steps[1] > _SLUGGISH * steps[0] ** 2:
        return effort._replace(depth=min(2 * effort.depth, _GREATEST_DEPTH))
    return effort


def first_effort(operator: Operator) -> Effort:
    bond = _FIRST_BOND + _PER_LABEL * max(map(len, operator.layers))
    return Effort(bond, _FIRST_CUTOFF, _DEPTH if operator.symmetric else _ASYMMETRIC_DEPTH)


class Ladder:
    def __init__(self, state: State, effort: Effort, goal: Goal, symmetry: Symmetry) -> None:
        self.state, self.goal, self._symmetry = state, goal, symmetry
        self.effort = effort
        self._flow = state.operator.weights(FLOW)
        #: ψ and the mean rate after each sweep, and the rungs that are complete.
        self.psis: list[float] = []
        self.means: list[float] = []
        self.rungs: list[Rung] = []
        self._sweeps = 0
        #: Of the last sweep: p_ave's shares, the spread of ψ, and the error from truncation.
        self.shares: Floats
        self.spread = self.truncation = math.inf
        #: The shares before they were averaged over the symmetries.
        self._own_shares: Floats

    def tolerances(self, psi: float, mean: float) -> Values:
        operator, rtol = self.state.operator, self.goal.rtol
        for_psi = rtol * max(abs(psi), _NEAR_ZERO_PSI * abs(operator.s * mean))
        for_mean = rtol * max(abs(mean), _NEAR_ZERO_MEAN * operator.norms[1])
        return Values(
            for_psi + 4 * _PSI_ROUNDING * operator.norms[0] if operator.s else math.inf,
            for_mean + 4 * _MEAN_ROUNDING * operator.norms[1],
            _PROFILE_SLACK * rtol * (operator.jumps.n_values - 1),
        )

    def meets(self) -> tuple[bool, bool]:
        """Say whether the last rung has ψ within its tolerance, and whether it has everything."""
        if not self.rungs:
            return False, False
        values, errors = self.rungs[-1][:2]
        met = [np.all(e <= t) for e, t in zip(errors, self.tolerances(*values[:2]), strict=True)]
        return bool(met[0]) and errors.psi < math.inf, all(met)

    @property
    def progress(self) -> float:
        """Guess the share of the work that is done. Each digit costs more than the one before."""
        if not self.rungs:
            return 0.0
        values, errors = self.rungs[-1][:2]
        excess = np.fmax.reduce([1, *np.divide(errors[:2], self.tolerances(*values[:2])[:2])])
        digits = 1 + np.log(excess) / math.log(self.goal.rtol)
        return float(max(digits, len(self.rungs) / _MOST_RUNGS) ** 2)

    @property
    def is_spent(self) -> bool:
        """Whether no further rung can do better."""
        return len(self.rungs) >= _MOST_RUNGS

    def sweep(self, tick: Callable[[], None]) -> None:
        found, operator = self.state.sweep(self.effort, tick), self.state.operator
        self.psis.append(found.psi)
        self.means.append(self.state.mean(self._flow))
        self.shares, self._sweeps = self._symmetry.average(found.shares), self._sweeps + 1
        self.spread, self._own_shares = found.spread, found.shares
        self.truncation = found.lost * operator.local_norms[0] / max(found.overlap, 1e-300)
        if self._is_settled():
            self._finish_rung()
        elif self._sweeps > 2:
            self.effort = deepened(self.effort, self.psis if operator.s else self.means)

    def _is_settled(self) -> bool:
        if self._sweeps < 2 or self._sweeps >= (_MOST_SWEEPS if self.rungs else _FIRST_SWEEPS):
            return self._sweeps > 1
        operator, wanted = self.state.operator, self.tolerances(self.psis[-1], self.means[-1])
        psi_is_still = (
            still_to_come(self.psis[-self._sweeps - 1 :]) < _SETTLED * wanted.psi
            or abs(self.psis[-1] - self.psis[-2])
            < self.truncation + _PSI_ROUNDING * operator.norms[0]
        )
        step, before = np.diff(self.means[-3:])[::-1] if self._sweeps > 2 else (1.0, 1.0)
        mean_is_still = still_to_come(self.means) < 10 * _SETTLED * wanted.mean or step * before < 0
        coarse = self.truncation > wanted.psi  # a further rung is needed anyway
        return bool(psi_is_still and (mean_is_still or coarse))

    def _finish_rung(self) -> None:
        values = Values(self.psis[-1], self.means[-1])
        if self.goal.profiles:
            shares = self.shares, self._symmetry.average(final_shares(self.state))
            values = values._replace(profiles=np.array(shares) @ np.arange(self.shares.shape[1]))
        state, (bond, cutoff, depth) = self.state.frozen(), self.effort
        self.rungs.append(Rung(values, self._errors(values), self.truncation, self.effort, state))
        cutoff = max(cutoff / (100 if state.bond < _CHEAP_BOND else 10), LAST_CUTOFF)
        bond = max(bond, 2 * state.bond)
        depth = max(depth // 2, first_effort(state.operator).depth)
        self.effort, self._sweeps = Effort(bond, cutoff, depth), 0

    def _tunnelling(self) -> float:
        """Bound what the state would gain by mixing with its images, in local rates.

        Rounding hides the least gains. Those are ruled out only by a site that hardly ever changes.
        """
        operator, shares = self.state.operator, self._own_shares
        change = abs(self.psis[-1] - self.psis[-2]) - _PSI_ROUNDING * operator.norms[0]
        drift = (max(change, 0.0) + self.truncation) / (operator.local_norms[0] or 1)
        stillest = np.sort(np.abs(shares), axis=1)[:, :-1].sum(axis=1).min()
        hidden = min(_PSI_ROUNDING, _SWEEP_TIME * (stillest + self.effort.cutoff))
        return math.sqrt(min(1.0, distance(shares, self.shares)) * (drift + hidden) / _SWEEP_TIME)

    def _errors(self, values: Values) -> Values:
        if not self.rungs or self.effort.cutoff > _FIRST_CUTOFF / 100:
            return Values(math.inf, math.inf, math.inf)
        last, norms = self.rungs[-1], self.state.operator.norms
        earlier = self.rungs[-2:][0].values
        psi, mean, profiles = (
            np.maximum(np.abs(now - then), _ECHO * np.abs(then - before))
            for now, then, before in zip(values, last.values, earlier, strict=True)
        )
        rounding = _PSI_ROUNDING * norms[0]
        unexplained = abs(values.psi - last.values.psi) - _EXPLAINED * last.truncation - rounding
        psi += _CREEP * max(0.0, unexplained) + self.truncation + self.spread + rounding
        mean += _MEAN_ROUNDING * norms[1]
        unseen = (
            _UNSEEN * self.effort.cutoff + self._tunnelling()
        ) * self.state.operator.local_norms
        psi, mean = psi + unseen[0], _FIRST_ORDER * mean + _JUMPS * unseen[1]
        if self.goal.profiles:  # one site may agree by chance, so each gets its profile's worst
            profiles = _FIRST_ORDER * profiles.max(axis=1, keepdims=True)
            misfit = final_misfit(self.state, values.psi, values.mean)
            profiles[1] += _FIRST_ORDER * misfit * np.abs(values.profiles[1]).max()
            profiles += _UNSEEN * self.effort.cutoff + _MEAN_ROUNDING
        return Values(psi + still_to_come(self.psis), mean, profiles)
