"""What a fit hands over: a frozen guide, and the rough answer that its pilots gave."""

from __future__ import annotations

import dataclasses
import math

from ssepld.models.base import Guide, Rows, round_interval
from ssepld.models.features import Steering

#: Variance that guided selection alone may add to the log-weights in one interval.
_GUIDED_VARIANCE = 1.2
#: The most that softening may change the logarithm of a typical rate.
_SOFTEST_JUMP = 0.5
#: Rough answers are alike within three errors and these shares of ψ and of the mean rate. Rates
#: that differ by the last share are never alike, however large their errors.
_SAME_PSI, _SAME_RATE, _OTHER_RATE = 1e-4, 0.03, 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    origin: str
    steering: Steering
    #: States that its pilots visited last.
    states: Rows
    #: An interval that suits long steered runs.
    dt: float
    #: The greatest pace that the fit saw in any phase.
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

    @property
    def guide(self) -> Guide:
        """The guide for selection, with an interval that suits it without steering."""
        steering, dt = self.steering, round_interval(_GUIDED_VARIANCE / max(self.noise, 1e-200))
        log_h = steering.features.log_h(steering.theta)
        return Guide("auto", log_h, steering.relaxation_time, dt, self.states)

    def softened(self, most: float, variance_rate: float) -> Fitted:
        """Weaken ln h by a share of at ``most``, as far as the weights may gain this variance."""
        share = min(most, math.sqrt(variance_rate / max(self.noise, 1e-200)))
        share = min(share, _SOFTEST_JUMP / max(self.gain, 1e-200))
        steering = dataclasses.replace(self.steering, theta=(1 - share) * self.steering.theta)
        return dataclasses.replace(self, steering=steering)

    def resembles(self, other: Fitted) -> bool:
        """Say whether two starts have found one phase, as far as their rough answers tell."""
        psi_room = 3 * math.hypot(self.psi_error, other.psi_error) + _SAME_PSI * abs(self.psi)
        rate = max(abs(self.rate), abs(other.rate))
        rate_room = 3 * math.hypot(self.rate_error, other.rate_error) + _SAME_RATE * rate
        apart = abs(self.rate - other.rate)
        return abs(self.psi - other.psi) <= psi_room and apart <= min(rate_room, _OTHER_RATE * rate)
