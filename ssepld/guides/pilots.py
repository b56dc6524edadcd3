"""Pilots: a small cloning population that improves its own guide, round by round.

In each round the pilots run with the guide frozen, and are sampled. The guide then takes a step.
The pilots are selected as any clones are. Independent steered walkers would not do: a guide fitted
on them can forbid moves that matter, and then look perfect.

A few *explorers* join the sample, with little weight. They are pilots moved on by some jumps that
are chosen without regard to their rates, so the guide also learns the states just out of sight.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ssepld.cloning import population
from ssepld.cloning.loop import Cloning
from ssepld.cloning.problem import STEERED, Problem
from ssepld.cloning.team import Team
from ssepld.cloning.workers import Workers
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.guides.fitted import Fitted
from ssepld.guides.newton import newton_step, variance
from ssepld.guides.starts import Start
from ssepld.models.base import Floats, Guide, Model, Rows
from ssepld.models.features import Features, Steering, Survey, TailoredFeatures

#: Rough seconds of one round's cloning, which set the number of pilots within these bounds.
_ROUND_SECONDS, _FEWEST, _MOST = 0.04, 16, 256
#: Samples taken in a round, the most intervals that it may have, and the states in one survey.
_SNAPSHOTS, _MOST_INTERVALS, _SURVEYED = 8, 128, 1024
#: The explorers' least number beside the pilots', their share of the weight, and their most jumps.
_EXPLORERS, _EXPLORERS_WEIGHT, _EXPLORERS_JUMPS = 0.25, 0.02, 8
#: Variance of the log-weights in one interval.
_STEERED_VARIANCE = 0.25
#: An interval for long runs: this share of τ, but no more than so many seconds of one clone.
_LONG_RUN_DT, _LONGEST_SECONDS = 0.55, 0.05
#: The most by which the interval grows from one round to the next.
_LENGTHENING = 4.0
#: A quiet phase allows long intervals, but a clone that strays from it may be as busy as any for
#: the rest of one. The work is reckoned with this share of the lost clones doing so, and an
#: interval may hold no more than so many of their jumps: more if the guide can lead them back.
_STRAYS, _STRAY_JUMPS = 0.3, {False: 1e5, True: 3e6}
#: A round ends early if strays take over: the escape rate has grown by this factor, and an interval
#: would hold this many jumps.
_TAKEOVER, _TAKEOVER_JUMPS = 10.0, 1000.0
#: The share of Newton's step that is taken, and the most by which it may spread ln h: beyond that
#: the pilots cannot follow within a round.
_DAMPING, _TRUST = 0.7, 1.0
#: A rehearsed guide is nearly right already, and its pilots are so few that a step is mostly
#: noise. So it takes this share of each, and its τ moves by at most this factor instead of 2.
_REHEARSED_DAMPING, _REHEARSED_TAU = 0.2, 1.2
#: A step is calm if it spreads ln h, and the logarithm of the escape rates, by less than these.
_CALM_SPREAD, _CALM_RATES = 0.35, 0.15
#: Growth of the variance of E that marks a step as too long, and a whole round as diverged.
_OVERSHOOT, _DIVERGED = 3.0, 100.0
#: A guide that stops every jump makes E look perfectly even. The pace then falls to this share.
_STALLED = 1e-4
#: Rounds that are averaged into the guide. The two before them show whether it still moves.
AVERAGED = 4


class Round(NamedTuple):
    """What one round measured, and the guide that it led to."""

    psi: float
    rate: float
    #: Variance of E over the pilots.
    unevenness: float
    pace: float
    noise: float
    relaxation_time: float
    theta: Floats
    calm: bool


class Pilots:
    """The population from one start."""

    def __init__(
        self, model: Model, features: Features, variant: int, s: float, start: Start, key: int
    ) -> None:
        self.model, self.features, self.variant, self.s, self.key = model, features, variant, s, key
        self.origin, self.theta, self.states, self.tau = start
        self.tailored = isinstance(features, TailoredFeatures)
        rehearsed = isinstance(features, TailoredFeatures) and features.rehearsal(s)
        self._damping = _REHEARSED_DAMPING if rehearsed else _DAMPING
        self._tau_factor = _REHEARSED_TAU if rehearsed else 2.0
        self.rounds: list[Round] = []
        self.attempts, self.divergences = 0, 0
        #: Lengthens the rounds of pilots that are still on their way.
        self.stretch = 1
        #: The greatest pace that any start has led to, which the fit fills in.
        self.busiest = 0.0
        #: Variance of the log-weights in an interval, which is about the share of clones lost.
        self._lost = _STEERED_VARIANCE
        self._samples: deque[Rows] = deque(maxlen=AVERAGED)
        self._explored, self._lengthening = self.states[:0], False
        self._most = max(_MOST, len(self.states))
        survey = features.survey(self.theta, s, self.states, np.ones(len(self.states)))
        self.pace = float(survey.pace.mean())
        # Until a round has measured the weights, guess from how E differs and how soon it changes.
        swing = max(float(survey.growth.std()), 0.1 * abs(math.expm1(-abs(s))) * self.pace**0.5)
        self._even_dt = 1 / max(swing, 0.01 * self.pace, 1e-280) if swing or self.pace else 1.0
        if self.tailored:
            self._even_dt = self.tau / _SNAPSHOTS

    def _steering(self, theta: Floats) -> Steering:
        pace = self.pace + _STRAYS * min(self._lost, 1.0) * self.busiest
        return Steering(self.features, self.variant, theta, pace, self.tau)

    def _wanted_dt(self) -> float:
        """Give an interval that is worth its set-up, and in which the pilots get somewhere."""
        cost = self._steering(self.theta).dynamics(self.s).cost
        busy = self.features.busy_seconds / cost if cost > 1e-280 else 1.0
        if self.busiest:
            busy = min(busy, _STRAY_JUMPS[self.features.complete] / self.busiest)
        return max(busy, min(self.tau / _SNAPSHOTS, math.inf if self.tailored else 4 * busy))

    def _clone(self, workers: Workers) -> tuple[float, float]:
        """Run for one round, and take samples. Gives the growth rate and the mean rate."""
        wanted = self.stretch * self._wanted_dt()
        dt = min(wanted, self._even_dt)
        between = min(math.ceil(wanted / dt), _MOST_INTERVALS // _SNAPSHOTS)
        t_obs = _SNAPSHOTS * between * dt
        guide = Guide("pilot", self.features.log_h(self.theta), typical_states=self.states)
        fixed = t_obs, dt, "eq", STEERED, self.key, self.attempts, guide

        def pose(n: int) -> Problem:
            steering = self._steering(self.theta)
            return Problem(self.model, self.s, n, *fixed, stationary=True, steering=steering)

        affordable = _ROUND_SECONDS / (pose(1).clone_seconds * _SNAPSHOTS * between)
        problem = pose(int(np.clip(affordable, _FEWEST * (1 if self.tailored else 4), self._most)))
        cloning = Cloning(problem, Team(), workers)
        samples = list(self._snapshots(cloning, between))
        self.states = samples[-1]
        self._samples.append(np.concatenate(samples))
        # The first part of a round still adapts to the last step.
        measured = slice(between if cloning.done > between else 0, cloning.done)
        self._lost = max(float(np.log(problem.n_clones / cloning.ess[measured]).mean()), 1e-9)
        self._even_dt = dt * np.clip((_STEERED_VARIANCE / self._lost) ** 0.7, 0.1, _LENGTHENING)
        self._lengthening = self._even_dt == _LENGTHENING * dt < self._wanted_dt()
        totals = population.carried(problem, cloning.rows)[:, population.TOTAL]
        return cloning.log_growth[measured].mean() / dt, totals.mean() / (cloning.done * dt)

    def _snapshots(self, cloning: Cloning, between: int) -> Iterator[Rows]:
        dt, escape = cloning.problem.dt, self.model.observable("escape_rate").measure
        at_first, watchful = escape(self.states[:64]).mean(), self.busiest * dt > _TAKEOVER_JUMPS
        for done in cloning:
            states = cloning.rows[:, : self.model.n_words].copy()
            now = escape(states[:: 1 + len(states) // 16]).mean() if watchful else 0.0
            taken_over = now > max(_TAKEOVER * at_first, _TAKEOVER_JUMPS / dt)
            if taken_over or done % between == 0:
                yield states
            if taken_over:
                return

    def _sample(self) -> Rows:
        """Give the latest states, reaching back to earlier rounds if the pilots are few."""
        rows = self._samples[-1]
        if len(rows) < _SURVEYED // 2:
            rows = np.concatenate(self._samples)[-_SURVEYED // 2 :]
        return rows[np.linspace(0, len(rows) - 1, min(len(rows), _SURVEYED)).astype(np.int64)]

    def _survey(self) -> tuple[Rows, Floats, Floats, Survey]:
        """Give the distinct pilots and the explorers, their weights, and those of pilots alone."""
        sample = self._sample()
        pilots, counts = np.unique(sample, axis=0, return_counts=True)
        typical = counts / len(sample)
        if not self.tailored:
            count = max(int(_EXPLORERS * len(sample)), len(sample) - len(pilots))
            random = np.random.default_rng(key := derive_key(self.key, self.attempts))
            steps = np.minimum(random.geometric(0.4, count), _EXPLORERS_JUMPS)
            explorers = self.model.wander(random.choice(sample, count), steps, key)
            if self.features.complete:  # then no state can spoil the fit of another, so keep them
                both = np.concatenate([explorers, pilots, self._explored])
                first = np.sort(np.unique(both, axis=0, return_index=True)[1])
                self._explored = explorers = both[first[:_SURVEYED]]
            rows, light = np.concatenate([pilots, explorers]), _EXPLORERS_WEIGHT / len(explorers)
            weights = np.append((1 - _EXPLORERS_WEIGHT) * typical, np.full(len(explorers), light))
            with contextlib.suppress(InputError):  # rules may fail in states that no run comes near
                survey = self.features.survey(self.theta, self.s, rows, weights)
                return rows, weights, np.pad(typical, (0, len(explorers))), survey
        return pilots, typical, typical, self.features.survey(self.theta, self.s, pilots, typical)

    def _improve(self, psi: float, rate: float) -> Round:
        rows, weights, typical, survey = self._survey()
        if isinstance(self.features, TailoredFeatures):
            free = self.features.free(self.s)
            survey = survey._replace(values=survey.values * free, drift=survey.drift * free)
        step = newton_step(self.features, survey, weights, typical)
        spread, theta, after = self._damping * step.spread, self.theta, survey
        share = self._damping * _TRUST / max(spread, _TRUST)
        limit = _OVERSHOOT * variance(survey.growth, weights)
        for _ in range(4):
            trial = self.features.survey(self.theta + share * step.change, self.s, rows, weights)
            if variance(trial.growth, weights) <= limit:
                theta, after = self.theta + share * step.change, trial
                break
            share /= 3
        moved = np.log((after.pace + 1e-300) / (survey.pace + 1e-300))
        calm = spread < _CALM_SPREAD and (weights * moved**2).sum() < _CALM_RATES**2
        if self.features.complete:  # a state that keeps gaining may lead to a better phase
            calm &= step.change.max() < 1
        pace, noise = (float((typical * values).sum()) for values in (after.pace, after.noise))
        unevenness, tau = variance(survey.growth, typical), step.relaxation_time or self.tau
        if self.tailored:
            tau = float(np.clip(tau, self.tau / self._tau_factor, self.tau * self._tau_factor))
        return Round(psi, rate, unevenness, pace, noise, tau, theta, bool(calm))

    def _has_diverged(self, new: Round) -> bool:
        if not np.isfinite([*new[:6], *new.theta]).all():
            return True
        if not self.rounds:
            return False
        last = self.rounds[-1]
        worse = new.unevenness > _DIVERGED * max(last.unevenness, 1e-4 * last.psi**2)
        worse |= new.pace < _STALLED * last.pace
        return worse and new.psi < last.psi - 3 * math.sqrt(last.unevenness) - 0.1 * abs(last.psi)

    def go_round(self, workers: Workers) -> None:
        """Run and take a step. If that goes wrong, return to the last guide that ran well."""
        before = self.states, self._samples.copy(), self._even_dt
        self.attempts += 1
        try:
            with np.errstate(all="ignore"):
                new = self._improve(*self._clone(workers))
        except InputError:
            if not self.rounds:  # no guide is to blame
                raise
            new = None
        if new is None or self._has_diverged(new):
            self.states, self._samples, self._even_dt = *before[:2], before[2] / 4
            self.divergences += 1
            if self.rounds:
                good = self.rounds[-2] if len(self.rounds) > 1 else self.rounds[-1]
                self.rounds[-1] = self.rounds[-1]._replace(theta=good.theta, calm=False)
                self.theta, self.pace = good.theta, good.pace
            return
        self.rounds.append(new)
        self.theta, self.pace, self.tau = new.theta, new.pace, new.relaxation_time

    def _level(self, name: str) -> tuple[float, float, float]:
        """Give the recent mean of a measured quantity, its error, and its change since before."""
        series = np.array([getattr(each, name) for each in self.rounds[-AVERAGED - 2 :]])
        if len(series) < AVERAGED + 2:
            return float(series[-1]), float(np.ptp(series[-3:]) + 0.1 * abs(series[-1])), 0.0
        early, late = series[:2], series[2:]
        return late.mean(), late.std(ddof=1) / math.sqrt(AVERAGED), late.mean() - early.mean()

    @property
    def is_moving(self) -> bool:
        """Say whether the growth rate or the mean rate still changes from round to round."""
        levels = (self._level(name) for name in ("psi", "rate"))
        return any(abs(trend) > 6 * error + 1e-3 * abs(mean) for mean, error, trend in levels)

    @property
    def is_settled(self) -> bool:
        recent = self.rounds[-AVERAGED:]
        calm = sum(each.calm for each in recent) >= AVERAGED - 1 and recent[-1].calm
        return (
            len(self.rounds) >= 2 * AVERAGED and calm and not (self.is_moving or self._lengthening)
        )

    def freeze(self) -> Fitted:
        """Average the last rounds' guides, which removes much of their noise."""
        recent = self.rounds[-min(AVERAGED, (len(self.rounds) + 1) // 2) :]
        theta, noise, unevenness = (
            np.mean([getattr(each, name) for each in recent], axis=0)
            for name in ("theta", "noise", "unevenness")
        )
        # One stray pilot can make a round's τ huge. Tailored features bound it from round to round.
        average: Any = np.mean if self.tailored else np.median
        tau = average([each.relaxation_time for each in recent])
        states = np.concatenate(list(self._samples)[-len(recent) :])
        steering = dataclasses.replace(self._steering(theta), relaxation_time=float(tau))
        answers = [
            part
            for mean, error, trend in map(self._level, ("psi", "rate"))
            for part in (float(mean), math.hypot(error, trend / 2))
        ]
        dt = self._wanted_dt()
        if isinstance(self.features, TailoredFeatures):  # their τ can be relied on
            dt = max(dt, min(_LONG_RUN_DT * tau, _LONGEST_SECONDS / steering.dynamics(self.s).cost))
            dt = min(dt, self.features.longest_interval(self.s) * tau)
        dt = min(dt, self._even_dt)
        gain = math.sqrt(noise / max(self.pace, 1e-200))
        measures = dt, self.busiest, unevenness, noise, gain, *answers
        return Fitted(self.origin, steering, states, *map(float, measures))
