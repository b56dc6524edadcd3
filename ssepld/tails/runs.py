"""What is kept of a run, and what independent runs say together.

A final clone with a total X at or above the level counts u = e^(−θ·(X − level)), so those just
above it count most. If there are none, that part of the tail has not been seen. One more clone
might have ended right at the level, so what it would add is a part of every error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssepld.cloning.problem import Problem, Record
from ssepld.compiled.streams import derive_key
from ssepld.estimation.schemes import Runner
from ssepld.models.base import Floats
from ssepld.models.discretised import recorded_step
from ssepld.models.event import Event
from ssepld.models.jumps.span import ROUNDING
from ssepld.tails.courses import Course
from ssepld.tails.settings import TRIAL_CLONES

#: Where terms cancel, a total is 0 only to within this share of the largest.
_CANCELLING = 1e-12
#: Clones whose records are in memory at once.
_CLONES_AT_ONCE = 1 << 21


def _cuts(levels: Floats, totals: Floats) -> Floats:
    """Lower the levels by the rounding of a sum. One just above 0 still leaves 0 out."""
    noise = _CANCELLING * np.abs(totals).max()
    cuts = levels - np.maximum(ROUNDING * np.abs(levels), noise)
    return np.where(levels > 0, np.maximum(cuts, max(noise, 5e-324)), cuts)


def summarise(event: Event, problem: Problem, record: Record) -> Record:
    """Reduce a run to a few numbers for each level, and a fair sample of its totals."""
    totals, theta = event.sign * record["line_total"], abs(problem.s)
    rising = np.sort(totals)
    hits = len(totals) - np.searchsorted(rising, _cuts(event.levels, totals))

    def log_sums(power: int) -> Floats:
        return np.append(-np.inf, np.logaddexp.accumulate(-power * theta * rising[::-1]))[hits]

    steering = problem.steering
    dynamics = steering.dynamics(problem.model, problem.s) if steering else problem.schedule()(0)
    summary = {
        "log_z": record["psi"] * problem.t_obs,
        "hits": hits,
        "log_sum": log_sums(1),
        "log_squares": log_sums(2),
        "totals": totals[:TRIAL_CLONES].copy(),
        "whole": not (totals % 1).any(),
        "evenness": record["ess"].min() / len(totals),
        "loss": np.log(len(totals) / record["ess"]).sum(),
        "pressure": record["pressure"],
        **recorded_step(problem.model, lambda: lambda interval: dynamics, problem.duration(0)),
    }
    return {name: np.asarray(value) for name, value in summary.items()}


class Estimate(NamedTuple):
    """For each level: ln of the mean of some runs, and its relative standard error."""

    log_p: Floats
    error: Floats

    def errors_above(self, other: Estimate) -> Floats:
        """Give by how many errors it lies above another."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((self.log_p - other.log_p) / np.hypot(self.error, other.error))


