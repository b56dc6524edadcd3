"""All that a search has found at one bias, and the verdict that follows from it."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from ssepld.estimation.averages import APART, unsettled
from ssepld.estimation.evidence import Evidence, Measured, PhaseEstimate
from ssepld.estimation.fits import Fits
from ssepld.estimation.goal import Goal
from ssepld.estimation.phases import OtherPhase, Standing, describe, pilots_estimate
from ssepld.estimation.relaxation import Timing
from ssepld.estimation.settings import SearchSettings
from ssepld.estimation.stage import Stage
from ssepld.estimation.verdict import TOO_SHORT, Verdict, judge
from ssepld.guides.fitted import Fitted
from ssepld.models.base import Runaway
from ssepld.models.capped import pressure_on
from ssepld.models.counters import tallied_by

_AT_TRANSITION = "This s is at a transition: move it either way"
_COEXISTING = (
    "Two phases probably grow equally fast, and differ in it. Its error covers both. Observe "
    "something that they share, or use a smaller model"
)


@dataclass
class Findings:
    fits: Fits
    goal: Goal
    #: The two guides of the phase that is being measured, one from each fit.
    leader: Fitted | None = None
    second: Fitted | None = None
    timing: Timing | None = None
    stages: list[Stage] = field(default_factory=list)
    #: Stages that a tighter tolerance had called for. They are taken up again if they are needed.
    set_aside: list[Stage] = field(default_factory=list)
    others: list[OtherPhase] = field(default_factory=list)
    #: Why the process has no finite answer, if it has run away.
    runaway: Runaway | None = None
    #: Advice, if the search has seen that it cannot become precise enough.
    given_up: str = ""
    #: Whether the two guides have had their second, longer fit.
    refitted: bool = False
    #: A population that was enough on either side, if the search starts from there.
    enough_clones: float = math.inf

    @property
    def settings(self) -> SearchSettings:
        return self.fits.settings

    def loosen(self) -> None:
        """Go back to the stage that a looser tolerance needs, and ask for no more runs in it."""
        stages = self.stages + self.set_aside
        for stage in stages:
            begun = 1 + max(stage.records, default=0) // 2
            stage.planned = min(stage.planned, max(self.settings.first_pairs, begun))
        for stage in reversed(stages):
            self.stages = [stage]
            if self.is_measured:
                stage.planned = min(stage.planned, len(stage.pairs))
                break
        self.set_aside = [stage for stage in stages if stage is not self.stages[0]]

    def lead_with(self, leader: Fitted, second: Fitted | None) -> None:
        """Start measuring another phase. What is known of the others is kept."""
        known = {id(phase.fitted): phase for phase in self.others}
        if self.leader and (seen := self._measured()):
            known[id(self.leader)] = OtherPhase(
                self.leader, seen, self.settings, trials=1, settled=True
            )
        others = [f for f in self.fits.found if f is not leader and f is not second]
        self.others = [
            known.get(id(f)) or OtherPhase(f, pilots_estimate(f), self.settings) for f in others
        ]
        self.leader, self.second, self.timing = leader, second, None
        self.stages, self.set_aside, self.refitted = [], [], False

    @property
    def best(self) -> Stage | None:
        """The last stage with enough runs for an error bar, or else the one with most."""
        started = [stage for stage in reversed(self.stages) if stage.pairs]
        return max(
            started,
            key=lambda stage: min(len(stage.pairs), self.settings.telling_pairs),
            default=None,
        )

    @property
    def pressure(self) -> float:
        """How hard the leading phase presses against a cap."""
        if self.leader is None:
            return 0.0
        rows, fits = self.leader.states, self.fits
        return pressure_on(fits.model, rows, np.full(len(rows), 1 / len(rows)))

    @property
    def evidence(self) -> Evidence | None:
        return self.best.evidence if self.best else None

    def _measured(self) -> PhaseEstimate | None:
        """Give the answer of the stages, with the errors that hold if every check passes.

        A good guide makes the weights so even that their scatter can be all but 0. What remains is
        events too rare to have occurred. Each would change ln Z by about 1, and a visit to another
        phase lasts until that has been outgrown.
        """
        evidence = self.evidence
        if evidence is None or evidence.n_pairs < 2:
            return None
        psi, rate, unseen = evidence.psi, evidence.rate, self.unseen_rate
        return PhaseEstimate(
            self.leader.origin if self.leader else "the initial state",
            Measured(psi.value, math.hypot(psi.error, unseen * bool(self.fits.s))),
            Measured(rate.value, math.hypot(rate.error, unseen * self.longest_visit)),
        )

    @property
    def unseen_rate(self) -> float:
        """The rate of an event that is just too rare to have occurred."""
        if self.fits.frozen or self.evidence is None:
            return 0.0
        return self.settings.unseen_events / self.evidence.exposure

    @property
    def longest_visit(self) -> float:
        """The most that a visit to another phase adds to A, on average."""
        assert self.evidence is not None
        psi, rate = (Measured(x.value, x.error) for x in (self.evidence.psi, self.evidence.rate))
        visits = (
            abs(phase.seen.rate.value - rate.value) / (psi.value - phase.seen.psi.value)
            for phase in self.others
            if phase.standing(PhaseEstimate("", psi, rate), self.fits.s, self.room) == "behind"
        )
        return max(visits, default=0.0)

    @property
    def counters(self) -> tuple[str, ...]:
        return tallied_by(self.fits.model)

    @property
    def room(self) -> float:
        """The tolerance of the mean rate. Counters that cancel in it count with their sizes."""
        if len(self.goal.weights) > 1 and self.best and (averages := self.best.averages):
            rates = dict(zip(self.counters, averages.counters.value, strict=True))
            return self.goal.room(
                sum(abs(w * rates[name]) for name, w in self.goal.weights.items())
            )
        if (evidence := self.evidence) and evidence.n_pairs > 1:
            return self.goal.room(evidence.rate.value)
        best = self.leader or next(iter(self.fits.found), None)
        return self.goal.room(best.rate if best else 0.0)

    @property
    def current(self) -> PhaseEstimate | None:
        """The best value so far, from the stages or else from the pilots of the fit."""
        if measured := self._measured():
            return measured
        best = self.leader or next(iter(self.fits.found), None)
        return pilots_estimate(best) if best else None

    def standing(self, phase: OtherPhase) -> Standing:
        answer = self.current
        assert answer is not None
        return phase.standing(answer, self.fits.s, self.room)

    def is_other_phase(self, phase: OtherPhase) -> bool:
        answer = self.current
        assert answer is not None
        return (phase.seen.rate - answer.rate).exceeds(self.room, 3)

    @property
    def is_measured(self) -> bool:
        """Whether the leading phase is known as well as was asked."""
        return not self._judge_runs().fault

    def _judge_runs(self) -> Verdict:
        stage, evidence, answer = self.best, self.evidence, self._measured()
        if stage is None or evidence is None or self.timing is None:
            if self.fits.found:
                return Verdict("only the pilots of the guide had time to run, so it is rough")
            return Verdict("no run had time to finish")
        if stage.lag_time < 0.9 * self.settings.lag_in_taus * self.timing.relaxation_time:
            return Verdict(TOO_SHORT, lag=2)
        error = answer.rate.error if answer else math.nan
        verdict = judge(evidence, self.room, self.fits.frozen, error, self.settings)
        if verdict.fault and not verdict.imprecise:
            return verdict
        if (averages := self._judge_averages(stage, self.timing)).fault:
            return averages
        return verdict

    def _judge_averages(self, stage: Stage, timing: Timing) -> Verdict:
        """Ask for a longer lag while an observable or a counter remembers its start."""
        if not (self.goal.observables or self.counters) or not (averages := stage.averages):
            return Verdict()
        settings = self.settings
        for name, reading in {"a counter": averages.counters, **averages.observed}.items():
            size = np.fmax.reduce(abs(reading.value), None, initial=0.0)
            unmixed = averages.unmixed.get(name, 0.0) > self.goal.rtol * size
            if sign := APART if unmixed else unsettled(reading, self.goal.rtol, settings):
                lag_time = max(settings.lag_in_taus * timing.relaxation_time, 2 * timing.dt)
                apart = unmixed or reading.between_guides.exceeds(0.0, 2 * settings.guide_errors)
                stuck = apart and stage.lag_time >= settings.longest_wait * lag_time
                return Verdict(
                    f"the mean of {name} {sign}",
                    lag=4 if apart else 2,
                    hopeless=_COEXISTING * stuck,
                    of_observable=True,
                )
        return Verdict()

    @property
    def phases(self) -> list[Fitted]:
        """The guides of the leading phase, and of those that differ from it."""
        others = (phase.fitted for phase in self.others if self.standing(phase) != "same")
        return [*filter(None, (self.leader, self.second)), *others]

    @property
    def is_sound(self) -> bool:
        """Whether its phases are known well enough for a neighbouring bias to start from them."""
        return bool(self.fits.fitted and self.best and not self.runaway)

    def _judge_others(self, answer: PhaseEstimate, measured: bool) -> Verdict:
        """Hold ψ against the bounds that other starts have set. More clones may raise it."""
        slow = self.fits.floor()
        floor = slow.psi.value if slow else -math.inf
        if answer.psi.value + self.settings.significant * answer.psi.error < floor - 1e-9 * abs(
            floor
        ):
            fault = f"a quieter phase grows faster: staying in one state gives psi {floor:.5g}"
            return Verdict(fault, clones=self.settings.blind_growth)
        for phase in self.others:
            standing, other = self.standing(phase), describe(phase.seen, answer)
            if standing == "ahead":
                if not self.is_other_phase(phase):
                    other = f"a run with another guide (psi {phase.seen.psi.value:.7g})"
                return Verdict(f"{other} grows faster", clones=self.settings.blind_growth)
            if standing == "tied" and measured:
                advice = "" if phase.can_try else _AT_TRANSITION
                return Verdict(f"there is a near tie with {other}", hopeless=advice)
        if measured and slow and self.is_tied(slow, answer):
            other = describe(slow, answer)
            return Verdict(f"there is a near tie with {other}", hopeless=_AT_TRANSITION)
        return Verdict()

    def is_tied(self, floor: PhaseEstimate, answer: PhaseEstimate) -> bool:
        """Whether a slow state is surely close behind. A good fit from it can leave it for good."""
        lead, apart = answer.psi - floor.psi, answer.rate - floor.rate
        margin = self.settings.near_tie * abs(self.fits.s * apart.value)
        differs = apart.exceeds(self.room, self.settings.significant)
        return differs and lead.value + self.settings.significant * lead.error < margin

    def _judge_phase(self, answer: PhaseEstimate, measured: bool) -> Verdict:
        """Look for signs that the runs, however precise, are of the wrong phase."""
        fits, timing = self.fits, self.timing
        if self.leader and fits.is_absorbed(self.leader):
            return Verdict(
                "the process ends in an absorbing state, and the values are those of that state",
                hopeless="To study the active phase, give the moves into that state the rate 0",
            )
        if self._measured() and (verdict := self._judge_others(answer, measured)).fault:
            return verdict
        if timing is None or timing.complete:
            return Verdict()
        if timing.fault:
            return Verdict(timing.fault[0], hopeless=timing.fault[1] * bool(self._measured()))
        fault = "the relaxation time is longer than could be measured"
        if timing.lingering:
            other = describe(timing.lingering[0], answer)
            fault = f"there is a near tie with {other}, which its runs have not left"
        return Verdict(fault, hopeless="Raise max_time tenfold" * measured)

    @property
    def verdict(self) -> Verdict:
        """The first fault, those of the phase before those of the runs."""
        if self.runaway:
            return Verdict(self.runaway.cause, hopeless=self.runaway.remedy)
        runs, answer = self._judge_runs(), self.current
        phase = self._judge_phase(answer, not runs.fault) if answer else Verdict()
        if phase.fault:
            return phase
        return dataclasses.replace(runs, hopeless=self.given_up) if runs.imprecise else runs
