"""Choose the size of each stage: what the verdict asks for, as far as the time allows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ssepld.estimation.evidence import POPULATION_RATIO, RUN_LAGS
from ssepld.estimation.findings import Findings
from ssepld.estimation.stage import (
    FEWEST_CLONES,
    LONGEST_LAG,
    Stage,
    lag_for,
    population,
    small_population,
)
from ssepld.estimation.verdict import Verdict, excess_of, spare_clones


@dataclass(frozen=True)
class Sizing:
    findings: Findings
    #: Gives the seconds that one pair of a stage would take here.
    pair_seconds: Callable[[Stage], float]

    def first_stage(self, clone_seconds: float, left: float) -> Stage:
        """``clone_seconds`` is the rough cost of an interval, and so much time is ``left``."""
        settings, timing = self.findings.settings, self.findings.timing
        assert timing is not None
        lag = lag_for(timing.relaxation_time, timing.dt, settings)
        each = settings.fewest_pairs * RUN_LAGS * lag * clone_seconds
        each *= self.findings.fits.family.population_thrift
        limits = dict(settings.first_populations)
        limits |= dict(settings.lean_populations) if self.findings.fits.family.lean_start else {}
        n = next((n for n, most in limits.items() if n * each <= most), FEWEST_CLONES)
        n = population(min(n, max(self.findings.enough_clones, settings.fewest_inherited)))
        stage = Stage(n, small_population(n), lag, timing.dt, 0, settings.first_pairs)
        stage = stage.in_steps_of(self.findings.fits.model, 1)
        # Short of time, a rough answer that is flagged as such is better than none.
        while (
            stage.n_clones > FEWEST_CLONES
            and settings.pairs_by_clones * self.pair_seconds(stage) > left
        ):
            stage.n_clones //= 2
            stage.n_small = small_population(stage.n_clones)
        while stage.lag > 2 and settings.pairs_by_lag * self.pair_seconds(stage) > left:
            stage.lag = 2 * math.ceil(stage.lag / 4)
        return stage

    def next_stage(self, stage: Stage, verdict: Verdict, left: float) -> Stage | None:
        """Give a larger stage if one is called for, cut down to the time that is ``left``."""
        findings, settings, lag = self.findings, self.findings.settings, stage.lag * verdict.lag
        if verdict.steps > 1:
            return self._refined(stage, verdict.steps, left)
        if (verdict.clones == 1 and verdict.lag == 1) or lag > LONGEST_LAG:
            return None
        dt, clones = stage.dt, verdict.clones
        finer = findings.fits.model.description.whole_steps(dt / settings.finer)
        if verdict.uneven and lag < settings.fine_lag and finer < dt:
            dt, lag, clones = finer, lag * math.ceil(dt / finer - 1e-9), settings.least_growth
        aim = settings.aim_for_precision if verdict.imprecise else settings.aim
        growth = min(settings.most_growth, max(settings.least_growth, aim * clones))
        growth = growth if clones > 1 else 1.0
        if verdict.lag > 1 and (evidence := stage.evidence):
            spare = min(verdict.lag, spare_clones(evidence, findings.room, verdict.lag, settings))
            growth = max(1 / spare, min(1.0, findings.stages[0].n_clones / stage.n_clones))
        first_run = stage.first_run + 2 * stage.planned
        while True:
            n_clones = population(min(settings.most_clones, stage.n_clones * growth))
            small = small_population(n_clones)
            if verdict.imprecise:  # the last small runs were large enough
                small = max(stage.n_small, small // settings.smaller_small_runs)
            larger = Stage(n_clones, small, lag, dt, first_run, settings.first_pairs)
            larger = larger.in_steps_of(findings.fits.model, stage.refinement)
            share = left / (settings.fewest_pairs * self.pair_seconds(larger))
            if share * settings.affordable >= 1 and (verdict.lag > 1 or n_clones > stage.n_clones):
                return larger
            if growth < settings.least_growth:
                return larger if verdict.lag > 1 and share >= settings.affordable_lag else None
            growth *= settings.aim

    def _refined(self, stage: Stage, factor: int, left: float) -> Stage | None:
        """Give a stage with more steps, which has fewer clones if it can spare them."""
        settings, evidence, refined = self.findings.settings, stage.evidence, stage.refined(factor)
        spare = (
            min(2 * factor, spare_clones(evidence, self.findings.room, 1, settings))
            if evidence
            else 1
        )
        refined.n_clones = min(
            stage.n_clones, population(max(stage.n_clones / spare, 2 * POPULATION_RATIO))
        )
        refined.n_small, refined.planned = small_population(refined.n_clones), settings.first_pairs
        needed = settings.fewest_pairs * self.pair_seconds(refined)
        return refined if needed <= settings.affordable * left else None

    def or_set_aside(self, wanted: Stage) -> Stage:
        """Take up a stage that was set aside, if that is as good and costs less to finish."""
        fewest, aside = self.findings.settings.fewest_pairs, self.findings.set_aside

        def to_finish(stage: Stage) -> float:
            return max(0, fewest - len(stage.pairs)) * self.pair_seconds(stage)

        large = [
            s
            for s in aside
            if s.n_clones >= wanted.n_clones
            and s.lag_time >= wanted.lag_time
            and s.refinement >= wanted.refinement
        ]
        best = min([wanted, *large], key=to_finish)
        aside[:] = [stage for stage in aside if stage is not best]
        return best

    def more_pairs(self, stage: Stage, verdict: Verdict) -> int:
        """Give the even number of pairs to add to a stage that keeps its sizes."""
        growth = min(
            self.findings.settings.most_batch,
            max(verdict.runs, verdict.clones, verdict.lag, verdict.steps),
        )
        return max(4, 2 * math.ceil((growth - 1) * stage.planned / 2))

    def seconds_to_converge(self) -> float | None:
        """Guess the further time that convergence would take, if there is a stage to judge by."""
        findings, settings = self.findings, self.findings.settings
        stage, verdict = findings.best or next(iter(findings.stages), None), findings.verdict
        if stage is None or findings.timing is None:
            return None
        needed = lag_for(findings.timing.relaxation_time, stage.dt, settings)
        longer = max(verdict.lag, needed / stage.lag)
        if evidence := stage.evidence:  # a fault of the lag hides what the others would ask
            larger = max(verdict.clones, longer * evidence.merging / settings.most_merging)
            longer *= larger if math.isfinite(larger) else 1
        pairs = longer * max(verdict.runs * len(stage.pairs), settings.fewest_pairs)
        if evidence and findings.room and evidence.n_pairs > 1:
            excess = excess_of(evidence.rate.mean.error, findings.room)
            pairs = max(pairs, excess * evidence.n_pairs)
        return pairs * verdict.steps * self.pair_seconds(stage)
