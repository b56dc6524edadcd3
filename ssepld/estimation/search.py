"""The search behind ``estimate``: find the phase, then grow the runs until all is well.

Two independent fits propose phases. The one that grows fastest leads, and is measured with both
fits' guides. That work goes in stages. A stage has one population and one lag, and adds pairs of
runs. Its evidence then ends the search, asks for more runs, or starts a larger stage. Every other
phase must prove to be the same one or to lie clearly behind, and takes the lead if it is ahead.

The clock only ever cuts work short, so a search that has time to spare depends on its seed alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

from ssepld.cloning.problem import Problem, Record
from ssepld.cloning.workers import Workers
from ssepld.compiled.jit import working_time
from ssepld.estimation.findings import Findings
from ssepld.estimation.neighbours import inherit, is_smooth_between, on_each_side
from ssepld.estimation.phases import OtherPhase
from ssepld.estimation.relaxation import Timing, Trials, measure_timing
from ssepld.estimation.schemes import Runner, Scheme
from ssepld.estimation.sizing import Sizing
from ssepld.estimation.stage import Stage, lag_for
from ssepld.estimation.unaided import look_further
from ssepld.estimation.verdict import Verdict, excess_of
from ssepld.guides.fitted import Fitted
from ssepld.models.base import Guide, Runaway
from ssepld.models.discretised import Discretised, recorded_step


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
        known: Iterable[Findings] = (),
    ) -> None:
        """``known`` are the findings at other biases."""
        self._neighbours = on_each_side(findings.fits.s, known)
        self.findings, self._own_guide, self.max_time = findings, own_guide, max_time
        self._runner, self._report = runner, report
        self._began, self.seconds = working_time(), 0.0
        #: Measured seconds per second of `Problem.seconds`.
        self._slowness = 1.0 / runner.cores
        self._shown, self._settings = 0.0, findings.settings
        self._sizing = Sizing(findings, self._pair_seconds)

    @property
    def _elapsed(self) -> float:
        return working_time() - self._began

    def run(self) -> None:
        fits, timing, self.findings.given_up = self.findings.fits, self.findings.timing, ""
        if timing and not timing.complete:  # an earlier search had less time
            self.findings.timing, self.findings.stages = None, []
        try:
            self._tick()
            if not fits.fitted:
                with Workers(self._runner.threads, self._tick) as workers:
                    self._fit(workers)
            leader = self.findings.leader or next(iter(fits.found), None)
            for _ in range(self._settings.most_leaders):
                self._lead_with(leader)
                if (leader := self._search()) is None:
                    break
        except OutOfTime:
            pass
        except Runaway as runaway:
            self.findings.runaway = runaway
        finally:
            self.seconds = self._elapsed

    def _fit(self, workers: Workers) -> None:
        fits, neighbours = self.findings.fits, self._neighbours
        if len(neighbours) == 2 and is_smooth_between(*neighbours):
            inherit(self.findings, *neighbours, refit=lambda guide: fits.adapted(guide, workers))
        if not fits.fitted:
            nearby = [guide for each in neighbours for guide in each.phases]
            deadline = self._settings.fit_share * self.max_time
            fits.run(workers, lambda share: self._elapsed > share * deadline, nearby)

    def _tick(self, fraction: float = 0.0) -> None:
        self._shown = max(self._shown, fraction, self._elapsed / self.max_time)
        self._report(self._shown)
        if self._elapsed > self.max_time:
            raise OutOfTime

    def _run_all(self, problems: Sequence[Problem]) -> list[Record]:
        records: dict[int, Record] = {}
        self._runner.run(problems, lambda fraction: self._tick(), records.__setitem__)
        return [records[index] for index in range(len(problems))]

    def _scheme(self, fitted: Fitted) -> Scheme:
        fits = self.findings.fits
        saving = fits.family.selection_saving
        return Scheme.cheapest(fits.model, fits.s, fits.seed, fitted, saving, self._settings)

    def _lead_with(self, leader: Fitted | None) -> None:
        """Find a phase's second guide and its relaxation time."""
        findings, fits = self.findings, self.findings.fits
        if leader and leader is not findings.leader:
            with Workers(self._runner.threads, self._tick) as workers:
                findings.lead_with(leader, fits.second_guide(leader, findings.goal, workers))
        if findings.verdict.hopeless:
            return
        findings.timing = findings.timing or self._measure_timing()

    def _schemes_for(self, lag_time: float) -> list[Scheme]:
        """Make the two schemes. A longer lag means a longer τ, which allows less softening."""
        findings, timing = self.findings, self.findings.timing
        assert timing is not None
        guides = [each for each in (findings.leader, findings.second) if each]
        tau = max(timing.relaxation_time, lag_time / self._settings.lag_in_taus)
        added = min(
            self._settings.softening_per_tau / max(tau, 1e-280),
            self._settings.softening_per_interval / timing.dt,
        )
        family = findings.fits.family
        shares = family.first_softening, family.second_softening
        guides = [each.softened(most, added) for each, most in zip(guides, shares, strict=False)]
        schemes = [self._scheme(each) for each in guides] or [self._unsteered(None)] * 2
        if self._own_guide:
            own = self._unsteered(self._own_guide)
            schemes[1] = own.starting_from(findings.leader.states) if findings.leader else own
        return schemes

    def _unsteered(self, guide: Guide | None) -> Scheme:
        fits = self.findings.fits
        return Scheme.unsteered(fits.model, fits.s, fits.seed, guide)

    def _measure_timing(self) -> Timing:
        findings, extremes = self.findings, self.findings.fits.extremes()
        guides = [each for each in (findings.leader, findings.second) if each]
        schemes = [self._scheme(each) for each in guides] or [self._unsteered(None)]

        def affordable(seconds: float) -> bool:
            return (
                self._elapsed + self._slowness * seconds
                < self._settings.timing_share * self.max_time
            )

        taus = [each.steering.relaxation_time for each in guides]
        with Workers(self._runner.threads, self._tick) as workers:
            trials = Trials(
                schemes[0], findings.goal, workers, self._run_all, affordable, self._settings
            )
            if findings.fits.family.measure_relaxation:
                timing = measure_timing(trials, extremes, taus)
            else:
                memory = trials.along_lines() if findings.goal.observables else 0.0
                timing = Timing(max(sum(taus) / 2, memory), schemes[0].dt, (), trials.complete)
        timing = look_further(timing, findings.fits, findings.goal, self._tick, affordable)
        dt = timing.dt * min(1.0, schemes[-1].dt / schemes[0].dt)
        if self._own_guide:
            dt = min(dt, self._unsteered(None).dt, self._own_guide.dt or dt)
        span = self._settings.lag_in_taus * timing.relaxation_time
        if span > 2 * dt:  # so that no work goes into rounding the lag up
            dt = span / lag_for(timing.relaxation_time, dt, self._settings)
        return timing._replace(dt=findings.fits.model.description.whole_steps(min(dt, timing.dt)))

    def _search(self) -> Fitted | None:
        """Go on until there is no fault, or no hope. Gives another phase if that grows faster."""
        findings = self.findings
        if findings.verdict.hopeless:
            return None
        if not findings.stages:
            findings.stages.append(self._first_stage())
        while True:
            stage = findings.stages[-1]
            try:
                self._add_pairs(stage)
                if winner := self._try_others():
                    return winner.fitted
            except Runaway:
                if not 0 < stage.refinement < self._settings.refinement_if_unstable:
                    raise
                findings.stages.append(stage.refined(2))
                continue
            verdict = findings.verdict
            if not verdict.fault or verdict.hopeless or findings.goal.is_rough:
                return None
            if verdict.imprecise and (advice := self._is_too_near_zero(stage)):
                findings.given_up = advice
                return None
            if self._is_worth_refitting(stage, verdict):
                self._refit(stage)
            elif larger := self._sizing.next_stage(stage, verdict, self.max_time - self._elapsed):
                findings.stages.append(self._sizing.or_set_aside(larger))
            else:
                stage.planned += self._sizing.more_pairs(stage, verdict)

    def _is_worth_refitting(self, stage: Stage, verdict: Verdict) -> bool:
        findings, settings = self.findings, self._settings
        if findings.refitted or not findings.leader or verdict.imprecise or verdict.clones == 1:
            return False
        seconds = settings.fewest_pairs * stage.pair_seconds(self._schemes_for(stage.lag_time))
        has_time = self._elapsed < settings.fit_share * self.max_time
        return has_time and verdict.clones * seconds > settings.refit_seconds

    def _refit(self, stage: Stage) -> None:
        """Improve both guides, and try the same sizes again."""
        findings = self.findings
        with Workers(self._runner.threads, self._tick) as workers:
            if findings.leader:
                findings.leader = findings.fits.improved(findings.leader, workers)
            if findings.second:
                findings.second = findings.fits.improved(findings.second, workers)
        findings.refitted = True
        findings.stages.append(stage.refined(1))

    def _is_too_near_zero(self, stage: Stage) -> str:
        """Give advice if a mean may be 0, and even its largest value would take too long."""
        # Only the noise counts here. The other errors may fall much faster.
        evidence, goal = stage.evidence, self.findings.goal
        if goal.atol or not evidence or not (answer := self.findings.current):
            return ""
        if (rate := evidence.rate.mean).exceeds(0.0, self._settings.significant):
            return ""
        excess = excess_of(rate.error, self.findings.room + goal.room(2 * rate.error))
        needed = excess * len(stage.pairs) * self._pair_seconds(stage)
        if needed < self._settings.economy_of_scale * (self.max_time - self._elapsed):
            return ""
        return (
            "A mean rate so close to 0 meets no relative tolerance. Give an absolute one, such as "
            f"atol={float(f'{3 * answer.rate.error:.1g}'):g}"
        )

    def _try_others(self) -> OtherPhase | None:
        """Run the phases that are in doubt: once at first, and more if nothing else is wrong."""
        findings = self.findings
        for phase in findings.others:
            while True:
                standing = findings.standing(phase)
                if standing == "ahead" and (phase.settled or not phase.can_try):
                    if findings.is_other_phase(phase):
                        return phase
                    break
                worthwhile = standing == "ahead" or not phase.trials or findings.is_measured
                if standing in ("same", "behind") or not (worthwhile and phase.can_try):
                    break
                refinement = findings.stages[-1].refinement
                phase.run_trial(self._scheme(phase.fitted), self._run_all, refinement)
        return None

    def _pair_seconds(self, stage: Stage) -> float:
        return self._slowness * stage.pair_seconds(self._schemes_for(stage.lag_time))

    def _first_stage(self) -> Stage:
        timing = self.findings.timing
        assert timing is not None
        lag_time = timing.dt * lag_for(timing.relaxation_time, timing.dt, self._settings)
        clone_seconds = self._schemes_for(lag_time)[0].clone_seconds(timing.dt)
        return self._sizing.first_stage(clone_seconds, self.max_time - self._elapsed)

    def _add_pairs(self, stage: Stage) -> None:
        missing, began = stage.missing, self._elapsed
        if not missing:
            return
        schemes = self._schemes_for(stage.lag_time)
        problems = stage.pose(schemes, missing, self.findings.goal.observables)
        fewest = self._settings.fewest_pairs
        is_first = stage.planned < fewest
        ahead = (fewest if is_first else len(missing) / 2) * self._pair_seconds(stage)

        def report(fraction: float) -> None:
            # A first batch may lead to a stage several times larger.
            left = ahead * (self._settings.most_batch if is_first else 1.05 - fraction)
            self._tick(self._elapsed / (self._elapsed + left))

        self._runner.run(problems, report, lambda i, run: stage.records.update({missing[i]: run}))
        self._slowness = (self._elapsed - began) / sum(problem.seconds for problem in problems)

    def recorded_step(self) -> dict[str, float]:
        """Give the step of the runs that count, if the model has one."""
        if not (stage := self.findings.best):
            return {"step": math.nan} if isinstance(self.findings.fits.model, Discretised) else {}
        if not stage.refinement:
            return {}
        problem = stage.pose(self._schemes_for(stage.lag_time), [0])[0]
        return recorded_step(problem.model, problem.schedule, stage.dt)

    def seconds_needed(self) -> float:
        """Guess the whole time that convergence would take."""
        if (further := self._sizing.seconds_to_converge()) is None:
            return 10 * self.max_time
        return self.seconds + 1.5 * further
