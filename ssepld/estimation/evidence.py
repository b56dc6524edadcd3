"""What a batch of stationary runs says about the long-time answer, and about its own faults.

Runs come in pairs: one with n clones, one with n/8. The population bias falls as 1/n, so each pair
extrapolates to n → ∞, and the scatter between pairs gives the statistical error. Three
systematic errors are measured too:

population
    The size of the extrapolation. It is removed, and counted again as an error, because the 1/n
    law may not hold yet.
lag
    What is left of the end transient, judged by the effect of halving the lag.
drift
    The difference between the early and the late part of the runs. It shows too short a burn-in.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssepld.cloning.problem import Record
from ssepld.models.base import Floats

POPULATION_RATIO = 8
#: Lengths in lags. Nothing can be measured in the last lag, which has no later generation.
BURN_IN_LAGS = 2
RUN_LAGS = 15
_ROUNDING = 1e-12  # relative; the only error left when every clone has the same weight


@dataclass(frozen=True)
class Measured:
    """A mean over independent runs, with its standard error."""

    value: float
    error: float

    @classmethod
    def of(cls, samples: Floats) -> Measured:
        n = len(samples)
        if n < 2:
            return cls(float(samples.mean()) if n else math.nan, math.nan)
        # An error from few runs is itself uncertain. Widen it so that two errors still cover 95%:
        # this is the leading part of Student's t.
        widening = 1 + 1.25 / (n - 1) + 2 / (n - 1) ** 2 + 3 / (n - 1) ** 3
        return cls(float(samples.mean()), widening * float(samples.std(ddof=1)) / math.sqrt(n))

    def exceeds(self, size: float, errors: float) -> bool:
        """Say whether the magnitude is above ``size`` and at least so many errors away from 0."""
        return abs(self.value) > max(size, errors * self.error)


@dataclass(frozen=True)
class Evidence:
    """The estimates from some pairs of runs."""

    n_pairs: int
    psi: Measured
    psi_bias: Measured
    rate: Measured
    rate_bias: Measured
    lag_bias: Measured
    drift: Measured
    #: Variance of ln Ẑ over one lag. It is about the chance that two clones have merged that far
    #: back, so the 1/n law needs it to be small.
    merging: float

    @property
    def psi_error(self) -> float:
        return math.hypot(self.psi.error, self.psi_bias.value, _ROUNDING * self.psi.value)

    @property
    def rate_error(self) -> float:
        return math.hypot(self.rate.error, self.rate_bias.value, self.lag_bias.value)


def weigh(pairs: Sequence[tuple[Record, Record]], lag: int, dt: float) -> Evidence:
    """Analyse pairs of (large, small) runs, which recorded the lags ``lag // 2`` and ``lag``."""
    burn_in = BURN_IN_LAGS * lag
    growth = np.array([[run["log_growth"][burn_in:] for run in pair] for pair in pairs])
    rates = np.array([[run["lagged_rate"][:, burn_in:-lag] for run in pair] for pair in pairs])

    def extrapolate(values: Floats) -> tuple[Measured, Measured]:
        bias = (values[:, 1] - values[:, 0]) / (POPULATION_RATIO - 1)
        return Measured.of(values[:, 0] - bias), Measured.of(bias)

    short, long = rates[:, 0, 0], rates[:, 0, 1]
    early = long.shape[1] // 3
    blocks = growth[:, 0].reshape(len(pairs), -1, lag).sum(axis=2)
    return Evidence(
        len(pairs),
        *extrapolate(growth.mean(axis=2) / dt),
        *extrapolate(rates[:, :, 1].mean(axis=2)),
        # With a lag of two relaxation times, halving it makes the error about four times larger.
        lag_bias=Measured.of((short - long).mean(axis=1) / 3),
        drift=Measured.of((long[:, :early].mean(axis=1) - long[:, early:].mean(axis=1)) / 3),
        merging=float(blocks.var(ddof=1)),
    )
