"""All that a search has found at one bias, and the answer and the verdict that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ssepld.estimation.evidence import Evidence, Measured, PhaseEstimate
from ssepld.estimation.fits import Fits
from ssepld.estimation.phases import OtherPhase, Standing, describe, pilots_estimate
from ssepld.estimation.relaxation import Timing
from ssepld.estimation.settings import SearchSettings
from ssepld.estimation.stage import Stage
from ssepld.estimation.verdict import TOO_SHORT, Verdict, judge
from ssepld.guides.fitted import Fitted
from ssepld.models.base import Runaway
from ssepld.models.capped import pressure_on

_AT_TRANSITION = "This s is at a transition: move it either way"


@dataclass
class Findings:
    fits: Fits
    rtol: float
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
        self.stages, self.set_aside = [], []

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
        psi, rate = evidence.psi, evidence.rate
        unseen = 0.0 if self.fits.frozen else self.settings.unseen_events / evidence.exposure
        plain = PhaseEstimate("", Measured(psi.value, psi.error), Measured(rate.value, rate.error))
        visits = [
            abs(phase.seen.rate.value - rate.value) / (psi.value - phase.seen.psi.value)
            for phase in self.others
            if phase.standing(plain, self.fits.s, self.rtol) == "behind"
        ]
        return PhaseEstimate(
            self.leader.origin if self.leader else "the initial state",
            Measured(psi.value, math.hypot(psi.error, unseen * bool(self.fits.s))),
            Measured(rate.value, math.hypot(rate.error, unseen * max(visits, default=0.0))),
        )

    def _current(self) -> PhaseEstimate | None:
        """Give the best value so far, from the stages or else from the pilots of the fit."""
        if measured := self._measured():
            return measured
        best = self.leader or next(iter(self.fits.found), None)
        return pilots_estimate(best) if best else None

    def standing(self, phase: OtherPhase) -> Standing:
        answer = self._current()
        assert answer is not None
        return phase.standing(answer, self.fits.s, self.rtol)

    def is_other_phase(self, phase: OtherPhase) -> bool:
        answer = self._current()
        assert answer is not None
        return (phase.seen.rate - answer.rate).exceeds(self.rtol * abs(answer.rate.value), 3)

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
        return judge(evidence, self.rtol, self.fits.frozen, error, self.settings)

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
        if measured and slow and self._is_tied(slow, answer):
            other = describe(slow, answer)
            return Verdict(f"there is a near tie with {other}", hopeless=_AT_TRANSITION)
        return Verdict()

    def _is_tied(self, floor: PhaseEstimate, answer: PhaseEstimate) -> bool:
        """Whether a slow state is surely close behind. A good fit from it can leave it for good."""
        lead, apart = answer.psi - floor.psi, answer.rate - floor.rate
        margin = self.settings.near_tie * abs(self.fits.s * apart.value)
        differs = apart.exceeds(self.rtol * abs(answer.rate.value), self.settings.significant)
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
        runs, answer = self._judge_runs(), self._current()
        phase = self._judge_phase(answer, not runs.fault) if answer else Verdict()
        return phase if phase.fault else runs

    @property
    def answer(self) -> PhaseEstimate | None:
        """The values to report. After a failed check their errors cover all that was seen."""
        if self.runaway:
            return PhaseEstimate(
                "", Measured(self.runaway.psi, math.nan), Measured(math.nan, math.nan)
            )
        answer, verdict = self._current(), self.verdict
        if answer is None or not verdict.fault:
            return answer
        if self.others or self.leader:
            seen = [r.seen for r in self.others if self.standing(r) in ("ahead", "tied")]
            if self.leader and self.fits.is_absorbed(self.leader):
                seen = [phase.seen for phase in self.others]
        else:
            seen = [pilots_estimate(fitted) for fitted in self.fits.found]
        seen += self.timing.lingering if self.timing else ()
        floor = self.fits.floor()
        if floor and (floor.psi.value > answer.psi.value or self._is_tied(floor, answer)):
            seen.append(floor)
        rough = 0.0 if verdict.imprecise else self.settings.rough

        def covering(own: Measured, others: list[Measured]) -> Measured:
            gaps = (abs(other.value - own.value) + other.error for other in others)
            return Measured(own.value, max(own.error, rough * abs(own.value), *gaps))

        psi = covering(answer.psi, [each.psi for each in seen])
        return PhaseEstimate(
            answer.origin, psi, covering(answer.rate, [each.rate for each in seen])
        )
