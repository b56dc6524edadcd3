"""What a fit hands over: a frozen guide, and the rough answer that its pilots gave."""

from __future__ import annotations

import dataclasses
import math

from ssepld.guides.settings import FitSettings
from ssepld.models.base import Guide, Rows, round_interval
from ssepld.models.steerable import FittedSteering

#: States in a sample at most: enough for a few percent of them to be several.
_SAMPLED = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    #: Names the start from which it was reached.
    origin: str
    steering: FittedSteering
    #: States that its pilots visited last.
    states: Rows
    #: An interval that suits long steered runs.
    dt: float
    #: The most jumps per unit time that the fit saw in any phase.
    busiest: float
    #: Over the pilots: the variance of E, the rate at which ln h gains variance, and the root mean
    #: square of what one jump adds to ln h.
    unevenness: float
    noise: float
    gain: float
    psi: float
    psi_error: float
    rate: float
    rate_error: float
    settings: FitSettings = dataclasses.field(default=FitSettings(), kw_only=True)

    @property
    def guide(self) -> Guide:
        """The guide, with an interval that suits it when it only selects."""
        dt = round_interval(self.settings.guided_variance / max(self.noise, 1e-200))
        return self.steering.guide(dt, self.states)

    @property
    def sample(self) -> Rows:
        """A few of its states, evenly spread, on which to measure its phase."""
        return self.states[:: 1 + len(self.states) // _SAMPLED]

    def softened(self, most: float, variance_rate: float) -> Fitted:
        """Weaken ln h by a share of at ``most``, as far as the weights may gain this variance."""
        share = min(most, math.sqrt(variance_rate / max(self.noise, 1e-200)))
        share = min(share, self.settings.softest_jump / max(self.gain, 1e-200))
        steering = dataclasses.replace(self.steering, theta=(1 - share) * self.steering.theta)
        return dataclasses.replace(self, steering=steering)

    def resembles(self, other: Fitted) -> bool:
        """Say whether two starts have found one phase, as far as their rough answers tell."""
        same, rate = self.settings, max(abs(self.rate), abs(other.rate))
        psi_noise = same.same_errors * math.hypot(self.psi_error, other.psi_error)
        rate_noise = same.same_errors * math.hypot(self.rate_error, other.rate_error)
        rate_room = min(rate_noise + same.same_rate * rate, same.other_rate * rate)
        return (
            abs(self.psi - other.psi) <= psi_noise + same.same_psi * abs(self.psi)
            and abs(self.rate - other.rate) <= rate_room
        )
