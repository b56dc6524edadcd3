"""The search behind ``estimate``: grow the population, the lag and the runs until all is well.

The work goes in stages. A stage has one population and one lag, and adds pairs of runs. Its
evidence then ends the search, asks for more runs, or starts a larger stage. The clock only ever
cuts work short, so a search that has time to spare depends on its seed alone.
"""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ssepld.cloning.problem import MAX_INTERVALS, Problem, Record, Recording
from ssepld.estimation.evidence import POPULATION_RATIO, RUN_LAGS, Evidence, weigh
from ssepld.estimation.pilot import pilot_relaxation_time
from ssepld.estimation.runner import Runner
from ssepld.models.base import Model
from ssepld.models.functions import probe_states

_FIRST_CLONES = 256
_FEWEST_CLONES = 8 * POPULATION_RATIO
_MOST_CLONES = 1 << 20
_FEWEST_PAIRS = 24
_SCOUTING_PAIRS = 8
_MOST_MERGING = 0.02
_LAG_IN_RELAXATION_TIMES = 2.0
_TOO_SHORT = "the runs are too short for the process to relax"


class OutOfTime(Exception):
    """The deadline has passed."""


@dataclass
class Stage:
    """Pairs of runs at one population and lag."""

    n_clones: int
    #: In intervals, and even.
    lag: int
    dt: float
    first_run: int
    records: dict[int, Record] = field(default_factory=dict)

    @property
    def pairs(self) -> list[tuple[Record, Record]]:
        runs = self.records
        return [(runs[i], runs[i + 1]) for i in sorted(runs) if i % 2 == 0 and i + 1 in runs]

    @property
    def evidence(self) -> Evidence | None:
        return weigh(self.pairs, self.lag, self.dt) if self.pairs else None


@dataclass(frozen=True)
class Verdict:
    """What is still wrong with a stage, and by what factors to grow it."""

    fault: str = ""
    clones: float = 1.0
    lag: int = 1
    runs: float = 1.0


def judge(evidence: Evidence, rtol: float, frozen: bool) -> Verdict:
    """Test the evidence against the tolerance. The first fault found decides what to grow."""
    target = rtol * abs(evidence.rate.value) / 2
    if evidence.n_pairs < 2:
        return Verdict("there were too few runs for an error bar", runs=_FEWEST_PAIRS)
    if evidence.rate.error == 0 and evidence.rate.value == 0 and not frozen:
        return Verdict("no run saw the observable change", clones=8)
    excess = (evidence.rate_error / target) ** 2 if target else 1e6 * (evidence.rate_error > 0)
    wanted = max(1.0, excess * evidence.n_pairs / _FEWEST_PAIRS)
    if evidence.merging > _MOST_MERGING:
        growth = max(2 * evidence.merging / _MOST_MERGING, wanted)
        return Verdict("the clones share too few ancestors", clones=growth)
    if evidence.lag_bias.exceeds(target / 2, 3) or evidence.drift.exceeds(target / 3, 3.5):
        return Verdict(_TOO_SHORT, lag=2)
    if evidence.rate_bias.exceeds(target / 2, 2.5):
        growth = max(3 * abs(evidence.rate_bias.value) / max(target, 1e-300), wanted)
        return Verdict("the answer still depends on the population", clones=growth)
    if excess > 1 or evidence.n_pairs < _FEWEST_PAIRS:
        fault = "the error is above the tolerance" if excess > 1 else "there were too few runs"
        if wanted > 3:  # a larger population then costs no more, and also has less bias
            return Verdict(fault, clones=wanted)
        return Verdict(fault, runs=max(1.15 * excess, _FEWEST_PAIRS / evidence.n_pairs))
    return Verdict()


