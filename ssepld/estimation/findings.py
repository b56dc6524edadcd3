"""All that a search has found at one bias, and the answer and the verdict that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ssepld.estimation.evidence import Evidence, Measured, Sighting
from ssepld.estimation.relaxation import Timing
from ssepld.estimation.rivals import NEAR_TIE, Rival, Standing, describe, sighting_of
from ssepld.estimation.scouting import Scouting
from ssepld.estimation.stage import LAG_IN_RELAXATION_TIMES, Stage
from ssepld.estimation.verdict import BLIND_GROWTH, TOO_SHORT, Verdict, judge
from ssepld.guides.fitted import Fitted
from ssepld.models.capped import pressure_on

#: An event may be this many times commoner than once in all the runs, and still not have occurred.
_UNSEEN_EVENTS = 2.0
#: Standard errors by which ψ may fall below a bound.
_BELOW_BOUND = 4.0
#: Pairs from which a new stage says more than an older, smaller one.
_ENOUGH_PAIRS = 4
#: Relative error of an answer from the pilots or from runs that are too short, at the least.
_ROUGH = 0.05
_AT_TRANSITION = "This s is at a transition: move it either way"


@dataclass
class Findings:
    scouting: Scouting
    rtol: float
    #: The guides of the phase that is being measured.
    leader: Fitted | None = None
    partner: Fitted | None = None
    timing: Timing | None = None
    stages: list[Stage] = field(default_factory=list)
    rivals: list[Rival] = field(default_factory=list)

    def lead_with(self, leader: Fitted, partner: Fitted | None) -> None:
        """Start measuring another phase. What is known of the others is kept."""
        known = {id(rival.fitted): rival for rival in self.rivals}
        if self.leader and (seen := self._measured()):
            known[id(self.leader)] = Rival(self.leader, seen, trials=1, settled=True)
        others = [f for f in self.scouting.found if f is not leader and f is not partner]
        self.rivals = [known.get(id(f)) or Rival(f, sighting_of(f)) for f in others]
        self.leader, self.partner, self.timing, self.stages = leader, partner, None, []

    @property
    def best(self) -> Stage | None:
        """The last stage with enough runs for an error bar, or else the one with most."""
        started = [stage for stage in reversed(self.stages) if stage.pairs]
        return max(started, key=lambda stage: min(len(stage.pairs), _ENOUGH_PAIRS), default=None)

    @property
    def pressure(self) -> float:
        """The share of the leading phase's moves that the top value of a site blocks."""
        if self.leader is None:
            return 0.0
        rows, scouting = self.leader.states, self.scouting
        return pressure_on(scouting.model, rows, np.full(len(rows), 1 / len(rows)), scouting.s)

    @property
    def evidence(self) -> Evidence | None:
        return self.best.evidence if self.best else None

    def _measured(self) -> Sighting | None:
        """Give the answer of the stages, with the errors that hold if every check passes.

        A good guide makes the weights so even that their scatter can be all but 0. What remains is
        events too rare to have occurred. Each would change ln Z by about 1, and a visit to another
        phase lasts until that has been outgrown.
        """
        evidence = self.evidence
        if evidence is None or evidence.n_pairs < 2:
            return None
        psi, rate = evidence.psi, evidence.rate
        unseen = 0.0 if self.scouting.frozen else _UNSEEN_EVENTS / evidence.exposure
        plain = Sighting("", Measured(psi.value, psi.error), Measured(rate.value, rate.error))
        visits = [
            abs(rival.seen.rate.value - rate.value) / (psi.value - rival.seen.psi.value)
            for rival in self.rivals
            if rival.standing(plain, self.scouting.s, self.rtol) == "behind"
        ]
        return Sighting(
            self.leader.origin if self.leader else "the initial state",
            Measured(psi.value, math.hypot(psi.error, unseen * bool(self.scouting.s))),
            Measured(rate.value, math.hypot(rate.error, unseen * max(visits, default=0.0))),
        )

    def _current(self) -> Sighting | None:
        """Give the best value so far, from the stages or else from the pilots of the fit."""
        if measured := self._measured():
            return measured
        best = self.leader or next(iter(self.scouting.found), None)
        return sighting_of(best) if best else None

    def standing(self, rival: Rival) -> Standing:
        answer = self._current()
        assert answer is not None
        return rival.standing(answer, self.scouting.s, self.rtol)

    def is_other_phase(self, rival: Rival) -> bool:
        answer = self._current()
        assert answer is not None
        return (rival.seen.rate - answer.rate).exceeds(self.rtol * abs(answer.rate.value), 3)

    @property
    def is_measured(self) -> bool:
        """Whether the leading phase is known as well as was asked."""
        return not self._judge_runs().fault

    def _judge_runs(self) -> Verdict:
        stage, evidence, answer = self.best, self.evidence, self._measured()
        if stage is None or evidence is None or self.timing is None:
            if self.scouting.found:
                return Verdict("only the pilots of the guide had time to run, so it is rough")
            return Verdict("no run had time to finish")
        if stage.lag_time < 0.9 * LAG_IN_RELAXATION_TIMES * self.timing.relaxation_time:
            return Verdict(TOO_SHORT, lag=2)
        error = answer.rate.error if answer else math.nan
        return judge(evidence, self.rtol, self.scouting.frozen, error)

    def _judge_rivals(self, answer: Sighting, measured: bool) -> Verdict:
        """Hold ψ against the bounds that other starts have set. More clones may raise it."""
        slow = self.scouting.floor()
        floor = slow.psi.value if slow else -math.inf
        if answer.psi.value + _BELOW_BOUND * answer.psi.error < floor - 1e-9 * abs(floor):
            fault = f"a quieter phase grows faster: staying in one state gives psi {floor:.5g}"
            return Verdict(fault, clones=BLIND_GROWTH)
        for rival in self.rivals:
            standing, other = self.standing(rival), describe(rival.seen, answer)
            if standing == "ahead":
                if not self.is_other_phase(rival):
                    other = f"a run with another guide (psi {rival.seen.psi.value:.7g})"
                return Verdict(f"{other} grows faster", clones=BLIND_GROWTH)
            if standing == "tied" and measured:
                advice = "" if rival.can_try else _AT_TRANSITION
                return Verdict(f"there is a near tie with {other}", hopeless=advice)
        if measured and slow and self._is_tied(slow, answer):
            other = describe(slow, answer)
            return Verdict(f"there is a near tie with {other}", hopeless=_AT_TRANSITION)
        return Verdict()

    def _is_tied(self, floor: Sighting, answer: Sighting) -> bool:
        """Whether a slow state is surely close behind. A good fit from it can leave it for good."""
        lead, apart = answer.psi - floor.psi, answer.rate - floor.rate
        margin = NEAR_TIE * abs(self.scouting.s * apart.value)
        differs = apart.exceeds(self.rtol * abs(answer.rate.value), _BELOW_BOUND)
        return differs and lead.value + _BELOW_BOUND * lead.error < margin

    def _judge_phase(self, answer: Sighting, measured: bool) -> Verdict:
        """Look for signs that the runs, however precise, are of the wrong phase."""
        scouting, timing = self.scouting, self.timing
        if self.leader and scouting.is_absorbed(self.leader):
            return Verdict(
                "the process ends in an absorbing state, and the values are those of that state",
                hopeless="To study the active phase, give the moves into that state the rate 0",
            )
        if self._measured() and (verdict := self._judge_rivals(answer, measured)).fault:
            return verdict
        if timing is None or timing.complete:
            return Verdict()
        fault = "the relaxation time is longer than could be measured"
        if timing.lingering:
            other = describe(timing.lingering[0], answer)
            fault = f"there is a near tie with {other}, which its runs have not left"
        return Verdict(fault, hopeless="Raise max_time tenfold" * measured)

    @property
    def verdict(self) -> Verdict:
        """The first fault, those of the phase before those of the runs."""
        runs, answer = self._judge_runs(), self._current()
        phase = self._judge_phase(answer, not runs.fault) if answer else Verdict()
        return phase if phase.fault else runs

    @property
    def answer(self) -> Sighting | None:
        """The values to report. After a failed check their errors cover all that was seen."""
        answer, verdict = self._current(), self.verdict
        if answer is None or not verdict.fault:
            return answer
        if self.rivals or self.leader:
            seen = [r.seen for r in self.rivals if self.standing(r) in ("ahead", "tied")]
            if self.leader and self.scouting.is_absorbed(self.leader):
                seen = [rival.seen for rival in self.rivals]
        else:
            seen = [sighting_of(fitted) for fitted in self.scouting.found]
        seen += self.timing.lingering if self.timing else ()
        floor = self.scouting.floor()
        if floor and (floor.psi.value > answer.psi.value or self._is_tied(floor, answer)):
            seen.append(floor)
        rough = 0.0 if verdict.imprecise else _ROUGH

        def covering(own: Measured, others: list[Measured]) -> Measured:
            gaps = (abs(other.value - own.value) + other.error for other in others)
            return Measured(own.value, max(own.error, rough * abs(own.value), *gaps))

        psi = covering(answer.psi, [each.psi for each in seen])
        return Sighting(answer.origin, psi, covering(answer.rate, [each.rate for each in seen]))