@dataclass(frozen=True)
class Sample:
    """Independent runs of one population at one bias."""

    event: Event
    theta: float
    n_clones: int
    runs: Sequence[Record]

    def column(self, name: str) -> Floats:
        return np.array([run[name] for run in self.runs])

    @property
    def size(self) -> int:
        return self.n_clones * len(self.runs)

    @cached_property
    def totals(self) -> Floats:
        return self.column("totals").ravel()

    @cached_property
    def share(self) -> Floats:
        """The share of the final clones that reached each level."""
        return self.column("hits").sum(axis=0) / self.size

    @cached_property
    def _counts(self) -> tuple[Floats, Floats]:
        """Σu and Σu² over all the clones. Between whole numbers there is nothing to be seen."""
        levels = self.event.levels
        if self.column("whole").all():
            levels = np.ceil(levels - ROUNDING * np.abs(levels))
        sums = (np.logaddexp.reduce(self.column(name)) for name in ("log_sum", "log_squares"))
        first, second = (np.exp(x + p * self.theta * levels) for p, x in enumerate(sums, 1))
        return first, second

    @property
    def counted(self) -> Floats:
        """The number of clones right at the level that would count as much as all of these."""
        return self._counts[0]

    @property
    def efficiency(self) -> Floats:
        """The effective share of the clones that count."""
        first, second = self._counts
        return first**2 / (second + 1) / self.size

    @property
    def aim(self) -> Floats:
        """The efficiency, over roughly what the best bias would give at this depth."""
        return self.efficiency * (1 + self.theta * self.totals.std())

    @cached_property
    def _by_run(self) -> tuple[Floats, Floats]:
        """ln of the mean estimate, and each run's estimate over that."""
        logs = self.column("log_z")[:, None] + self.column("log_sum") - math.log(self.n_clones)
        log_p = np.logaddexp.reduce(logs) - math.log(len(logs))
        return log_p, np.exp(logs - np.where(np.isfinite(log_p), log_p, 0.0))

    @property
    def scatter(self) -> Floats:
        """The relative standard deviation of one run's estimate."""
        return self._by_run[1].std(axis=0, ddof=1)

    @cached_property
    def estimate(self) -> Estimate:
        """The runs may agree by luck, but hardly better than independent clones would."""
        first, second = np.maximum(self._counts, 1e-100)
        least = np.maximum(second / first**2 - 1 / self.size, 0.0)
        variance = np.maximum(self.scatter**2 / len(self.runs), least)
        return Estimate(self._by_run[0], np.sqrt(variance + 1 / first**2))

    @property
    def evenness(self) -> float:
        """The least effective share of the population, in a typical run."""
        return float(np.median(self.column("evenness")))

    @property
    def freak_share(self) -> float:
        """Guess the share of Z in weights that are too rare to have been met.

        Where weights follow a power law, that is a little more than the share of the largest that
        was. It shows in a run whose effective population fell far below that of the others.
        """
        ess = self.n_clones * self.column("evenness")
        largest = 1 / max(math.sqrt(ess.min()) - 1, 1e-9) / len(ess)
        return float(2 * largest * (1 - (ess.min() - 1) / max(np.median(ess), 1.0)) ** 2)

    @property
    def z_scatter(self) -> float:
        return float(self.column("log_z").std(ddof=1))

    def log_bound(self, level: float) -> float:
        """Bound a tail by that of a lower level which many clones reached, with room to spare."""
        totals = self.column("totals")
        lower = min(level, float(np.median(totals)))
        counts = np.exp(-self.theta * np.maximum(totals - lower, 0)) * (totals >= lower)
        log_z = self.column("log_z")
        by_run = np.exp(log_z - log_z.max()) * counts.mean(axis=1)
        # The largest of the runs, and three more clones right at the level.
        return float(log_z.max() - self.theta * lower + np.log(2 * by_run.max() + 3 / totals.size))


@dataclass(frozen=True)
class Plan:
    """Runs that take turns between some courses at one bias."""

    courses: Sequence[Course]
    n_clones: int
    n_runs: int
    #: Trials are chosen for how they turned out, so the runs that count are others.
    purpose: str = "trial"
    refinement: int = 1
    coarse: bool = False

    def number(self, index: int) -> int:
        """Give the number that keys a run's streams, which its coarse twin shares."""
        course = self.courses[index % len(self.courses)]
        return derive_key(course.key, self.purpose, index)

    def names(self) -> list[str]:
        sizes = f"{self.n_clones}-{self.refinement}-{int(self.coarse)}"
        return [f"{self.number(index):x}-{sizes}" for index in range(self.n_runs)]


class Runs:
    """Makes runs and keeps them by name, so that none is made twice."""

    def __init__(self, event: Event, seed: int, runner: Runner, tick: Callable[[], None]) -> None:
        self.event, self.seed, self.runner, self.tick = event, seed, runner, tick
        self.kept: dict[str, Record] = {}

    def so_far(self, plan: Plan, among: slice = slice(None)) -> Sample:
        """Give those of a plan's runs that have finished."""
        runs = [self.kept[name] for name in plan.names()[among] if name in self.kept]
        return Sample(self.event, abs(plan.courses[0].s), plan.n_clones, runs)

    def make(self, plan: Plan) -> Sample:
        names = plan.names()
        courses = [course.in_steps(plan.refinement, plan.coarse) for course in plan.courses]
        missing = [index for index, name in enumerate(names) if name not in self.kept]
        at_once = max(self.runner.cores, _CLONES_AT_ONCE // plan.n_clones)
        for first in range(0, len(missing), at_once):
            indices = missing[first : first + at_once]
            problems = [
                courses[i % len(courses)].pose(plan.n_clones, self.seed, plan.number(i))
                for i in indices
            ]
            self._run(problems, [names[index] for index in indices])
        return self.so_far(plan)

    def _run(self, problems: Sequence[Problem], names: Sequence[str]) -> None:
        def deliver(index: int, record: Record) -> None:
            self.kept[names[index]] = summarise(self.event, problems[index], record)

        self.runner.run(problems, lambda fraction: self.tick(), deliver)

    def trial(self, course: Course, n_runs: int, n_clones: int = TRIAL_CLONES) -> Sample:
        return self.make(Plan([course], n_clones, n_runs))
