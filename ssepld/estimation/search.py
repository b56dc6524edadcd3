"""The search behind ``estimate``: find the phase, then grow the runs until all is well.

Two independent fits propose phases. The one that grows fastest leads, and is measured with both
fits' guides. That work goes in stages. A stage has one population and one lag, and adds pairs of
runs. Its evidence then ends the search, asks for more runs, or starts a larger stage. Every other
phase must prove to be the same one or to lie clearly behind, and takes the lead if it is ahead.

The clock only ever cuts work short, so a search that has time to spare depends on its seed alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ssepld.cloning.problem import Problem, Record
from ssepld.cloning.workers import Workers
from ssepld.compiled.jit import working_time
from ssepld.estimation.arms import Arm, Runner
from ssepld.estimation.evidence import RUN_LAGS
from ssepld.estimation.findings import Findings
from ssepld.estimation.relaxation import Timing, measure_timing
from ssepld.estimation.rivals import Rival
from ssepld.estimation.stage import (
    FEWEST_CLONES,
    LAG_IN_RELAXATION_TIMES,
    LONGEST_LAG,
    Stage,
    lag_for,
    partner_of,
    population,
)
from ssepld.estimation.verdict import FEWEST_PAIRS, MOST_MERGING, Verdict, spare_clones
from ssepld.guides.fitted import Fitted
from ssepld.models.base import Guide

#: Shares of ``max_time`` by which the fits, and the trials of the relaxation time, must end.
_FIT_SHARE, _TIMING_SHARE = 0.4, 0.6
#: The first population is the largest of these whose shortest stage costs no more than so many
#: rough seconds. More clones hide less, so they are given up only when they are dear.
_FIRST_POPULATIONS = ((256, 0.5), (128, 1.0), (64, 2.0), (32, 6.0), (16, 8.0), (8, 12.0))
_MOST_CLONES = 1 << 20
#: Bounds on the growth of the population from stage to stage, and of a stage's runs in one batch.
#: The need is known only roughly, so it aims at this share: more runs can make up the rest.
_LEAST_GROWTH, _MOST_GROWTH, _MOST_BATCH, _AIM = 2.0, 64.0, 4.0, 0.8
#: An error from few runs with a large partner overstates the need, so then it aims lower still.
_AIM_FOR_PRECISION = 0.3
#: How much smaller than usual a partner may be, in a stage that grew for precision alone.
_SMALLER_PARTNER = 6
#: Short of time, a first stage shrinks until so many pairs fit: first its population, then its lag.
_PAIRS_BY_CLONES, _PAIRS_BY_LAG = 32, 12
#: A new stage must fit into this share of the time left, or that much of it for a longer lag.
_AFFORDABLE, _AFFORDABLE_LAG = 0.9, 0.3
_SOFTENING_PER_TAU, _SOFTENING_PER_DT = 0.5, 0.25
#: Weights that compound over a long interval have heavy tails, which more clones cure very slowly.
#: So the interval is first divided by this, while a lag has fewer than so many intervals.
_FINER, _FINE_LAG = 4, 24
#: A phase that takes the lead this often shows that the comparison itself is unsound.
_MOST_LEADERS = 4


class OutOfTime(Exception):
    """The deadline has passed."""


class Search:
    """The search at one bias. It fills in ``findings``, which can be read whenever it stops."""

    def __init__(
        self,
        findings: Findings,
        own_guide: Guide | None,
        max_time: float,
        runner: Runner,
        report: Callable[[float], None],
    ) -> None:
        self.findings, self._own_guide, self.max_time = findings, own_guide, max_time
        self._runner, self._report = runner, report
        self._began, self.seconds = working_time(), 0.0
        #: Measured seconds per second of `Problem.seconds`.
        self._pace = 1.0 / runner.cores
        self._shown = 0.0

    @property
    def _elapsed(self) -> float:
        return working_time() - self._began

    def run(self) -> None:
        scouting = self.findings.scouting
        try:
            self._tick()
            if not scouting.fitted:
                with Workers(self._runner.threads, self._tick) as workers:
                    deadline = _FIT_SHARE * self.max_time
                    scouting.run(workers, lambda share: self._elapsed > share * deadline)
            leader = self.findings.leader or next(iter(scouting.found), None)
            for _ in range(_MOST_LEADERS):
                self._lead_with(leader)
                if (leader := self._search()) is None:
                    break
        except OutOfTime:
            pass
        finally:
            self.seconds = self._elapsed

    def _tick(self, fraction: float = 0.0) -> None:
        self._shown = max(self._shown, fraction, self._elapsed / self.max_time)
        self._report(self._shown)
        if self._elapsed > self.max_time:
            raise OutOfTime

    def _run_all(self, problems: Sequence[Problem]) -> list[Record]:
        records: dict[int, Record] = {}
        self._runner.run(problems, lambda fraction: self._tick(), records.__setitem__)
        return [records[index] for index in range(len(problems))]

    def _arm(self, fitted: Fitted) -> Arm:
        scouting = self.findings.scouting
        saving = scouting.family.selection_saving
        return Arm.cheapest(scouting.model, scouting.s, scouting.seed, fitted, saving)

    def _lead_with(self, leader: Fitted | None) -> None:
        """Find a phase's second guide and its relaxation time."""
        findings, scouting = self.findings, self.findings.scouting
        if leader and leader is not findings.leader:
            with Workers(self._runner.threads, self._tick) as workers:
                findings.lead_with(leader, scouting.partner(leader, workers))
        if findings.verdict.hopeless:
            return
        findings.timing = findings.timing or self._measure_timing()

    def _arms_for(self, lag_time: float) -> list[Arm]:
        """Make the two arms. A longer lag means a longer τ, which allows less softening."""
        findings, timing = self.findings, self.findings.timing
        assert timing is not None
        guides = [each for each in (findings.leader, findings.partner) if each]
        tau = max(timing.relaxation_time, lag_time / LAG_IN_RELAXATION_TIMES)
        added = min(_SOFTENING_PER_TAU / tau, _SOFTENING_PER_DT / timing.dt)
        family = findings.scouting.family
        shares = family.first_softening, family.second_softening
        guides = [each.softened(most, added) for each, most in zip(guides, shares, strict=False)]
        arms = [self._arm(each) for each in guides] or [self._unsteered(None)] * 2
        if self._own_guide:
            own = self._unsteered(self._own_guide)
            arms[1] = own.starting_from(findings.leader.states) if findings.leader else own
        return arms

    def _unsteered(self, guide: Guide | None) -> Arm:
        scouting = self.findings.scouting
        return Arm.unsteered(scouting.model, scouting.s, scouting.seed, guide)

    def _measure_timing(self) -> Timing:
        findings, extremes = self.findings, self.findings.scouting.extremes()
        guides = [each for each in (findings.leader, findings.partner) if each]
        arms = [self._arm(each) for each in guides] or [self._unsteered(None)]

        def affordable(seconds: float) -> bool:
            return self._elapsed + self._pace * seconds < _TIMING_SHARE * self.max_time

        if not findings.scouting.family.measure_relaxation:
            timing = Timing(sum(each.steering.relaxation_time for each in guides) / 2, arms[0].dt)
        else:
            taus = [each.steering.relaxation_time for each in guides]
            timing = measure_timing(
                arms[0], extremes, taus, findings.rtol, self._run_all, affordable
            )
        dt = timing.dt * min(1.0, arms[-1].dt / arms[0].dt)
        if self._own_guide:
            dt = min(dt, self._unsteered(None).dt, self._own_guide.dt or dt)
        span = LAG_IN_RELAXATION_TIMES * timing.relaxation_time
        if span > 2 * dt:  # so that no work goes into rounding the lag up
            dt = span / lag_for(timing.relaxation_time, dt)
        return timing._replace(dt=min(dt, timing.dt))

    def _search(self) -> Fitted | None:
        """Go on until there is no fault, or no hope. Gives another phase if that grows faster."""
        findings = self.findings
        if findings.verdict.hopeless:
            return None
        if not findings.stages:
            findings.stages.append(self._first_stage())
        while True:
            stage = findings.stages[-1]
            self._add_pairs(stage)
            if winner := self._try_rivals():
                return winner.fitted
            verdict = findings.verdict
            if not verdict.fault or verdict.hopeless:
                return None
            if larger := self._next_stage(stage, verdict):
                findings.stages.append(larger)
            else:
                growth = min(_MOST_BATCH, max(verdict.runs, verdict.clones, verdict.lag))
                stage.planned += max(4, 2 * math.ceil((growth - 1) * stage.planned / 2))

    def _try_rivals(self) -> Rival | None:
        """Run the rivals that are in doubt: once at first, and more if nothing else is wrong."""
        findings = self.findings
        for rival in findings.rivals:
            while True:
                standing = findings.standing(rival)
                if standing == "ahead" and (rival.settled or not rival.can_try):
                    if findings.is_other_phase(rival):
                        return rival
                    break
                worthwhile = standing == "ahead" or not rival.trials or findings.is_measured
                if standing in ("same", "behind") or not (worthwhile and rival.can_try):
                    break
                rival.run_trial(self._arm(rival.fitted), self._run_all)
        return None

    def _pair_seconds(self, stage: Stage) -> float:
        return self._pace * stage.pair_seconds(self._arms_for(stage.lag_time))

    def _first_stage(self) -> Stage:
        timing = self.findings.timing
        assert timing is not None
        lag = lag_for(timing.relaxation_time, timing.dt)
        each = (
            FEWEST_PAIRS
            * RUN_LAGS
            * lag
            * self._arms_for(lag * timing.dt)[0].clone_seconds(timing.dt)
        )
        each *= self.findings.scouting.family.population_thrift
        n_clones = next((n for n, most in _FIRST_POPULATIONS if n * each <= most), FEWEST_CLONES)
        stage, left = (
            Stage(n_clones, partner_of(n_clones), lag, timing.dt, 0),
            self.max_time - self._elapsed,
        )
        # Short of time, a rough answer that is flagged as such is better than none.
        while (
            stage.n_clones > FEWEST_CLONES and _PAIRS_BY_CLONES * self._pair_seconds(stage) > left
        ):
            stage.n_clones //= 2
            stage.n_small = partner_of(stage.n_clones)
        while stage.lag > 2 and _PAIRS_BY_LAG * self._pair_seconds(stage) > left:
            stage.lag = 2 * math.ceil(stage.lag / 4)
        return stage

    def _next_stage(self, stage: Stage, verdict: Verdict) -> Stage | None:
        """Give a larger stage if one is called for, cut down to what time is left."""
        lag = stage.lag * verdict.lag
        if (verdict.clones == 1 and verdict.lag == 1) or lag > LONGEST_LAG:
            return None
        dt, clones = stage.dt, verdict.clones
        if verdict.uneven and lag < _FINE_LAG:
            dt, lag, clones = dt / _FINER, lag * _FINER, _LEAST_GROWTH
        aim = _AIM_FOR_PRECISION if verdict.imprecise else _AIM
        growth = min(_MOST_GROWTH, max(_LEAST_GROWTH, aim * clones))
        growth = growth if clones > 1 else 1.0
        if verdict.lag > 1 and (evidence := stage.evidence):
            spare = spare_clones(evidence, self.findings.rtol, verdict.lag)
            growth = max(1 / spare, min(1.0, self.findings.stages[0].n_clones / stage.n_clones))
        first_run, left = stage.first_run + 2 * stage.planned, self.max_time - self._elapsed
        while True:
            n_clones = population(min(_MOST_CLONES, stage.n_clones * growth))
            small = partner_of(n_clones)
            if verdict.imprecise:  # the last partner was large enough, and a small one is quieter
                small = max(stage.n_small, small // _SMALLER_PARTNER)
            larger = Stage(n_clones, small, lag, dt, first_run)
            share = left / (FEWEST_PAIRS * self._pair_seconds(larger))
            if share * _AFFORDABLE >= 1 and (verdict.lag > 1 or n_clones > stage.n_clones):
                return larger
            if growth < _LEAST_GROWTH:
                return larger if verdict.lag > 1 and share >= _AFFORDABLE_LAG else None
            growth *= _AIM

    def _add_pairs(self, stage: Stage) -> None:
        missing, began = stage.missing, self._elapsed
        if not missing:
            return
        arms = self._arms_for(stage.lag_time)
        problems = [stage.pose(arms, index) for index in missing]
        scouting = stage.planned < FEWEST_PAIRS
        ahead = (FEWEST_PAIRS if scouting else len(missing) / 2) * self._pair_seconds(stage)

        def report(fraction: float) -> None:
            # A scouting batch may lead to a stage several times larger.
            left = ahead * (_MOST_BATCH if scouting else 1.05 - fraction)
            self._tick(self._elapsed / (self._elapsed + left))

        self._runner.run(problems, report, lambda i, run: stage.records.update({missing[i]: run}))
        self._pace = (self._elapsed - began) / sum(problem.seconds for problem in problems)

    def seconds_needed(self) -> float:
        """Guess the whole time that convergence would take."""
        findings = self.findings
        stage, verdict = findings.best or next(iter(findings.stages), None), findings.verdict
        if stage is None or findings.timing is None:
            return 10 * self.max_time
        longer = max(verdict.lag, lag_for(findings.timing.relaxation_time, stage.dt) / stage.lag)
        if evidence := stage.evidence:  # a fault of the lag hides what the others would ask
            larger = max(verdict.clones, longer * evidence.merging / MOST_MERGING)
            longer *= larger if math.isfinite(larger) else 1
        pairs = longer * max(verdict.runs * len(stage.pairs), FEWEST_PAIRS)
        if evidence and evidence.rate.value and evidence.n_pairs > 1:
            excess = (2 * evidence.rate.mean.error / evidence.rate.value / findings.rtol) ** 2
            pairs = max(pairs, excess * evidence.n_pairs)
        return max(2 * self.max_time, self.seconds + 1.5 * pairs * self._pair_seconds(stage))
