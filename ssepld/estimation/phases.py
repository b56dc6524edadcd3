"""Other phases that the fit has seen. The answer stands only if each of them is ruled out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from ssepld.estimation.evidence import RUN_LAGS, Measured, PhaseEstimate
from ssepld.estimation.schemes import RunAll, Scheme
from ssepld.estimation.settings import SearchSettings
from ssepld.estimation.stage import Stage, lag_for, small_population
from ssepld.guides.fitted import Fitted

#: Keeps the random streams of their trials apart from those of the stages.
_FIRST_RUN = -(1 << 50)

Standing = Literal["same", "behind", "ahead", "tied"]


def pilots_estimate(fitted: Fitted) -> PhaseEstimate:
    psi, rate = Measured(fitted.psi, fitted.psi_error), Measured(fitted.rate, fitted.rate_error)
    return PhaseEstimate(fitted.origin, psi, rate)


@dataclass
class OtherPhase:
    """One guide of a fit, and the best that is known of its phase."""

    fitted: Fitted
    seen: PhaseEstimate
    settings: SearchSettings
    #: How often it has been run since the fit.
    trials: int = 0
    settled: bool = False

    @property
    def can_try(self) -> bool:
        return self.trials < self.settings.most_phase_trials

    def standing(self, answer: PhaseEstimate, s: float, room: float) -> Standing:
        """``room`` is the tolerance of the mean rate."""
        settings = self.settings
        lead, apart = self.seen.psi - answer.psi, self.seen.rate - answer.rate
        margin = settings.near_tie * abs(s * apart.value)
        if not self.trials:
            margin += settings.pilots_margin * abs(answer.psi.value)
        elif lead.value > 0 and lead.exceeds(1e-9 * abs(answer.psi.value), settings.significant):
            return "ahead"
        if not apart.exceeds(room / 2, settings.significant):
            return (
                "same" if self.trials or lead.value < settings.significant * lead.error else "tied"
            )
        return "behind" if -lead.value > margin + settings.significant * lead.error else "tied"

    def run_trial(self, scheme: Scheme, run_all: RunAll, refinement: int = 0) -> None:
        """Measure the phase with its own guide, for longer than the last time."""
        settings, clones = self.settings, self.settings.phase_clones
        lag = lag_for(self.fitted.steering.relaxation_time, scheme.dt, settings)
        each = settings.first_pairs * RUN_LAGS * clones * scheme.clone_seconds(scheme.dt)
        lag = min(lag, 2 * math.ceil(settings.phase_seconds / each / 2)) * 4**self.trials
        stage = Stage(
            clones, small_population(clones), lag, scheme.dt, _FIRST_RUN, settings.first_pairs
        )
        stage = stage.in_steps_of(scheme.template.model, refinement)
        records = run_all(stage.pose([scheme], stage.missing))
        stage.records = dict(zip(stage.missing, records, strict=True))
        evidence = stage.evidence
        assert evidence is not None
        psi, rate = (Measured(each.value, each.error) for each in (evidence.psi, evidence.rate))
        self.seen = PhaseEstimate(self.fitted.origin, psi, rate)
        self.settled = not evidence.psi.drift.exceeds(1 / evidence.exposure, settings.significant)
        self.trials += 1


def describe(seen: PhaseEstimate, answer: PhaseEstimate) -> str:
    """Name a phase by how it differs from the answer."""
    kind = "quieter" if abs(seen.rate.value) < abs(answer.rate.value) else "more active"
    return (
        f"a {kind} phase, reached from {seen.origin} (psi {seen.psi.value:.5g}, "
        f"mean rate {seen.rate.value:.3g})"
    )