class Search:
    """The search at one bias. After `run`, read ``best``, ``verdict`` and ``converged``."""

    def __init__(
        self,
        model: Model,
        s: float,
        rtol: float,
        max_time: float,
        seed: int,
        executor: Runner,
        report: Callable[[float], None],
    ) -> None:
        self.rtol, self.max_time, self.executor, self._report = rtol, max_time, executor, report
        self.began = time.monotonic()
        self.stages: list[Stage] = []
        self.converged, self.seconds = False, 0.0
        dynamics = model.dynamics_names[0]
        self.template = Problem(model, s, 1, 1.0, model.default_dt(s), "eq", dynamics, seed, 0)
        self.relaxation_time = math.nan
        self._frozen = not np.any(model.observable("escape_rate").measure(probe_states(model)))
        #: Measured seconds per second of `Problem.seconds`.
        self._pace = 1.0 / executor.cores
        self._shown = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    @property
    def best(self) -> Stage | None:
        """The last stage with enough runs for an error bar, or else the one with most."""
        started = [stage for stage in self.stages if stage.pairs]
        return max(reversed(started), key=lambda stage: min(len(stage.pairs), 4), default=None)

    @property
    def verdict(self) -> Verdict:
        evidence = self.best.evidence if self.best else None
        if evidence is None:
            return Verdict("no run had time to finish")
        if self.best and self.best.lag * self.best.dt < self._least_lag_time:
            return Verdict(_TOO_SHORT, lag=2)
        return judge(evidence, self.rtol, self._frozen)

    @property
    def _least_lag_time(self) -> float:
        return 0.9 * _LAG_IN_RELAXATION_TIMES * self.relaxation_time

    def seconds_needed(self) -> float:
        """Guess the whole time that convergence would take."""
        stage, verdict = self.best or (self.stages[-1] if self.stages else None), self.verdict
        if stage is None:
            return 10 * self.max_time
        longer = max(verdict.lag, self._least_lag_time / (stage.lag * stage.dt))
        if evidence := stage.evidence:  # a fault of the lag hides what the others would ask
            larger = max(verdict.clones, longer * evidence.merging / _MOST_MERGING)
            longer *= larger if math.isfinite(larger) else 1
        growth = longer * max(verdict.runs * len(stage.pairs), _FEWEST_PAIRS)
        if evidence and evidence.rate.value and evidence.n_pairs > 1:
            excess = (2 * evidence.rate.error / evidence.rate.value / self.rtol) ** 2
            growth = max(growth, excess * evidence.n_pairs)
        return max(2 * self.max_time, self.seconds + 1.5 * growth * self._pair_seconds(stage))

    def run(self) -> None:
        try:
            self._prepare()
            self._search()
        except OutOfTime:
            pass
        finally:
            self.seconds = self.elapsed

    def _tick(self, fraction: float = 0.0) -> None:
        self._shown = max(self._shown, fraction, self.elapsed / self.max_time)
        self._report(self._shown)
        if self.elapsed > self.max_time:
            raise OutOfTime

    def _prepare(self) -> None:
        """Fit and freeze the guide, and find the relaxation time and an interval to suit both."""
        draft = self.template
        guide = draft.model.auto_guide(draft.s, self._tick)
        dt = min(draft.dt, guide.dt) if guide and guide.dt else draft.dt
        self.template = draft = dataclasses.replace(draft, guide=guide, dt=dt, stationary=True)
        known = guide.relaxation_time if guide else 0.0
        self.relaxation_time = known or pilot_relaxation_time(draft, self.executor, self._tick)

    def _search(self) -> None:
        span = _LAG_IN_RELAXATION_TIMES * self.relaxation_time
        dt = min(self.template.dt, span / 2)
        lag = min(2 * math.ceil(span / dt / 2), MAX_INTERVALS // RUN_LAGS // 2 * 2)
        stage, pairs = Stage(_FIRST_CLONES, lag, dt, 0), _SCOUTING_PAIRS
        # Short of time, a rough answer that is flagged as such is better than none.
        left = self.max_time - self.elapsed
        while stage.n_clones > _FEWEST_CLONES and self._pair_seconds(stage) > left / 32:
            stage.n_clones //= 2
        while stage.lag > 2 and self._pair_seconds(stage) > left / 12:
            stage.lag = 2 * math.ceil(stage.lag / 4)
        self.stages.append(stage)
        while True:
            self._add_pairs(stage, pairs)
            verdict = self.verdict
            self.converged = not verdict.fault
            if self.converged:
                return
            larger = self._next_stage(stage, verdict)
            if larger is None:
                growth = min(4.0, max(verdict.runs, verdict.clones, verdict.lag))
                pairs = max(4, 2 * math.ceil((growth - 1) * len(stage.pairs) / 2))
            else:
                stage, pairs = larger, _SCOUTING_PAIRS
                self.stages.append(stage)

    def _next_stage(self, stage: Stage, verdict: Verdict) -> Stage | None:
        """Give a larger stage if one is called for, cut down to what time is left."""
        lag = stage.lag * verdict.lag
        if (verdict.clones == 1 and verdict.lag == 1) or lag * RUN_LAGS > MAX_INTERVALS:
            return None
        # Aim a little low when the need is known only roughly: more runs can make up the rest.
        growth = min(64.0, max(2.0, 0.8 * verdict.clones)) if verdict.clones > 1 else 1.0
        cost = _FEWEST_PAIRS * verdict.lag * self._pair_seconds(stage)
        affordable = 0.9 * (self.max_time - self.elapsed) / cost
        n_clones = min(_MOST_CLONES, stage.n_clones * min(growth, max(affordable, 1.0)))
        if n_clones < 1.5 * stage.n_clones and (verdict.lag == 1 or affordable < 0.3):
            return None
        n_clones = _FEWEST_CLONES * round(n_clones / _FEWEST_CLONES)
        return Stage(n_clones, lag, stage.dt, stage.first_run + len(stage.records))

    def _problem(self, stage: Stage, index: int) -> Problem:
        """Pose a stage's run: a large one at an even index, and its small partner next."""
        return dataclasses.replace(
            self.template,
            n_clones=stage.n_clones // (POPULATION_RATIO if index % 2 else 1),
            t_obs=RUN_LAGS * stage.lag * stage.dt,
            dt=stage.dt,
            run=stage.first_run + index,
            recording=Recording(lags=(stage.lag // 2, stage.lag)),
        )

    def _pair_seconds(self, stage: Stage) -> float:
        return self._pace * (self._problem(stage, 0).seconds + self._problem(stage, 1).seconds)

    def _add_pairs(self, stage: Stage, count: int) -> None:
        first, began = len(stage.records), self.elapsed
        problems = [self._problem(stage, first + i) for i in range(2 * count)]
        scouting = first // 2 + count < _FEWEST_PAIRS
        ahead = (_FEWEST_PAIRS if scouting else count) * self._pair_seconds(stage)

        def report(fraction: float) -> None:
            # A scouting batch may lead to a stage several times larger.
            left = ahead * (4 if scouting else 1.05 - fraction)
            self._tick(self.elapsed / (self.elapsed + left))

        self.executor.run(problems, report, lambda i, run: stage.records.update({first + i: run}))
        self._pace = (self.elapsed - began) / sum(problem.seconds for problem in problems)
