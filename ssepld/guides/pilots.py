"""Pilots: a small cloning population that improves its own guide, round by round.

In each round the pilots run with the guide frozen, and are sampled. The guide then takes a step.
The pilots are selected as any clones are. Independent steered walkers would not do: a guide fitted
on them can forbid moves that matter, and then look perfect.

A few *perturbed states* join the sample, with little weight. They are pilots moved on by some jumps
that are chosen without regard to their rates. So the guide also learns what is just out of sight.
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
from ssepld.cloning.bundle import Bundle
from ssepld.cloning.problem import STEERED, Problem
from ssepld.cloning.workers import Workers
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.guides.fitted import Fitted
from ssepld.guides.newton import newton_step, product, variance
from ssepld.guides.settings import FitSettings
from ssepld.models.base import Floats, Model, Rows, row_keys
from ssepld.models.jumping import Jumping
from ssepld.models.steerable import Features, FittedSteering, Start, Survey


class Round(NamedTuple):
    """What one round measured, and the guide that it led to."""

    psi: float
    rate: float
    #: Variance of E over the pilots.
    unevenness: float
    jump_rate: float
    noise: float
    relaxation_time: float
    theta: Floats
    calm: bool
    #: The mean of each feature over the pilots.
    usage: Floats


def _times(factor: float, tau: float) -> float:
    """Give a bound in relaxation times. One that is infinite stays so if τ is not known."""
    return factor if math.isinf(factor) else factor * tau


class Pilots:
    """The population from one start."""

    def __init__(
        self,
        model: Model,
        features: Features,
        variant: int,
        s: float,
        start: Start,
        key: int,
        settings: FitSettings,
    ) -> None:
        features = start.features or features
        self.model, self.features, self.variant, self.s, self.key = model, features, variant, s, key
        self.start, self.settings, self._family = start, settings, features.settings(s)
        self.theta, self.states, self.tau = start.theta, start.states, start.relaxation_time
        self.rounds: list[Round] = []
        self.attempts, self.divergences = 0, 0
        #: Lengthens the rounds of pilots that are still on their way.
        self.stretch = 1
        #: The most jumps per unit time that any start has led to, which the fit fills in.
        self.busiest = 0.0
        #: Variance of the log-weights in an interval, which is about the share of clones lost.
        self._lost = settings.weight_variance
        self._samples: deque[Rows] = deque(maxlen=settings.averaged)
        #: The states, the samples and the interval with which the last round began.
        self._before: tuple[Rows, deque[Rows], float] | None = None
        self._frozen: tuple[Any, Any] = None, None
        self._perturbed, self._lengthening = self.states[:0], False
        self._most = int(self._family.pilots_share * settings.most_pilots)
        if len(self.states) > settings.lent_states:  # scattered states, each of which needs a pilot
            self._most = max(self._most, len(self.states))
        survey = features.glance(self.theta, s, self.states, np.ones(len(self.states)))
        self.jump_rate = float(survey.escape.mean())
        #: An interval that keeps the weights even, which each round measures.
        self._even_dt = self.tau / settings.snapshots or self._guess_interval(survey)

    def _guess_interval(self, survey: Survey) -> float:
        """Guess from how E differs between the states, and from how soon it changes."""
        rate = self.jump_rate
        swing = max(float(survey.growth.std()), 0.1 * abs(math.expm1(-abs(self.s))) * rate**0.5)
        return 1 / max(swing, 0.01 * rate, 1e-280) if swing or rate else 1.0

    def _steering(self, theta: Floats) -> FittedSteering:
        leaving = self.settings.leaving_share * min(self._lost, 1.0) * self.busiest
        return FittedSteering(
            self.features, self.variant, theta, self.jump_rate + leaving, self.tau
        )

    def _wanted_dt(self, cost: float) -> float:
        """Give an interval that is worth its set-up, and in which the pilots get somewhere."""
        settings = self.settings
        busy = self.features.busy_seconds / cost if cost > 1e-280 else 1.0
        if self.busiest:
            complete = self.features.complete
            jumps = settings.leaving_jumps_complete if complete else settings.leaving_jumps
            busy = min(busy, jumps / self.busiest)
        longest = self._family.longest_pilot_interval * busy
        return max(busy, min(self.tau / settings.snapshots, longest))

    def _clone(self, workers: Workers) -> tuple[float, float]:
        """Run for one round, and take samples. Gives the growth rate and the mean rate."""
        settings, steering = self.settings, self._steering(self.theta)
        worthwhile = self._wanted_dt(steering.dynamics(self.model, self.s).cost)
        wanted = self.stretch * worthwhile
        dt = self.model.description.whole_steps(min(wanted, self._even_dt))
        between = min(math.ceil(wanted / dt), settings.most_intervals // settings.snapshots)
        t_obs = settings.snapshots * between * dt
        guide = steering.guide(typical_states=self.states)
        fixed = t_obs, dt, "eq", STEERED, self.key, self.attempts, guide

        def pose(n: int) -> Problem:
            return Problem(self.model, self.s, n, *fixed, stationary=True)

        affordable = settings.round_seconds / (pose(1).clone_seconds * settings.snapshots * between)
        problem = pose(int(np.clip(affordable, self._family.fewest_pilots, self._most)))
        cloning = Bundle([problem], workers)
        samples = list(self._snapshots(cloning, between))
        self.states = samples[-1]
        self._samples.append(np.concatenate(samples))
        # The first part of a round still adapts to the last step.
        measured = slice(between if cloning.done > between else 0, cloning.done)
        history = cloning.history(0)
        self._lost = max(float(np.log(problem.n_clones / history["ess"][measured]).mean()), 1e-9)
        wish = (settings.weight_variance / self._lost) ** settings.interval_power
        self._even_dt = dt * np.clip(wish, settings.interval_shrinking, settings.interval_growth)
        self._lengthening = self._even_dt == settings.interval_growth * dt < worthwhile
        totals = population.carried(problem, cloning.rows)[:, population.TOTAL]
        return history["log_growth"][measured].mean() / dt, totals.mean() / (cloning.done * dt)

    def _snapshots(self, cloning: Bundle, between: int) -> Iterator[Rows]:
        """Give the states after every so many intervals. Stop if far busier clones take over."""
        settings, dt = self.settings, cloning.problems[0].dt
        watchful = self.busiest * dt > settings.takeover_jumps
        at_first = self._escape_rate(self.states[:64]) if watchful else 0.0
        limit = max(settings.takeover_factor * at_first, settings.takeover_jumps / dt)
        for done in cloning:
            states = cloning.rows[:, : self.model.n_words].copy()
            taken_over = watchful and self._escape_rate(states[:: 1 + len(states) // 16]) > limit
            if taken_over or done % between == 0:
                yield states
            if taken_over:
                return

    def _escape_rate(self, rows: Rows) -> float:
        return self.model.escape_rates(rows).mean() if isinstance(self.model, Jumping) else 0.0

    def _sample(self) -> Rows:
        """Give the latest states, reaching back to earlier rounds if the pilots are few."""
        rows, most = self._samples[-1], self.settings.surveyed
        if len(rows) < most // 2:
            rows = np.concatenate(self._samples)[-most // 2 :]
        return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(np.int64)]

    def _perturb(self, sample: Rows, pilots: Rows) -> Rows:
        """Give perturbed states, the more as fewer of the ``sample`` are distinct ``pilots``."""
        settings, random = (
            self.settings,
            np.random.default_rng(key := derive_key(self.key, self.attempts)),
        )
        count = max(int(self._family.perturbed_share * len(sample)), len(sample) - len(pilots))
        count = min(count, settings.perturbed_per_feature * self.features.size)
        steps = np.minimum(
            random.geometric(settings.perturbed_stop, count), settings.perturbed_jumps
        )
        perturbed = self.features.perturb(random.choice(sample, count), steps, key)
        if self.features.complete:  # then no state can spoil the fit of another, so keep them
            both = np.concatenate([perturbed, pilots, self._perturbed])
            first = np.sort(np.unique(row_keys(both), return_index=True)[1])
            self._perturbed = perturbed = both[first[: settings.surveyed]]
        return perturbed

    def _survey(self) -> tuple[Rows, Floats, Floats, Survey]:
        """Give the distinct pilots and perturbed states, their weights, and the pilots' alone."""
        sample = self._sample()
        _, first, counts = np.unique(row_keys(sample), return_index=True, return_counts=True)
        pilots, typical = sample[first], counts / len(sample)
        if self._family.perturbed_share:
            others, light = self._perturb(sample, pilots), self.settings.perturbed_weight
            rows = np.concatenate([pilots, others])
            weights = np.append((1 - light) * typical, np.full(len(others), light / len(others)))
            with contextlib.suppress(InputError):  # rules may fail in states that no run comes near
                survey = self.features.survey(self.theta, self.s, rows, weights)
                return rows, weights, np.pad(typical, (0, len(others))), survey
        return pilots, typical, typical, self.features.survey(self.theta, self.s, pilots, typical)

    def _improve(self, psi: float, rate: float) -> Round:
        settings, damping = self.settings, self.start.damping
        rows, weights, typical, survey = self._survey()
        usage = product(survey.values.T, typical)
        if held := self.features.held(self.s):
            free = ~np.isin(np.arange(self.features.size), held)
            survey = survey._replace(values=survey.values * free, drift=survey.drift * free)
        step = newton_step(self.features, survey, weights, typical, settings)
        spread, theta, after = damping * step.spread, self.theta, survey
        share = damping * settings.trust_radius / max(spread, settings.trust_radius)
        limit = settings.overshoot * variance(survey.growth, weights)
        for _ in range(settings.step_trials):
            trial = self.features.glance(self.theta + share * step.change, self.s, rows, weights)
            if variance(trial.growth, weights) <= limit:
                theta, after = self.theta + share * step.change, trial
                break
            share /= settings.backtracking
        moved = np.log((after.escape + 1e-300) / (survey.escape + 1e-300))
        calm = spread < settings.calm_spread and (weights * moved**2).sum() < settings.calm_rates**2
        if self.features.complete:  # a state that keeps gaining may lead to a better phase
            calm &= step.change.max() < 1
        jump_rate, noise = (float((typical * each).sum()) for each in (after.escape, after.noise))
        tau, factor = step.relaxation_time or self.tau, self.start.relaxation_step
        tau = float(np.clip(tau, self.tau / factor, _times(factor, self.tau)))
        unevenness = variance(survey.growth, typical)
        return Round(psi, rate, unevenness, jump_rate, noise, tau, theta, bool(calm), usage)

    def _has_diverged(self, new: Round, since: Round | None) -> bool:
        if not np.isfinite([*new[:6], *new.theta]).all():
            return True
        if since is None:
            return False
        worse = new.unevenness > self.settings.diverged * max(since.unevenness, 1e-4 * since.psi**2)
        worse |= new.jump_rate < self.settings.stalled * since.jump_rate
        room = 3 * math.sqrt(since.unevenness) + 0.1 * abs(since.psi)
        return worse and new.psi < since.psi - room

    def go_round(self, workers: Workers) -> None:
        """Run and take a step. If that goes wrong, return to the last guide that ran well."""
        earlier, self._before = self._before, (self.states, self._samples.copy(), self._even_dt)
        self.attempts += 1
        try:
            with np.errstate(all="ignore"):
                new = self._improve(*self._clone(workers))
        except InputError:
            if not self.rounds:  # no guide is to blame
                raise
            new = None
        failed = new is None or self._has_diverged(new, self.rounds[-1] if self.rounds else None)
        # A runaway can begin late in one round, and so look mild in each of two.
        before_last = self.rounds[-2] if len(self.rounds) > 2 else None
        if new and not failed and earlier and self._has_diverged(new, before_last):
            self.rounds.pop()
            failed, self._before, self.tau = True, earlier, self.rounds[-1].relaxation_time
        if new is None or failed:
            self.states, self._samples, even_dt = self._before
            self._even_dt, self._before = even_dt / 4, None
            self.divergences += 1
            if self.rounds:
                good = self.rounds[-2] if len(self.rounds) > 1 else self.rounds[-1]
                self.rounds[-1] = self.rounds[-1]._replace(theta=good.theta, calm=False)
                self.theta, self.jump_rate = good.theta, good.jump_rate
            return
        self.rounds.append(new)
        self.theta, self.jump_rate, self.tau = new.theta, new.jump_rate, new.relaxation_time
        if self.attempts <= self.settings.most_rounds - self.settings.averaged:
            self._follow_pilots()

    def _follow_pilots(self) -> None:
        """Let the features move to where the pilots are. Earlier guides then mean nothing."""
        if relaid := self.features.relaid(self.theta, self.s, self._samples[-1]):
            self.features, self.theta = relaid
            self.rounds = [self.rounds[-1]._replace(theta=self.theta, calm=False)]

    def _level(self, name: str) -> tuple[float, float, float]:
        """Give the recent mean of a measured quantity, its error, and its change since before."""
        averaged = self.settings.averaged
        series = np.array([getattr(each, name) for each in self.rounds[-averaged - 2 :]])
        if len(series) < averaged + 2:
            return float(series[-1]), float(np.ptp(series[-3:]) + 0.1 * abs(series[-1])), 0.0
        early, late = series[:2], series[2:]
        return late.mean(), late.std(ddof=1) / math.sqrt(averaged), late.mean() - early.mean()

    @property
    def is_moving(self) -> bool:
        """Say whether the growth rate or the mean rate still changes from round to round."""
        levels = (self._level(name) for name in ("psi", "rate"))
        errors, share = self.settings.moving_errors, self.settings.moving_share
        return any(abs(trend) > errors * error + share * abs(mean) for mean, error, trend in levels)

    @property
    def is_settled(self) -> bool:
        recent = self.rounds[-self.settings.averaged :]
        calm = sum(each.calm for each in recent) >= self.settings.averaged - 1 and recent[-1].calm
        return (
            len(self.rounds) >= 2 * self.settings.averaged
            and calm
            and not (self.is_moving or self._lengthening)
        )

    def has_joined(self, other: Pilots) -> bool:
        """Say whether these pilots are as near to the others as each is to its last round."""
        settings = self.settings
        if self.features is not other.features or (
            min(len(self.rounds), len(other.rounds)) < settings.rounds_to_join
        ):
            return False

        def apart(one: Round, two: Round) -> float:
            size = (abs(one.usage) + abs(two.usage)).sum()
            return abs(one.usage - two.usage).sum() / max(size, 1e-300)

        noise = min(apart(*each.rounds[-2:]) for each in (self, other))
        room = min(settings.joined_noise * noise + settings.joined_least, settings.joined_most)
        return apart(self.rounds[-1], other.rounds[-1]) <= room

    def freeze(self) -> Fitted:
        """Average the last rounds' guides, which removes much of their noise."""
        if self._frozen[0] != (now := (self.attempts, self.busiest)):
            self._frozen = now, self._averaged()
        return self._frozen[1]

    def _averaged(self) -> Fitted:
        recent = self.rounds[-min(self.settings.averaged, (len(self.rounds) + 1) // 2) :]
        theta, noise, unevenness = (
            np.mean([getattr(each, name) for each in recent], axis=0)
            for name in ("theta", "noise", "unevenness")
        )
        # One pilot in a rare state can make a round's τ huge.
        tau = float(np.median([each.relaxation_time for each in recent]))
        states = np.concatenate(list(self._samples)[-len(recent) :])
        steering = dataclasses.replace(self._steering(theta), relaxation_time=tau)
        answers = [
            part
            for mean, error, trend in map(self._level, ("psi", "rate"))
            for part in (float(mean), math.hypot(error, trend / 2))
        ]
        dt = self._wanted_dt(cost := steering.dynamics(self.model, self.s).cost)
        bearable = self.settings.interval_seconds / max(cost, 1e-280)
        dt = max(dt, min(self._family.shortest_interval * tau, bearable))
        dt = min(dt, _times(self._family.longest_interval, tau), self._even_dt)
        dt = self.model.description.whole_steps(dt)
        gain = math.sqrt(noise / max(self.jump_rate, 1e-200))
        measures = dt, self.busiest, unevenness, noise, gain, *answers
        return Fitted(
            self.start.origin, steering, states, *map(float, measures), settings=self.settings
        )
