"""What a batch of stationary runs says about the long-time answer, and about its own faults.

Runs come in pairs: one with n clones, one with about n/8. The population bias falls as 1/n, so
each pair extrapolates to n → ∞, and the scatter between pairs gives the statistical error. The
pairs take turns between two guides. These systematic errors are measured too:

population
    The size of the extrapolation. It is removed, and counted again as an error, because the 1/n
    law may not hold yet.
lag
    What is left of the end transient, judged by the effect of halving the lag.
drift
    The difference between the early and the late part of the runs. It shows too short a burn-in.
between guides
    The difference between the two guides. It shows moves that one of them forbids.
step
    For a model that has one, the effect of repeating the large runs in coarse steps. It is scaled
    by the lowest order that the error may have. That overstates most, so it is counted and not
    removed.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssepld.cloning.problem import Record
from ssepld.models.base import Floats
from ssepld.models.discretised import COARSENING

# A checkpoint stores runs of this form, so these three are no settings.
#: A smaller ratio would make the extrapolation noisier; a larger one would leave the 1/n law.
POPULATION_RATIO = 8
#: Lags left out at the start of a run, which are four relaxation times.
BURN_IN_LAGS = 2
#: Lags in a run. The last has no later generation, so a fifth of the work measures nothing.
RUN_LAGS = 15
MEASURED_LAGS = RUN_LAGS - BURN_IN_LAGS - 1
#: Blocks into which each run is cut. Each is still many relaxation times long.
_BLOCKS = 3
_ROUNDING = 1e-12  # relative; the only error left when every clone has the same weight


@functools.cache
def _widening(n: int) -> float:
    """An error from few runs is itself uncertain. With Student's t, two errors cover as usual."""
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(n - 1, ndtr(2))) / 2


@dataclass(frozen=True)
class Measured:
    """A mean over independent runs, with its standard error. Each is a number or an array."""

    value: Any
    error: Any

    @classmethod
    def of(cls, samples: Floats) -> Measured:
        """Average over the first axis."""
        if (n := len(samples)) < 2:
            unknown = np.full(samples.shape[1:], np.nan)[()]
            return cls(samples[0] if n else unknown, unknown)
        mean = samples.sum(axis=0) / n
        return cls(mean, _widening(n) * np.sqrt(((samples - mean) ** 2).sum(axis=0) / (n * n - n)))

    def __sub__(self, other: Measured) -> Measured:
        return Measured(self.value - other.value, np.hypot(self.error, other.error))

    def exceeds(self, size: Any, errors: float) -> bool:
        """Say whether a magnitude is above ``size`` and at least so many errors away from 0."""
        return bool((abs(self.value) > np.fmax(size, errors * self.error)).any())

    @property
    def beyond_noise(self) -> Any:
        """The part of the magnitude that two errors do not explain."""
        return np.sqrt(np.fmax(0.0, self.value**2 - 4 * self.error**2))


class PhaseEstimate(NamedTuple):
    """The growth rate and the mean rate that runs from some start have shown."""

    origin: str
    psi: Measured
    rate: Measured


@dataclass(frozen=True)
class Reading:
    """The estimate of one quantity, and the signs of its faults."""

    mean: Measured
    bias: Measured
    drift: Measured
    between_guides: Measured
    lag_bias: Measured = Measured(0.0, 0.0)
    step_bias: Measured = Measured(0.0, 0.0)

    @property
    def value(self) -> Any:
        return self.mean.value

    @functools.cached_property
    def error(self) -> Any:
        doubts = self.drift.beyond_noise, self.between_guides.beyond_noise, _ROUNDING * self.value
        biases = self.bias.value, self.lag_bias.value, self.step_bias.value
        return functools.reduce(np.hypot, (*biases, *doubts), self.mean.error)


@dataclass(frozen=True)
class Evidence:
    """The estimates from some pairs of runs."""

    n_pairs: int
    psi: Reading
    rate: Reading
    #: Variance of ln Ẑ over one lag. It is about the chance that two clones have merged that far
    #: back, so the 1/n law needs it to be small.
    merging: float
    #: Skewness of the growth in one lag, and its largest excess in units of one clone's weight.
    #: Both are large if rare clones earn huge weights, and then still rarer ones were missed.
    skewness: float
    largest_excess: float
    #: The time measured, summed over the clones of the large runs.
    exposure: float


def read(series: Floats, guides: Floats, ratio: float, order: float, **more: Measured) -> Reading:
    """Analyse one quantity, given by pair, run within the pair, time, and any axes of its own."""
    if series.shape[1] > 2:
        shift = (series[:, 2] - series[:, 0]).mean(axis=1)
        more["step_bias"] = Measured.of(shift / (COARSENING**order - 1))
    bias = (series[:, 1] - series[:, 0]) / (ratio - 1)
    limit = series[:, 0] - bias
    mean = Measured.of(limit.mean(axis=1))
    # A few runs can agree by luck. Their blocks are more, so luck is rarer there.
    blocks = np.concatenate([part.mean(axis=1) for part in np.array_split(limit, _BLOCKS, axis=1)])
    mean = Measured(mean.value, np.maximum(mean.error, Measured.of(blocks).error))
    large, early = series[:, 0], series.shape[2] // 3
    # If the start still shows in the first third, a third of that shift is in the whole mean.
    drift = Measured.of((large[:, :early].mean(axis=1) - large[:, early:].mean(axis=1)) / 3)
    one, other = (Measured.of(limit[guides == guide].mean(axis=1) / 2) for guide in (0, 1))
    return Reading(mean, Measured.of(bias.mean(axis=1)), drift, one - other, **more)


def weigh(
    pairs: dict[int, Sequence[Record]],
    sizes: tuple[int, int],
    lag: int,
    dt: float,
    step_order: float = 1.0,
) -> Evidence:
    """Analyse numbered pairs of runs of these sizes, with the lags ``lag // 2`` and ``lag``."""
    burn_in, guides, ratio = BURN_IN_LAGS * lag, np.array(list(pairs)) % 2, sizes[0] / sizes[1]
    growth = np.array([[run["log_growth"][burn_in:] for run in pair] for pair in pairs.values()])
    rates = np.array([[r["lagged_rate"][:, burn_in:-lag] for r in pair] for pair in pairs.values()])
    # With a lag of two relaxation times, halving it makes the error about four times larger.
    lag_bias = Measured.of((rates[:, 0, 0] - rates[:, 0, 1]).mean(axis=1) / 3)
    by_lag = growth[:, 0].reshape(len(pairs), -1, lag).sum(axis=2)
    for guide in np.unique(guides):  # a difference between the guides is not noise
        by_lag[guides == guide] -= by_lag[guides == guide].mean()
    return Evidence(
        len(pairs),
        read(growth / dt, guides, ratio, step_order),
        read(rates[:, :, 1], guides, ratio, step_order, lag_bias=lag_bias),
        merging=float(by_lag.var(ddof=1)),
        skewness=float((by_lag**3).mean() / max(by_lag.std() ** 3, 1e-300)),
        largest_excess=float(by_lag.max() * sizes[0]),
        exposure=len(pairs) * sizes[0] * MEASURED_LAGS * lag * dt,
    )
