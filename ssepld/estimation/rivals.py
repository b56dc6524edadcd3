"""Other phases that the fit has seen. The answer stands only if each of them is ruled out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from ssepld.estimation.arms import Arm, RunAll
from ssepld.estimation.evidence import RUN_LAGS, Measured, Sighting
from ssepld.estimation.stage import SCOUTING_PAIRS, Stage, lag_for, partner_of
from ssepld.guides.fitted import Fitted

#: Standard errors beyond which a difference is not noise.
_SIGNIFICANT = 4.0
#: Two phases are nearly tied if changing s by this share would put the other ahead. So close to a
#: transition a finite system is a mixture of both, in proportions that no run can sample.
NEAR_TIE = 0.05
#: The pilots of a fit were few, and their guide unfinished. They are believed only if they lie
#: behind by this share of ψ as well.
_PILOTS_MARGIN = 0.1
#: A rival's runs: their population, and their number of trials, each four times longer.
_CLONES, _MOST_TRIALS = 32, 2
#: Rough seconds of the first trial. A slow rival that is still in doubt gets the second.
_TRIAL_SECONDS = 1.5
#: Keeps their random streams apart from those of the stages.
_FIRST_RUN = -(1 << 50)

Standing = Literal["same", "behind", "ahead", "tied"]


def sighting_of(fitted: Fitted) -> Sighting:
    psi, rate = Measured(fitted.psi, fitted.psi_error), Measured(fitted.rate, fitted.rate_error)
    return Sighting(fitted.origin, psi, rate)


@dataclass
class Rival:
    """One guide of a fit, and the best that is known of its phase."""

    fitted: Fitted
    seen: Sighting
    #: How often it has been run since the fit.
    trials: int = 0
    settled: bool = False

    @property
    def can_try(self) -> bool:
        return self.trials < _MOST_TRIALS

    def standing(self, answer: Sighting, s: float, rtol: float) -> Standing:
        lead, apart = self.seen.psi - answer.psi, self.seen.rate - answer.rate
        margin = NEAR_TIE * abs(s * apart.value)
        if not self.trials:
            margin += _PILOTS_MARGIN * abs(answer.psi.value)
        elif lead.value > 0 and lead.exceeds(1e-9 * abs(answer.psi.value), _SIGNIFICANT):
            return "ahead"
        if not apart.exceeds(rtol / 2 * abs(answer.rate.value), _SIGNIFICANT):
            return "same" if self.trials or lead.value < _SIGNIFICANT * lead.error else "tied"
        return "behind" if -lead.value > margin + _SIGNIFICANT * lead.error else "tied"

    def run_trial(self, arm: Arm, run_all: RunAll) -> None:
        """Measure the phase with its own guide, for longer than the last time."""
        lag = lag_for(self.fitted.steering.relaxation_time, arm.dt)
        each = SCOUTING_PAIRS * RUN_LAGS * _CLONES * arm.clone_seconds(arm.dt)
        lag = min(lag, 2 * math.ceil(_TRIAL_SECONDS / each / 2)) * 4**self.trials
        stage = Stage(_CLONES, partner_of(_CLONES), lag, arm.dt, _FIRST_RUN)
        stage.records = dict(enumerate(run_all([stage.pose([arm], i) for i in stage.missing])))
        evidence = stage.evidence
        assert evidence is not None
        psi, rate = (Measured(each.value, each.error) for each in (evidence.psi, evidence.rate))
        self.seen = Sighting(self.fitted.origin, psi, rate)
        self.settled = not evidence.psi.drift.exceeds(1 / evidence.exposure, _SIGNIFICANT)
        self.trials += 1


def describe(seen: Sighting, answer: Sighting) -> str:
    """Name a phase by how it differs from the answer."""
    kind = "quieter" if abs(seen.rate.value) < abs(answer.rate.value) else "more active"
    return (
        f"a {kind} phase, reached from {seen.origin} (psi {seen.psi.value:.5g}, "
        f"mean rate {seen.rate.value:.3g})"
    )
